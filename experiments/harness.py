"""What the experiments share: their command line, the data folder, a timer and Markdown tables."""

import argparse
import os
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path


def row_parser(description: str | None, rows: Collection[str]) -> argparse.ArgumentParser:
    """A command line that picks some of a table's rows, and by default all."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", choices=list(rows), default=list(rows), help="default: all")
    return parser


def data_path(relative: str) -> Path:
    """A file or folder of measured data, under the folder that CELLGAUGE_DATA names."""
    root = os.environ.get("CELLGAUGE_DATA")
    if not root or not Path(root, relative).exists():
        raise SystemExit(f"Set CELLGAUGE_DATA to a folder of measured data that holds {relative}.")
    return Path(root, relative).resolve()


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of several runs, after one that compiles and fills the caches."""
    work()
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        work()
        times_s.append(time.process_time() - start_s)
    return min(times_s)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
