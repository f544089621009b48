"""Split files, folders and partitioned datasets into sources that can be read apart, without opening any file."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from cellgauge.data.datasets.folders import folder_entries, may_be_log, nasa_index
from cellgauge.data.datasets.joining import join_parts
from cellgauge.data.log import Log
from cellgauge.data.logs.formats import COMMON_NAMES
from cellgauge.data.options import ReadOptions
from cellgauge.data.read import log_name, logs_by_cell, open_log
from cellgauge.data.tables.names import name_key
from cellgauge.errors import CellgaugeError, notice

_PART_FILE = re.compile(r"part[-._]\d.*\.(parquet|pq)")
"""How Arrow, Dask and Spark name the pieces of one table."""
_BOOKKEEPING = {"_temporary", "_delta_log", "_spark_metadata"}


@dataclass(frozen=True)
class LogSource:
    """One cell, or one table of cells by ID. `path` is the file, or the folder that holds all its `files`."""

    name: str
    path: Path
    files: tuple[Path, ...]

    def absolute(self) -> "LogSource":
        """The same source, for a process in another working directory."""
        return LogSource(self.name, self.path.absolute(), tuple(file.absolute() for file in self.files))

    def open(self, options: ReadOptions) -> tuple[Iterator[Log], bool]:
        """Its chunks, and whether they are named by an ID column. One file is streamed; several are joined whole."""
        if len(self.files) == 1:
            reader = open_log(self.files[0], options=options)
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


def find_sources(paths: Sequence[Path], options: ReadOptions, skip: Path | None = None) -> list[LogSource]:
    """A source for each file, and for each cell or table in each folder. The folder `skip` is not searched."""
    sources = []
    for path in paths:
        if not path.is_dir():
            sources.append(LogSource(log_name(path), path, (path,)))
        elif found := _folder_sources(path, options, skip):
            sources += [source for source in found if source.name == options.cell] or found
        else:
            raise CellgaugeError(f"{path} holds no logs. Put a log, or a sub-folder of logs, per cell in it.")
    return sources


def files_under(folder: Path, skip: Path | None = None, above: frozenset[Path] = frozenset()) -> list[Path]:
    """The files at any depth that may be logs. A link back to a folder above is not followed."""
    if (real := folder.resolve()) in above or folder.name in _BOOKKEEPING or (skip and real == skip.resolve()):
        return []
    files = nasa_index(folder)
    for entry in [] if files else folder_entries(folder):
        files += files_under(entry, skip, above | {real}) if entry.is_dir() else filter(may_be_log, [entry])
    return files


def _folder_sources(folder: Path, options: ReadOptions, skip: Path | None) -> list[LogSource]:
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
            groups[log_name(steps[0]), folder / steps[0]].append(file)
    if options.cell is not None and partitions and options.cell not in partitions:
        raise CellgaugeError(f"{folder} has no cell {options.cell!r}. Give --cell one of: {_some(list(partitions))}.")
    _notice_empty(folder, [*groups.values(), *partitions.values()], skip)
    return [
        *(LogSource(name, path, tuple(files)) for (name, path), files in groups.items()),
        *(LogSource(cell, _common_folder(files), tuple(files)) for cell, files in partitions.items()),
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
