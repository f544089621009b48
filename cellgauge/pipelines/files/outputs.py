"""Where a job's files go: never over an input or each other, and in place only when whole."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cellgauge.data.read import log_name
from cellgauge.errors import CellgaugeError

PLOT_FORMATS = (".png", ".svg", ".pdf")
SUMMARY_FOLDER = "_fleet"
"""Within a folder of results. No cell's results get this name, and Parquet readers pass over a leading underscore."""


def result_paths(
    logs: Sequence[Path], out: Path, extension: str, names: Sequence[str] = (), files: Sequence[Path] = ()
) -> list[Path]:
    """Where each log's result goes. Two results never share a path, and none replaces a log.

    Logs that are folders come with the `names` of all results, and the `files` that are read.
    """
    if out.exists() and not out.is_dir():
        raise CellgaugeError(f"{out} is a file. Give --out a folder.")
    inputs = {identity for log in files or logs if (identity := _identity(log))}
    sources: dict[str, Path] = {}
    paths = [out / f"{name}.{extension}" for name in names or map(log_name, logs)]
    for log, path in zip(logs, paths, strict=True):
        name = path.name.casefold()  # some file systems ignore case
        if name in sources:
            raise CellgaugeError(f"{sources[name]} and {log} would both be written to {path}. Rename one of them.")
        if _identity(path) in inputs:
            raise CellgaugeError(f"The result would overwrite the input {path}. Give --out another folder.")
        sources[name] = log
    return paths


def file_name(name: str) -> str:
    """A user's text as a file name that is safe on any system. If it had to change, a hash keeps it distinct."""
    safe = re.sub(r"[^\w.+-]|^[.+-]", "_", name).encode()[:100].decode(errors="ignore")
    if safe == name and not re.match(rf"({SUMMARY_FOLDER}|con|prn|aux|nul|com\d|lpt\d|)(\.|$)", name, re.IGNORECASE):
        return name
    return f"{safe.replace('.', '_')}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def check_result_file(path: Path, inputs: Sequence[Path], option: str) -> None:
    """Raise now, before the work, if a file cannot be written here or would replace an input."""
    if (identity := _identity(path)) and identity in map(_identity, inputs):
        raise CellgaugeError(f"{path} is an input, and would be overwritten. Give {option} another path.")
    if path.is_dir():
        raise CellgaugeError(f"{path} is a folder. Give {option} the name of a file.")
    parent = next(parent for parent in path.absolute().parents if parent.exists())
    if not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise CellgaugeError(
            f"{path} cannot be made, as {parent} is not a writable folder. Give {option} another path."
        )


def check_plot_file(path: Path, inputs: Sequence[Path]) -> None:
    """`check_result_file` for a plot whose extension chooses its format."""
    if path.suffix.lower() not in PLOT_FORMATS:
        raise CellgaugeError(f"{path} names no image format. End --plot in one of {', '.join(PLOT_FORMATS)}.")
    check_result_file(path, inputs, "--plot")


def check_bdf_file(out: Path, inputs: Sequence[Path]) -> None:
    """`check_result_file` for a log or a profile in the Battery Data Format."""
    if out.suffix not in (".csv", ".bdf", ".parquet"):
        raise CellgaugeError(f"{out} names no format. End --out in .bdf.csv or .bdf.parquet.")
    check_result_file(out, inputs, "--out")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


@contextmanager
def whole_file(path: Path, option: str) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` when the block ends. An earlier file stays if the block fails."""
    partial = path.with_name(f".{_mark(path)}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise CellgaugeError(
            f"{path} cannot be written ({error.strerror or error}). Give {option} another place."
        ) from error


def remove_partials(paths: Sequence[Path]) -> None:
    """Delete the scratch files that killed processes left while writing these files."""
    finished = {(path.parent, _mark(path)) for path in paths}
    for folder in {path.parent for path in paths}:
        for partial in folder.glob(".*.partial"):
            if (folder, partial.name.split(".")[1]) in finished:
                with suppress(OSError):
                    partial.unlink()


def _mark(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
