"""The C export on an emulated Cortex-M4F: its size, the cost of a step, and its agreement with Python.

    python experiments/embedded.py [--rows demo nasa nmc lfp panasonic a123] [--bundles DIR]

Each bundle is made with default settings, and every sample of its unseen logs runs under QEMU. There each instruction
takes the same virtual time, so a timer counts instructions. Stack use is how far a step overwrites a painted stack.

Data: B. Saha and K. Goebel (2007), NASA Ames; P. Kollmeyer (2018), doi:10.17632/wykht8y7tg.1; and A. Kawakita de Souza
(2021), doi:10.17632/p8kf893yv3.1.
"""

import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
from drive_cycles import CAPACITY_AH
from harness import data_path, print_table, row_parser

import cellgauge
from cellgauge import Bundle, Log
from cellgauge.pipelines.demo import SERVICE_LOG
from cellgauge.serving.c_export.export import export_c

METER = Path(__file__).resolve().with_name("embedded_meter.c")
DEMO_CELLS = Path(cellgauge.__file__).parent / "pipelines" / "demo_cells"
SERVICE_AH = {"nmc": (5.0, 5.113), "lfp": (2.3, 2.251)}
"""Of the simulated cells in service: rated, and the characterised cell's own."""

TIME_SHIFT = 5
INSTRUCTIONS_PER_TICK = 40 / 2**TIME_SHIFT  # the board's timer ticks every 40 ns; an instruction takes 2^shift ns

READINGS, LIMITS = ["current_a", "voltage_v", "temperature_c"], ["discharge_limit_w", "charge_limit_w"]
SAMPLE = np.dtype([("time_ms", "<i8"), *((name, "<f4") for name in READINGS)], align=True)
ESTIMATE = ["soc", "soc_std", "soh", "soh_low", "soh_high", *LIMITS, "discharge_limit_a", "charge_limit_a"]
COST = np.dtype(
    [(name, "<u4") for name in ("ticks", "stack_bytes", "state_bytes", "fitted")]
    + [(name, "<f4") for name in ESTIMATE]
    + [(name, "u1") for name in ("soh_class", "flags", "discharge_limited_by", "charge_limited_by")]
    + [("soh_measured", "?")],
    align=True,
)


def bundle_of(row: str, path: Path) -> Bundle:
    if path.exists():
        return cellgauge.load(path)
    if row in CAPACITY_AH:
        return cellgauge.fit_cell(sorted(data_path(f"drive/{row}/fit").iterdir()), CAPACITY_AH[row], out=path)
    if row in SERVICE_AH:
        folder, (rated_ah, own_ah) = data_path(f"service/{row}").resolve(), SERVICE_AH[row]
        characterised = cellgauge.fit_cell(sorted((folder / "fit").iterdir()), own_ah)
        with chdir(path.parent):
            return cellgauge.train(folder / "ageing", rated_ah, start_from=characterised, out=path)
    cells, capacity_ah, unseen = (
        (DEMO_CELLS, 5.0, "sim6") if row == "demo" else (data_path("ageing/nasa"), 2.0, "B0005")
    )
    with chdir(path.parent):  # where the MLflow run is kept
        return cellgauge.train(cells, capacity_ah, test_cells=[unseen], out=path)


def unseen_logs(row: str) -> list[Path]:
    if row in CAPACITY_AH:
        return sorted(data_path(f"drive/{row}/test").iterdir())
    if row in SERVICE_AH:
        return sorted(data_path(f"service/{row}/field").iterdir())
    if row == "demo":
        return [DEMO_CELLS / "sim6.bdf.parquet", SERVICE_LOG]
    return [data_path("ageing/nasa/B0005.bdf.parquet")]


def make(folder: Path, *arguments: str) -> str:
    return subprocess.check_output(["make", "--silent", "-C", folder, *arguments], stdin=subprocess.DEVNULL, text=True)


def emulate(folder: Path, log: Log) -> pd.DataFrame:
    """The cost and the estimate of each step. The meter must have been built."""
    columns = [np.round(1000 * log.time_s), log.current_a, log.voltage_v, log.cell_temperature_c()]
    np.rec.fromarrays(columns, SAMPLE).tofile(folder / "samples.bin")
    make(folder, "emulate", "--assume-old=emulated.elf", f"QEMU_FLAGS=-icount shift={TIME_SHIFT}")
    return pd.DataFrame(np.fromfile(folder / "costs.bin", COST))


def differences(found: pd.DataFrame, expected: pd.DataFrame) -> pd.DataFrame:
    assert len(found) == len(expected)
    limits = ((found[LIMITS] - expected[LIMITS]).abs() / expected[LIMITS].max()).max(axis=1, skipna=False)
    points = {f"{name.upper()}, points": (found[name] - expected[name]).abs() for name in ("soc", "soh")}
    return 100 * pd.DataFrame(points | {"Power limits, % of peak": limits})


def figures(bundle: Bundle, logs: list[Log], folder: Path) -> dict[str, str]:
    export_c(bundle, folder, folder.name)
    text, data = map(int, make(folder, "size").splitlines()[1].split()[:2])
    make(folder, "emulated.elf", f"PROGRAM={METER}")
    runs = [emulate(folder, log) for log in logs]
    steps = pd.concat(runs)
    instructions, fitted = (INSTRUCTIONS_PER_TICK * steps.ticks).round(-2), steps.fitted.to_numpy(bool)
    counts = {
        "Samples": len(steps),
        "OCV fits": fitted.sum(),
        "Flash, bytes": text + data,
        "State per cell, bytes": steps.state_bytes.max(),
        "Stack, bytes: median": steps.stack_bytes.median(),
        "Stack, bytes: most": steps.stack_bytes.max(),
        "Instructions per step: median": instructions.median(),
        "Instructions per step: 99th percentile": round(instructions.quantile(0.99), -2),
        "Instructions per step: most without a fit": instructions[~fitted].max(),
        "Instructions per step: most with a fit": instructions[fitted].max(),
    }
    errors = [differences(run, cellgauge.Monitor(bundle).run(log)) for run, log in zip(runs, logs, strict=True)]
    return {name: f"{count:,.0f}" for name, count in counts.items()} | {
        f"{name}: 99.9%, most": ", ".join(f"{max(log[name].quantile(q) for log in errors):.4f}" for q in (0.999, 1))
        for name in errors[0]
    }


def main() -> None:
    parser = row_parser(__doc__, ["demo", "nasa", *SERVICE_AH, *CAPACITY_AH])
    parser.add_argument("--bundles", type=Path, metavar="DIR", help="keep ROW.bundle here, and reuse it")
    options, table = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        (kept := Path(options.bundles or scratch).resolve()).mkdir(parents=True, exist_ok=True)
        for row in options.rows:
            logs = [cellgauge.read_log(path) for path in unseen_logs(row)]
            table[row] = figures(bundle_of(row, kept / f"{row}.bundle"), logs, Path(scratch, row))
    print_table(["", *table], pd.DataFrame(table).itertuples())


if __name__ == "__main__":
    main()
