"""Which files of a folder hold which cells."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellgauge.data.datasets.joining import join_parts
from cellgauge.data.datasets.labels import LABEL_FILE
from cellgauge.data.log import Log
from cellgauge.data.logs.columns import NotALogError
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import LOG_EXTENSIONS, log_name, logs_by_cell, open_log
from cellgauge.data.tables.nasa import NASA_INDEX
from cellgauge.errors import CellgaugeError, notice

_NOTES = re.compile(r"read.?me|licen[cs]e|[.~]|__MACOSX", re.IGNORECASE)
_CELL_IN_NAME = re.compile(r"(\w+?)_\d\d?_\d\d?_\d\d\.xlsx?|.*_(Pan18650PF)\.mat")
"""CALCE and Kollmeyer publish a cell as a folder of files, each named after the cell and a date."""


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


def read_cells(folder: Path, options: ReadOptions) -> dict[str, CellLog]:
    """Read a folder's cells, or those of one table, in order of name."""
    if not folder.exists():
        raise CellgaugeError(
            f"{folder} does not exist. Give a folder with one log, or one sub-folder of logs, per cell."
        )
    parts: dict[str, list[_Part]] = defaultdict(list)
    for entry in [folder] if folder.is_file() else nasa_index(folder) or folder_entries(folder):
        for name, part in _parts(folder, entry, replace(options, cell=None)):
            if parts[name] and parts[name][0].entry != part.entry:
                raise CellgaugeError(
                    f"{parts[name][0].path} and {entry} are both cell {name}. Remove or rename one of them."
                )
            parts[name].append(part)
    if not parts:
        raise CellgaugeError(f"{folder} holds no logs. Put one log, or one sub-folder of logs, per cell in it.")
    if options.cell is not None and options.cell not in parts:
        raise CellgaugeError(f"{folder} has no cell {options.cell!r}. Give --cell one of: {', '.join(parts)}.")
    return {name: _join(name, parts[name]) for name in sorted(parts) if options.cell in (None, name)}


def log_files(paths: Sequence[Path], *, sub_folders: bool = False) -> list[Path]:
    """The given files, with each folder replaced by the logs directly in it, or also by those of its sub-folders."""
    found = {path: _files(path) + (_nested_files(path) if sub_folders else []) for path in paths}
    if empty := [path for path, files in found.items() if not files]:
        raise CellgaugeError(f"{empty[0]} holds no logs. Give files, or the folder that they are directly in.")
    return [file for files in found.values() for file in files]


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return nasa_index(path) or [entry for entry in folder_entries(path) if entry.is_file() and may_be_log(entry)]


def _nested_files(path: Path) -> list[Path]:
    if not path.is_dir() or nasa_index(path):
        return []
    return [file for entry in folder_entries(path) if entry.is_dir() for file in _files(entry)]


def notice_not_a_log(path: Path) -> None:
    """Say that a file found in a folder, such as someone's notes, is passed over."""
    notice(f"{path} has no column of current or voltage, and was left out. If it is a log, give --column.")


def _parts(folder: Path, entry: Path, options: ReadOptions) -> Iterator[tuple[str, _Part]]:
    for path in _files(entry) if entry.is_dir() or entry == folder or may_be_log(entry) else []:
        try:
            reader = open_log(path, options=options)
        except NotALogError:
            if path == folder:
                raise
            notice_not_a_log(path)
            continue
        logs = logs_by_cell(reader.chunks())
        dated_name = None if entry.is_dir() else _CELL_IN_NAME.fullmatch(path.name)
        for cell, log in logs.items():
            if not np.isfinite(log.time_s + log.current_a + log.voltage_v).any():
                raise CellgaugeError(
                    f"{path} has no row with a time, a current and a voltage for {cell}. Remove it or export it again."
                )
            if len(logs) > 1 or reader.format.cutoff_v:
                yield cell, _Part(folder, path, log, True, reader.format.cutoff_v)
            elif dated_name:
                yield dated_name[1] or dated_name[2], _Part(folder, path, log, False, None)
            else:
                yield entry.name if entry.is_dir() else log_name(entry), _Part(entry, path, log, False, None)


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


def nasa_index(folder: Path) -> list[Path]:
    """The one file to open, if this is a copy of the NASA set with a CSV file per test."""
    return [folder / NASA_INDEX] if (folder / NASA_INDEX).is_file() and (folder / "data").is_dir() else []


def may_be_log(path: Path) -> bool:
    """Whether a file is named like a log. Maccor's files end in their channel's number."""
    return path.name.lower() != LABEL_FILE and (path.suffix.lower() in LOG_EXTENSIONS or path.suffix[1:].isdigit())


def folder_entries(folder: Path) -> list[Path]:
    """What a folder holds apart from notes and hidden files, with `part2` before `part10`."""
    try:
        visible = [path for path in folder.iterdir() if not _NOTES.match(path.name)]
    except OSError as error:
        raise CellgaugeError(f"{folder} cannot be listed ({error.strerror}). Check its permissions.") from error
    return sorted(visible, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name))
