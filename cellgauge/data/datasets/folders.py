"""Read the cells of a folder whole. `sources` says which files hold which cell."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellgauge.data.datasets.joining import join_parts
from cellgauge.data.datasets.sources import CellFiles, dataset_cell, dataset_sources, files_under
from cellgauge.data.log import Log
from cellgauge.data.logs.columns import NotALogError
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import logs_by_cell, open_log
from cellgauge.errors import CellgaugeError, notice


class CellLog(NamedTuple):
    """A cell's whole log, and where it came from."""

    log: Log
    place: str
    sha256: str
    cutoff_v: float | None


class _Part(NamedTuple):
    entry: Path
    """The file or sub-folder that makes it a cell, or the folder if its name comes from within the file."""
    path: Path
    log: Log
    shared: bool
    cutoff_v: float | None


def read_cells(folder: Path, options: ReadOptions, unusable: list[CellgaugeError] | None = None) -> dict[str, CellLog]:
    """Read a folder's cells, or those of one table, in order of name.

    With `unusable`, the errors of files that cannot be read or joined go there, as long as more files can.
    """
    if not folder.exists():
        raise CellgaugeError(
            f"{folder} does not exist. Give a folder with one log, or one sub-folder of logs, per cell."
        )
    parts: dict[str, list[_Part]] = defaultdict(list)
    errors: list[CellgaugeError] = []
    for source in dataset_sources(folder):
        for name, part in _parts(folder, source, replace(options, cell=None), errors):
            if parts[name] and parts[name][0].entry != part.entry:
                raise CellgaugeError(
                    f"{parts[name][0].path} and {source.path} are both cell {name}. Remove or rename one of them."
                )
            parts[name].append(part)
    if errors and (unusable is None or len(errors) >= sum(map(len, parts.values()))):
        raise errors[0]
    if not parts:
        raise CellgaugeError(f"{folder} holds no logs. Put one log, or one sub-folder of logs, per cell in it.")
    if options.cell is not None and options.cell not in parts:
        raise CellgaugeError(f"{folder} has no cell {options.cell!r}. Give --cell one of: {', '.join(parts)}.")
    cells, clashes = {}, []
    for name in sorted(parts) if options.cell is None else [options.cell]:
        try:
            cells[name] = _join(name, parts[name])
        except CellgaugeError as error:
            clashes.append(error)
    if clashes and (unusable is None or len(clashes) >= len(cells)):
        raise clashes[0]
    if unusable is not None:
        unusable += errors + clashes
    return cells


def log_files(paths: Sequence[Path], *, sub_folders: bool = False) -> list[Path]:
    """The given files, with each folder replaced by the logs directly in it, or also by those of its sub-folders."""
    found = {path: _files(path, depth=1 if sub_folders else 0) for path in paths}
    if empty := [path for path, files in found.items() if not files]:
        raise CellgaugeError(f"{empty[0]} holds no logs. Give files, or the folder that they are directly in.")
    return [file for files in found.values() for file in files]


def _files(path: Path, depth: int) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(filter(Path.is_file, files_under(path, depth=depth)), key=lambda file: len(file.parts))


def notice_not_a_log(path: Path) -> None:
    """Say that a file found in a folder, such as someone's notes, is passed over."""
    notice(f"{path} has no column of current or voltage, and was left out. If it is a log, give --column.")


def _parts(
    folder: Path, source: CellFiles, options: ReadOptions, errors: list[CellgaugeError]
) -> Iterator[tuple[str, _Part]]:
    for path in source.files:
        try:
            reader = open_log(path, options=options)
            logs = logs_by_cell(reader.chunks())
        except NotALogError:
            if path == folder:
                raise
            notice_not_a_log(path)
            continue
        except CellgaugeError as error:
            errors.append(error)
            continue
        for cell, log in logs.items():
            if not np.isfinite(log.time_s + log.current_a + log.voltage_v).any():
                lack = f"{path} has no row with a time, a current and a voltage for {cell}."
                errors.append(CellgaugeError(f"{lack} Remove it or export it again."))
            elif len(logs) > 1 or reader.format.cutoff_v:
                yield cell, _Part(folder, path, log, True, reader.format.cutoff_v)
            else:
                name, entry = dataset_cell(source)
                yield name, _Part(entry, path, log, False, None)


def _join(name: str, parts: Sequence[_Part]) -> CellLog:
    first = parts[0]
    log = join_parts([(str(part.path), part.log) for part in parts], name)
    place = str(first.path if len(parts) == 1 else first.path.parent) + (f", cell {name}," if first.shared else "")
    digest = hashlib.sha256()
    for part in parts:
        if part.shared:
            digest.update(b"".join(column.tobytes() for column in part.log.columns().values()))
            continue
        with part.path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return CellLog(log, place, digest.hexdigest(), first.cutoff_v)
