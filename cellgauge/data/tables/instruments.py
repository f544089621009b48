"""Binary files that libraries read whole: MATLAB's and Neware's."""

import logging
import shutil
import struct
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cellgauge.data.tables.nasa import nasa_mat_table
from cellgauge.data.tables.table import MemoryTable
from cellgauge.data.tables.text import check_unpacked
from cellgauge.errors import CellgaugeError, require_extra

_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15


def open_mat(path: Path) -> MemoryTable:
    """NASA's operations, or else the equally long vectors that the file holds, loose or in one struct at any depth."""
    from scipy.io import loadmat

    _check_mat_size(path)
    with path.open("rb") as file:
        variables = {name: value for name, value in loadmat(file, simplify_cells=True).items() if name[:2] != "__"}
    structs = {name: value for name, value in variables.items() if isinstance(value, dict)}
    if cells := {name: value["cycle"] for name, value in structs.items() if "cycle" in value and len(value) == 1}:
        return nasa_mat_table(path, cells)
    tests = dict(_tests(variables, ""))
    if not tests:
        raise CellgaugeError(
            f"{path} holds no vectors of measurements. A matrix or a MATLAB table is not read: export it as CSV with a "
            "header, as writetable does."
        )
    first, *others = tests
    if others:
        raise CellgaugeError(
            f"{path} holds {len(tests)} tests in nested structs, such as {first} and {others[0]}. Save one alone, in "
            f"MATLAB with: test = {first}; save('test.mat', '-struct', 'test')"
        )
    return MemoryTable(str(path), list(tests[first]), list(tests[first].values()), "MATLAB file")


def _tests(value: Any, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each struct's equally long vectors, by its name in MATLAB. What is nested goes before loose variables."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1):
        for number, entry in enumerate(value, 1):
            yield from _tests(entry, f"{name}({number})")
    elif isinstance(value, dict):
        vectors = {key: x for key, x in value.items() if isinstance(x, np.ndarray) and x.ndim == 1}
        rows = max(map(len, vectors.values()), default=0)
        columns = {key: vector for key, vector in vectors.items() if len(vector) == rows}
        own = [(name, columns)] if len(columns) > 1 else []
        nested = (test for key, entry in value.items() for test in _tests(entry, f"{name}.{key}".lstrip(".")))
        yield from (own or nested) if name else (list(nested) or own)


def _check_mat_size(path: Path) -> None:
    """Unpack each variable without keeping it. This also catches damage, which can crash SciPy's reader."""
    size, unpacked = path.stat().st_size, 0
    with path.open("rb") as file:
        order = "<" if file.read(_MAT_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            if length > size - file.tell():
                raise EOFError("it is cut off")
            packed, stream = file.read(length), zlib.decompressobj()
            while kind == _MAT_COMPRESSED and packed and not stream.eof:
                unpacked += len(stream.decompress(packed, 1 << 24))
                packed = stream.unconsumed_tail
                check_unpacked(path, unpacked, size)
            if kind == _MAT_COMPRESSED and not stream.eof:  # the checksum comes last
                raise EOFError("its compressed data are damaged")


def open_neware(path: Path, extension: str) -> MemoryTable:
    """An .nda or .ndax file, whatever it is named."""
    require_extra("neware", "NewareNDA")
    import NewareNDA

    logging.getLogger("newarenda").addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as folder:  # the library goes by the extension
        named = path if path.suffix == extension else shutil.copy(path, Path(folder, f"log{extension}"))
        try:
            frame = NewareNDA.read(str(named), log_level="CRITICAL")
        except NotImplementedError as error:
            raise CellgaugeError(
                f"{path} is in a version of Neware's {extension} format that cannot be read ({error}). "
                "Open it in Neware's BTSDA, and export it as CSV or Excel."
            ) from error
    return MemoryTable(str(path), list(frame.columns), [frame[name] for name in frame.columns], "Neware binary file")
