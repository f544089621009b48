"""Write a bundle as a folder of C sources."""

from pathlib import Path

from cellgauge import __version__
from cellgauge.bundle.bundle import Bundle
from cellgauge.bundle.folder import write_folder
from cellgauge.serving.c_export.constants import constants_header
from cellgauge.serving.c_export.tables import model_source
from cellgauge.serving.c_export.vectors import vectors_source

LIBRARY = Path(__file__).parent / "library"
CONSTANTS_FILE, TABLES_FILE, VECTORS_FILE = "cellgauge_constants.h", "cellgauge_bundle.c", "selftest_vectors.c"

_MARK = "/* Written by `cellgauge export-c`"
_BUILD_PRODUCTS = ("replay", "replay.exe", "selftest", "selftest.exe", "gauge.elf", "emulated.elf")


def export_c(bundle: Bundle, folder: Path, name: str) -> None:
    """Write the library, the bundle's tables and the self-test. They replace only an empty folder or another export.

    Parameters
    ----------
    name
        What the tables call the bundle, next to its id.
    """
    heading = f"{_MARK} {__version__} from bundle {bundle.id}. Do not edit: export it again. */\n"
    generated = {TABLES_FILE: model_source(bundle, name), VECTORS_FILE: vectors_source(bundle)}
    files = {path.name: path.read_bytes() for path in library_files()}
    files |= {file: (heading + source).encode() for file, source in generated.items()}
    files[CONSTANTS_FILE] = f"{_MARK} {__version__}, for any bundle. Do not edit. */\n{constants_header()}".encode()
    write_folder(folder, files, "C export", _own_files)


def library_files() -> list[Path]:
    """They are kept in folders by subject, and exported into one, so that firmware compiles ``cg_*.c``."""
    return sorted(path for path in LIBRARY.rglob("*") if path.is_file())


def _own_files(folder: Path) -> list[str]:
    try:
        exported = (folder / TABLES_FILE).read_bytes().startswith(_MARK.encode())
    except OSError:
        return []
    names = [CONSTANTS_FILE, TABLES_FILE, VECTORS_FILE, *_BUILD_PRODUCTS, *(path.name for path in library_files())]
    return [name for name in names if exported and (folder / name).is_file()]
