"""Results for a table of many cells, which may be more than there can be open files."""

import hashlib
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.files.outputs import file_name
from cellgauge.pipelines.files.results import result_writer


class Spool:
    """Batches by cell, in one scratch file."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  closed by `close`
        self._batches: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self._schema = pa.schema([])

    def add(self, cell: str, batch: pa.RecordBatch) -> None:
        """Keep a cell's next rows."""
        try:
            self._batches[cell].append((self._file.tell(), self._file.write(batch.serialize())))
        except OSError as error:
            raise CellgaugeError(
                f"{tempfile.gettempdir()} cannot hold the results ({error.strerror}). Set TMPDIR to another folder."
            ) from error
        self._schema = batch.schema

    def write(self, cell: str, path: Path) -> None:
        """Write a cell's result table, once all rows have been added."""
        with result_writer(path, self._schema) as write:
            for start, size in self._batches[cell]:
                self._file.seek(start)
                write(pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), self._schema))

    def close(self) -> None:
        self._file.close()


def cell_result_paths(cells: Sequence[str], result: Path) -> dict[str, Path]:
    """The table's own result path for a lone cell, and else a file per cell in a folder of that name."""
    if len(cells) == 1:
        return {cells[0]: result}
    names, paths = {cell: file_name(cell) for cell in cells}, {}
    alike = Counter(name.casefold() for name in names.values())  # some file systems ignore case
    for cell, name in names.items():
        mark = f"-{hashlib.sha256(cell.encode()).hexdigest()[:8]}" if alike[name.casefold()] > 1 else ""
        paths[cell] = result.parent / file_name(result.stem) / f"{name}{mark}{result.suffix}"
    return paths
