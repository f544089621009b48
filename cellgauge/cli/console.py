"""What commands print. Results go to standard output; progress, notices and errors go to standard error."""

import io
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager


def printable(text: object) -> str:
    """Users' text without the control characters that would steer a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in str(text))


def escape_unencodable() -> None:
    """Make standard output escape what its encoding lacks, as standard error does, where it would raise."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def show_error(message: str) -> None:
    """Print a mistake by the user."""
    print(f"Error: {printable(message)}", file=sys.stderr)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as one line. It takes the place of `warnings.showwarning`."""
    print(f"Note: {printable(message)}", file=sys.stderr)


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table whose first column names the rows. Floats get two decimals."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, name in enumerate(header):
        table.add_column(Text(name), justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell_text(value)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(Text(f"\n{printable(title)}", style="bold"), soft_wrap=True)
    console.print(table)


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.2f}"
    return "-" if value is None else printable(value)


@contextmanager
def show_progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that names the step now running: by a spinner on a terminal, and else line by line.

    The first step only checks input, so it gets no line, and a mistake is then all that standard error holds.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("Starting") as status:
            yield lambda step: status.update(Text(printable(step)))
        return
    steps: list[str] = []

    def report(step: str) -> None:
        if steps:
            print(f"{printable(step)}...", file=sys.stderr, flush=True)
        steps.append(step)

    yield report
