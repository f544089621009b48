"""Where a report may go: never into a bundle, and never over a file that is not a report."""

from pathlib import Path

from cellgauge.bundle.bundle import CIRCUITS_FILE, MANIFEST_FILE
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.files.outputs import check_result_file, whole_file

REPORT_FILE = "report.html"

_OPENING = b'<!doctype html><meta name="generator" content="cellgauge report">'


def report_beside(bundle: Path) -> Path:
    """``nmc.report.html`` for ``nmc.bundle``."""
    bundle = bundle.resolve() if bundle.name in ("", "..") else bundle
    return bundle.parent / f"{bundle.name.removesuffix('.bundle')}.report.html"


def check_report(path: Path, option: str, new_bundle: Path | None = None) -> None:
    """Raise now, before the work, if the report cannot go here."""
    place = path.resolve()
    in_bundle = any((folder / MANIFEST_FILE).exists() and (folder / CIRCUITS_FILE).exists() for folder in place.parents)
    if in_bundle or (new_bundle and place.is_relative_to(new_bundle.resolve())):
        raise CellgaugeError(f"{path} is inside a bundle, which holds only its own files. Give {option} another path.")
    if new_bundle and new_bundle.resolve().is_relative_to(place):
        raise CellgaugeError(f"{path} would be a folder that holds the bundle. Give {option} the name of a file.")
    check_result_file(path, [], option)
    if path.exists() and not _is_report(path):
        raise CellgaugeError(f"{path} exists and is not a cellgauge report. Move it, or give {option} another path.")


def write_report(page: str, path: Path, option: str) -> None:
    """Write the page whole or not at all."""
    check_report(path, option)
    with whole_file(path, option) as partial:
        partial.write_bytes(page.encode())


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return file.read(len(_OPENING)) == _OPENING
    except OSError:
        return False
