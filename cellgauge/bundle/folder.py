"""Write a folder whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from cellgauge.errors import CellgaugeError

OwnFiles = Callable[[Path], Collection[str]]
"""Lists the files in a folder that an earlier write of the same kind put there."""

_LITTER = {".DS_Store", "Thumbs.db"}


def check_replaceable(folder: Path, kind: str, own_files: OwnFiles) -> None:
    """Raise unless writing to `folder` could lose nothing but an earlier folder of this kind."""
    if not folder.exists():
        parent = next(parent for parent in folder.absolute().parents if parent.exists())
        if not (parent.is_dir() and os.access(parent, os.W_OK)):
            raise CellgaugeError(
                f"{folder} cannot be made, as {parent} is not a writable folder. Choose another place."
            )
        return
    if not folder.is_dir():
        raise CellgaugeError(f"{folder} is a file, and a {kind} is a folder. Choose another name, or move the file.")
    if others := sorted({path.name for path in folder.iterdir()} - {*own_files(folder), *_LITTER}):
        raise CellgaugeError(
            f"{folder} holds files that are not part of a {kind}, such as {others[0]}. "
            "Choose a new or empty folder, or move them."
        )


def write_folder(folder: Path, files: Mapping[str, bytes], kind: str, own_files: OwnFiles) -> None:
    """Write the files beside `folder`, then swap them in by renaming."""
    check_replaceable(folder, kind, own_files)
    folder = folder.resolve()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{folder.name}.", dir=folder.parent))
        try:
            _swap_in(folder, files, scratch / "new", scratch / "old")
        finally:
            if folder.exists() or not (scratch / "old").exists():  # never delete the only copy
                shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise CellgaugeError(f"{folder} cannot be written ({error.strerror}). Choose another place.") from error


def _swap_in(folder: Path, files: Mapping[str, bytes], new: Path, old: Path) -> None:
    new.mkdir()
    for name, content in files.items():
        with (new / name).open("wb") as file:
            file.write(content)
            os.fsync(file.fileno())
    if folder.exists():
        folder.rename(old)
    try:
        new.rename(folder)
    except OSError:
        if old.exists():
            old.rename(folder)
        raise
