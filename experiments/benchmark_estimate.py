"""Time and peak memory of whole commands, on the embedded simulated cells. It needs Linux.

    python experiments/benchmark_estimate.py [--rows help demo train short long cores] [--bundle DEMO_BUNDLE]

short  `estimate` on 1,000 rows of CSV, on the second run, when the kernels are cached.
long   `estimate` from Parquet to Parquet, on one life repeated, at a tenth of --length and at all of it.
cores  `estimate` on 24 logs to CSV, pinned to one core and then to two.

The last three run `demo` for its bundle, unless --bundle names one. `long` needs 4 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
import pyarrow.parquet
from harness import print_table, row_parser

from cellgauge.pipelines.demo import CELLS, RATED_CAPACITY_AH, UNSEEN_CELL

TIME = "Test Time / s"
LOGS, ROWS_PER_LOG = 24, 500_000
Row = tuple[str, ...]

# Linux counts the memory of a process's parent in its peak, so each command is started by this small one.
LAUNCHER = """
import os, resource, subprocess, sys, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
start_s = time.perf_counter()
status = subprocess.run(sys.argv[2:], stdout=subprocess.DEVNULL).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
sys.exit(status)
"""


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float

    def row(self, name: str, remark: str = "") -> Row:
        return name, f"{self.wall_s:.2f}", f"{self.cpu_s:.2f}", f"{self.peak_mb:.0f}", remark


def measure(*arguments: object, cores: int = 1) -> Cost:
    """Run one command as a process of its own."""
    command = [sys.executable, "-c", LAUNCHER, cores, sys.executable, "-m", "cellgauge", *arguments]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"cellgauge {arguments[0]} failed:\n{done.stderr}")
    return Cost(*map(float, done.stdout.split()))


def one_life() -> pa.Table:
    life = pyarrow.parquet.read_table(CELLS / f"{UNSEEN_CELL}.bdf.parquet")
    return life.set_column(life.schema.get_field_index(TIME), TIME, life[TIME].cast(pa.float64()))


def write_long_log(path: str, rows: int) -> None:
    """One life over and over, with time running on, in row groups of about a million rows."""
    life = one_life()
    span_s, lives = life[TIME][-1].as_py() + 10.0, range(-(-rows // len(life)))
    per_group = max(1_000_000 // len(life), 1)

    def repeat(number: int) -> pa.Table:
        time_s = pyarrow.compute.add(life[TIME], number * span_s)
        return life.set_column(life.schema.get_field_index(TIME), TIME, time_s)[: rows - number * len(life)]

    with pyarrow.parquet.ParquetWriter(path, life.schema) as writer:
        for first in lives[::per_group]:
            writer.write_table(pa.concat_tables(map(repeat, lives[first : first + per_group])))


def long_rows(bundle: Path, length: int, start_up: Cost) -> Iterator[Row]:
    for rows in (length // 10, length):
        write_long_log("long.parquet", rows)
        cost = measure("estimate", bundle, "long.parquet", "--out", "results", "--format", "parquet")
        per_row_us = 1e6 * (cost.cpu_s - start_up.cpu_s) / rows
        yield cost.row(f"`estimate`, {rows:,} rows", f"{per_row_us:.2f} µs of CPU a row after start-up")


def core_rows(bundle: Path) -> Iterator[Row]:
    if len(os.sched_getaffinity(0)) < 2:
        raise SystemExit("The row `cores` needs two cores.")
    logs = [f"cell{number}.parquet" for number in range(LOGS)]
    for log in logs:
        write_long_log(log, ROWS_PER_LOG)
    one, two = (measure("estimate", bundle, *logs, "--out", f"on{cores}", cores=cores) for cores in (1, 2))
    name = f"`estimate`, {LOGS} logs of {ROWS_PER_LOG:,} rows"
    yield one.row(f"{name}, one core")
    yield two.row(f"{name}, two cores", f"{one.wall_s / two.wall_s:.2f} times as fast")


def table_rows(chosen: Sequence[str], bundle: Path | None, length: int) -> Iterator[Row]:
    estimating = {"short", "long", "cores"} & set(chosen)
    if "help" in chosen:
        measure("--help")
        yield measure("--help").row("`--help`")
    if "demo" in chosen or (estimating and not bundle):
        yield measure("demo", "--out", "demo", cores=2).row("`demo`, two cores")
    if "train" in chosen:
        cost = measure("train", CELLS, "--rated-capacity", RATED_CAPACITY_AH, "--out", "trained", cores=2)
        yield cost.row("`train` on six cells, two cores")
    if not estimating:
        return
    bundle = bundle or Path("demo/demo.bundle")
    pyarrow.csv.write_csv(one_life()[:1000], "short.csv")
    _, start_up = (measure("estimate", bundle, "short.csv", "--out", "results") for _ in range(2))
    if "short" in chosen:
        yield start_up.row("`estimate`, 1,000 rows, second run")
    if "long" in chosen:
        yield from long_rows(bundle, length, start_up)
    if "cores" in chosen:
        yield from core_rows(bundle)


def main() -> None:
    parser = row_parser(__doc__, ["help", "demo", "train", "short", "long", "cores"])
    parser.add_argument("--bundle", type=lambda path: Path(path).resolve(), help="a bundle that `demo` wrote")
    parser.add_argument("--length", type=int, default=50_000_000, help="rows of the long log (default: 50 million)")
    options = parser.parse_args()
    os.environ.pop("MLFLOW_TRACKING_URI", None)  # runs are recorded in the scratch folder, and go with it
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        header = ["Command", "Elapsed, s", "CPU, s", "Peak memory, MB", ""]
        print_table(header, table_rows(options.rows, options.bundle, options.length))


if __name__ == "__main__":
    main()
