"""`export-c`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress


def export_c(
    bundle: Annotated[str, Argument(help="A bundle's folder, or models:/NAME@champion.")],
    out: Annotated[Path, Option(metavar="DIR", help="A new or empty folder, or an earlier export.")],
) -> None:
    """Write the whole gauge as C99 for a microcontroller, with a Makefile, a replay program and a self-test."""
    from cellgauge.bundle.bundle import load
    from cellgauge.bundle.registry import is_model_uri
    from cellgauge.serving.c_export import export

    with show_progress() as progress:
        progress("Exporting")
        loaded = load(bundle)
        export.export_c(loaded, out, bundle if is_model_uri(bundle) else Path(bundle).resolve().name)
    folder = printable(shlex.quote(str(out)))
    print(f"Wrote bundle {loaded.id} as C to {folder}. The interface is cellgauge.h.")
    print(f"Build `replay` and run the self-test with: make -C {folder} replay check")
