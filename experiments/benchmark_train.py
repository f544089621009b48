"""Time and peak memory of `train` on one core, and how they grow with the cells. It needs Linux.

    CELLGAUGE_DATA=data python experiments/benchmark_train.py [--rows tongji lfp71]

tongji  Two long lives of charges, then all 19.
lfp71   57 cells with one test each, then ten copies of each.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

import pandas as pd
from benchmark_estimate import Row, measure
from harness import data_path, print_table, row_parser
from soh_accuracy import RATED_AH

CELLS = {"tongji": (2, 19), "lfp71": (57, 570)}


def write_dataset(name: str, count: int) -> Path:
    """A folder with this many of a set's cells, which are repeated under new names if it has fewer."""
    source, folder = data_path(f"ageing/{name}"), Path(f"{name}-{count}")
    cells, labels = list(pd.read_csv(source / "capacity.csv").groupby("cell")), []
    folder.mkdir()
    for number in range(count):
        cell, own = cells[number % len(cells)]
        shutil.copy(source / f"{cell}.bdf.parquet", folder / f"cell{number}.bdf.parquet")
        labels.append(own.assign(cell=f"cell{number}"))
    pd.concat(labels).to_csv(folder / "capacity.csv", index=False)
    return folder


def rows_of(name: str) -> Iterator[Row]:
    commands = [
        ("train", write_dataset(name, count), "--rated-capacity", RATED_AH[name], "--out", f"{name}-{count}.bundle")
        for count in CELLS[name]
    ]
    measure(*commands[0])  # compiles the kernels
    few, many = (measure(*command) for command in commands)
    yield few.row(f"{name}, {CELLS[name][0]} cells")
    yield many.row(f"{name}, {CELLS[name][1]} cells", f"{many.cpu_s / few.cpu_s:.1f} times the CPU time")


def main() -> None:
    names = row_parser(__doc__, CELLS).parse_args().rows
    os.environ["CELLGAUGE_DATA"] = str(data_path("."))  # it may be relative, and the folder is about to change
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        rows = (row for name in names for row in rows_of(name))
        print_table(["Set", "Wall, s", "CPU, s", "Peak, MB", ""], rows)


if __name__ == "__main__":
    main()
