"""Which files hold which cells, judged from their paths without opening any."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from cellgauge.data.datasets.joining import join_parts
from cellgauge.data.datasets.labels import LABEL_FILE
from cellgauge.data.log import Log
from cellgauge.data.logs.formats import COMMON_NAMES
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import LOG_EXTENSIONS, log_name, logs_by_cell, open_log
from cellgauge.data.tables.names import name_key
from cellgauge.data.tables.nasa import NASA_INDEX
from cellgauge.errors import CellgaugeError, notice

_NOTES = re.compile(r"read.?me|licen[cs]e|[.~]|__MACOSX", re.IGNORECASE)
_CELL_IN_NAME = re.compile(r"(\w+?)_\d\d?_\d\d?_\d\d\.xlsx?|.*_(Pan18650PF)\.mat")
"""CALCE and Kollmeyer publish a cell as a folder of files, each named after the cell and a date."""
_PART_FILE = re.compile(r"part[-._]\d.*\.(parquet|pq)")
"""How Arrow, Dask and Spark name the pieces of one table."""
_BOOKKEEPING = {"_temporary", "_delta_log", "_spark_metadata"}


@dataclass(frozen=True)
class CellFiles:
    """One cell, or one table of cells by ID. `path` is the file, or the folder that holds all its `files`."""

    name: str
    path: Path
    files: tuple[Path, ...]

    def absolute(self) -> "CellFiles":
        """The same source, for a process in another working directory."""
        return CellFiles(self.name, self.path.absolute(), tuple(file.absolute() for file in self.files))

    def open(self, options: ReadOptions) -> tuple[Iterator[Log], bool]:
        """Its chunks, and whether they are named by an ID column. One file is streamed; several are joined whole."""
        if len(self.files) == 1:
            reader = open_log(self.files[0], options=options, name=self.name)
            return reader.chunks(), "cell" in reader.sources
        parts: dict[str | None, list[tuple[str, Log]]] = defaultdict(list)
        for file in self.files:
            reader = open_log(file, options=replace(options, cell=None))
            for cell, log in logs_by_cell(reader.chunks()).items():
                parts[cell if "cell" in reader.sources else None].append((str(file), log))
        if len(parts.keys() - {None}) <= 1:
            return iter([join_parts([part for own in parts.values() for part in own], self.name)]), False
        if None in parts:
            raise CellgaugeError(f"{parts[None][0][0]} has no column of cell IDs, unlike the files beside it. Move it.")
        if options.cell not in (None, *parts):
            raise CellgaugeError(f"{self.path} has no cell {options.cell!r}. Check --cell.")
        return (join_parts(own, str(cell)) for cell, own in parts.items() if options.cell in (None, cell)), True


def find_sources(paths: Sequence[Path], options: ReadOptions, skip: Path | None = None) -> list[CellFiles]:
    """A source for each file, and for each cell or table in each folder. The folder `skip` is not searched."""
    sources = []
    for path in paths:
        if not path.is_dir():
            sources.append(CellFiles(log_name(path), path, (path,)))
        elif found := _folder_sources(path, options, skip):
            sources += [source for source in found if source.name == options.cell] or found
        else:
            raise CellgaugeError(f"{path} holds no logs. Put a log, or a sub-folder of logs, per cell in it.")
    return sources


def dataset_sources(path: Path) -> list[CellFiles]:
    """A source for each file and each sub-folder of a dataset. Deeper folders hold other tests, and are left alone."""
    if path.is_file():
        return [CellFiles(log_name(path), path, (path,))]
    groups: dict[tuple[str, Path], list[Path]] = defaultdict(list)
    for file in files_under(path, depth=1):
        if file.parent == path or file.is_file():
            groups[_entry_of(path, file)].append(file)
    return [CellFiles(name, entry, tuple(files)) for (name, entry), files in groups.items()]


def dataset_cell(source: CellFiles) -> tuple[str, Path]:
    """The name by which a dataset's labels know a source's cell, and the file or folder that holds all of that cell."""
    if source.path.is_dir():
        return source.path.name, source.path
    if dated := _CELL_IN_NAME.fullmatch(source.path.name):
        return dated[1] or dated[2], source.path.parent
    return source.name, source.path


def files_under(
    folder: Path, skip: Path | None = None, *, depth: float = math.inf, above: frozenset[Path] = frozenset()
) -> list[Path]:
    """The files that may be logs, down to `depth` sub-folders. A link back to a folder above is not followed."""
    if (real := folder.resolve()) in above or (skip and real == skip.resolve()):
        return []
    files = nasa_index(folder)
    for entry in [] if files else folder_entries(folder):
        if not entry.is_dir():
            files += filter(may_be_log, [entry])
        elif depth > 0 and entry.name not in _BOOKKEEPING:
            files += files_under(entry, skip, depth=depth - 1, above=above | {real})
    return files


def _entry_of(folder: Path, file: Path) -> tuple[str, Path]:
    """The name and path of the folder's own entry that is, or holds, a file. Each such entry is one cell."""
    entry = folder / file.relative_to(folder).parts[0]
    return log_name(entry), entry


def _folder_sources(folder: Path, options: ReadOptions, skip: Path | None) -> list[CellFiles]:
    own_name = folder.absolute().name or "log"
    keys = [name_key(name) for name in options.columns.get("cell", COMMON_NAMES["cell"]).split(",")]
    groups: dict[tuple[str, Path], list[Path]] = defaultdict(list)
    partitions: dict[str, list[Path]] = defaultdict(list)
    for file in files_under(folder, skip):
        *between, _ = steps = file.relative_to(folder).parts
        if (cell := _partition_cell([own_name, *between], keys)) is not None:
            partitions[cell].append(file)
        elif "=" in steps[0] if between else _PART_FILE.fullmatch(file.name) or own_name.endswith(".parquet"):
            groups[log_name(own_name), folder].append(file)
        else:
            groups[_entry_of(folder, file)].append(file)
    if options.cell is not None and partitions and options.cell not in partitions:
        raise CellgaugeError(f"{folder} has no cell {options.cell!r}. Give --cell one of: {_some(list(partitions))}.")
    _notice_empty(folder, [*groups.values(), *partitions.values()], skip)
    return [
        *(CellFiles(name, path, tuple(files)) for (name, path), files in groups.items()),
        *(CellFiles(cell, _common_folder(files), tuple(files)) for cell, files in partitions.items()),
    ]


def _partition_cell(folders: Sequence[str], keys: Sequence[str]) -> str | None:
    """The ID in a path such as ``site=3/cell=A7/day=2``."""
    values = {name_key(key): value for key, equals, value in (name.partition("=") for name in folders) if equals}
    return next((unquote(values[key]) for key in keys if key in values), None)


def _common_folder(files: Sequence[Path]) -> Path:
    return next(parent for parent in files[0].parents if all(file.is_relative_to(parent) for file in files))


def _notice_empty(folder: Path, groups: Sequence[Sequence[Path]], skip: Path | None) -> None:
    used = {file.relative_to(folder).parts[0] for files in groups for file in files} | _BOOKKEEPING
    unused = [entry for entry in folder_entries(folder) if entry.name not in used and entry.is_dir()]
    empty = [entry.name for entry in unused if not (skip and skip.resolve().is_relative_to(entry.resolve()))]
    if groups and empty:
        notice(f"These sub-folders of {folder} hold no logs, and were left out: {_some(empty)}.")


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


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
