"""Time `read_log` against Arrow and pandas on simulated exports, and at a tenth of the rows.

    python experiments/benchmark_reading.py [--rows 300000]

Each figure is the best of several runs, in turn with the peer's. The peers are told where the header is and leave
times as text; `read_log` finds the header, parses the times and checks the physics.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow.csv
from sample_exports import EXPORTS, cycling

from cellgauge import CellgaugeWarning, read_log

RUNS = 4
PANDAS_SETTINGS = {
    "arbin": {},
    "maccor_minutes": {"sep": "\t", "skiprows": 3, "index_col": False},
    "maccor_days": {"sep": "\t", "skiprows": 1},
    "neware": {},
    "neware_nested": {"skiprows": 2, "low_memory": False},
    "biologic": {"sep": "\t", "skiprows": 4, "decimal": ","},
    "basytec": {"sep": " ", "skiprows": 2},
    "novonix": {"skiprows": 4, "quoting": 3},
    "digatron": {"sep": ";", "skiprows": [0, 1, 2, 3, 5]},
    "landt": {"skiprows": 1, "index_col": False},
}


def best_seconds(*jobs: Callable[[], object]) -> list[tuple[float, float]]:
    """Each job's least wall time and least CPU time."""
    runs: list[list[tuple[float, float]]] = [[] for _ in jobs]
    for _ in range(RUNS):
        for job, times in zip(jobs, runs, strict=True):
            wall, cpu = time.perf_counter(), time.process_time()
            job()
            times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return [(min(wall for wall, _ in times), min(cpu for _, cpu in times)) for times in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=300_000)
    rows = cycling(parser.parse_args().rows)
    warnings.simplefilter("ignore", CellgaugeWarning)
    print("| Export | Peer | Wall time over the peer's | CPU time over the peer's | CPU time for 10 times the rows |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        long, short = Path(folder, "long.csv"), Path(folder, "short.csv")
        for name in ("bdf", *PANDAS_SETTINGS):
            export = EXPORTS[name]
            long.write_bytes(export.write(rows))
            short.write_bytes(export.write(rows[: len(rows) // 10]))
            peer, read = "pyarrow.csv", partial(pyarrow.csv.read_csv, long)
            if name in PANDAS_SETTINGS:
                peer, read = "pandas", partial(pd.read_csv, long, encoding=export.encoding, **PANDAS_SETTINGS[name])
            ours, theirs, tenth = best_seconds(partial(read_log, long), read, partial(read_log, short))
            ratios = f"{ours[0] / theirs[0]:.2f} | {ours[1] / theirs[1]:.2f} | {ours[1] / tenth[1]:.1f}"
            print(f"| {name} | {peer} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
