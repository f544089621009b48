"""Read damaged files for a while. Each must give a log or one message, in little time and memory.

    python experiments/fuzz_readers.py [--seconds 600] [--seed 0] [--keep DIR] [FILE...]

The seeds are simulated exports of every cycler, field logger and potentiostat, as well as gzip, UTF-16, Parquet,
MATLAB, a capacity table, a TOML file and any files given. The exit status is 1 if a case fails, and the case is kept.
"""

import argparse
import faulthandler
import gzip
import io
import random
import re
import resource
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd
from sample_exports import EXPORTS, cycling
from sample_field_logs import FIELD_LOGS, duty
from sample_spectra import SPECTRA
from scipy.io import savemat

from cellgauge import CellgaugeError, CellgaugeWarning
from cellgauge.data.datasets.labels import read_labels
from cellgauge.data.options import read_options
from cellgauge.data.read import logs_by_cell, open_log
from cellgauge.training.identify import read_spectrum

HANG_S, SLOW_S = 60, 5
TOKENS = [
    *(b"", b'"', b"\0", b"\r", b"\n", b",", b";", b"\t", b" ", b":", b"-", b"nan", b"inf", b"1e308", b"-1e308", b"0"),
    *(b"1,5", b"1.234", b"99:99:99", b"31/02/2024", b"01/02/03 4:05", b"0001-01-01 00:00:00+14:00", b"9" * 400),
    *(b"\xff\xfe", b"\xef\xbb\xbf", b"\xb5", b"Time", b"Date", b"Current", b"ID", b"Step Time", b"(ms)", b"D", b"#"),
    *(b"undefined", b"655.35", b"65535", b"5 mA", b"50%", b"battery", b"Address", b"value", b"\x83\x5a\x83\x8b"),
]
OPTIONS = [
    *[{}] * 6,
    *({"sign": "discharge-positive"}, {"timezone": "Europe/Berlin"}, {"decimal": ","}, {"date_order": "dmy"}),
    *({"encoding": "utf-16"}, {"units": {"time": "ms"}}, {"columns": {"date": ""}}, {"columns": {"time": ""}}),
    *({"date_format": "%m%d%H%M%S"}, {"date_format": "%Y-%m-%d %H:%M:%S"}, {"units": {"time": "us"}}),
]


def seeds() -> dict[str, bytes]:
    rows = cycling(130)
    files = {name: export.write(rows) for name, export in EXPORTS.items()}
    files |= {name: export.write(duty(130)) for name, export in FIELD_LOGS.items()}
    files |= {f"spectrum-{name}": text.encode() for name, text in SPECTRA.items()}
    days = "".join(f"{45228.1 + row.time_s / 86400},{row.current_a},{row.voltage_v}\n" for row in duty(130))
    files["spreadsheet_days"] = f"Date (Europe/Berlin),Current (A),Voltage (V)\n{days}".encode()
    frame, mat = pd.read_csv(io.BytesIO(files["battery_archive"]), parse_dates=["Date_Time"]), io.BytesIO()
    signals = {"Time": frame["Test_Time (s)"], "Current": frame["Current (A)"], "Voltage": frame["Voltage (V)"]}
    savemat(mat, {"meas": {name: column.to_numpy() for name, column in signals.items()}}, do_compression=True)
    return files | {
        "parquet": frame.to_parquet(),
        "mat": mat.getvalue(),
        "gzip": gzip.compress(files["arbin"]),
        "utf16": files["logger"].decode().encode("utf-16"),
        "labels": b"cell,cycle,capacity_ah\nA,1,2.0\nA,5,1.9\nB,1,2.1\nB,9,1.85\n",
        "toml": b'sign = "charge-positive"\ncutoff_v = 2.7\n[units]\ncurrent = "mA"\n[columns]\ncell = "ID"\n',
    }


def mutate(data: bytes, rng: random.Random) -> bytes:
    """Damage bytes, fields, lines or a whole column. Half of the damage falls near the header."""
    at = rng.randrange(1 + min(len(data), rng.choice([300, len(data)])))
    lines = data.split(b"\n")
    match rng.randrange(9):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + rng.randbytes(1) + data[at + 1 :]
        case 2:
            return data[:at] + data[at + rng.randrange(200) :]
        case 3:
            return data[:at] + rng.choice(TOKENS) * rng.choice([1, 1, 3, 2000]) + data[at:]
        case 4:
            return data[:at] + re.sub(rb"[^,;\t\n]+", rng.choice(TOKENS), data[at:], count=rng.choice([1, 20]))
        case 5:
            lines.insert(rng.randrange(len(lines)), rng.choice(lines[:8]))
        case 6:
            lines = lines[: rng.randrange(1, 10)]
        case 7:
            return data.replace(rng.choice(TOKENS[1:]), rng.choice(TOKENS[:20]))
        case _:
            column = re.compile(rb"^((?:[^,;\t]*[,;\t]){%d})[^,;\t]*" % rng.randrange(9))
            start, filled = rng.randrange(1, 8), rb"\g<1>" + rng.choice(TOKENS)
            lines[start:] = [column.sub(filled, line) for line in lines[start:]]
    return b"\n".join(lines)


def read(kind: str, path: Path, rng: random.Random) -> None:
    if kind == "labels":
        read_labels(path)
    elif kind.startswith("spectrum"):
        read_spectrum(path, area_cm2=rng.choice([None, 2.0]))
    elif kind == "toml":
        read_options(path)
    else:
        options = read_options(**rng.choice(OPTIONS))
        logs_by_cell(open_log(path, require_voltage=rng.random() < 0.8, options=options).chunks())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, default=Path(tempfile.gettempdir(), "cellgauge-fuzz"))
    arguments = parser.parse_args()
    arguments.keep.mkdir(parents=True, exist_ok=True)
    corpus = seeds() | {path.name: path.read_bytes() for path in arguments.files}
    rng, outcomes, failures, slowest_s = random.Random(arguments.seed), Counter[str](), set(), 0.0
    faulthandler.enable()
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", CellgaugeWarning)
    path, end = arguments.keep / "current", time.monotonic() + arguments.seconds
    while time.monotonic() < end:
        kind, data = rng.choice(list(corpus.items()))
        for _ in range(rng.choice([1, 1, 2, 4])):
            data = mutate(data, rng)
        path.write_bytes(data)
        faulthandler.dump_traceback_later(HANG_S, exit=True)
        started = time.process_time()
        try:
            read(kind, path, rng)
            outcomes["read"] += 1
        except CellgaugeError:
            outcomes["refused"] += 1
        except Exception as error:
            outcomes["failed"] += 1
            if (place := str(traceback.extract_tb(error.__traceback__)[-1])) not in failures:
                failures.add(place)
                print(f"Kept {path.replace(path.with_name(f'failure-{len(failures)}-{kind}'))}")
                traceback.print_exc(limit=-3, file=sys.stdout)
        spent_s = time.process_time() - started
        if spent_s > max(slowest_s, 1.0) and path.exists():
            print(f"Kept {path.replace(path.with_name(f'slowest-{kind}'))}, which took {spent_s:.1f} s", flush=True)
        slowest_s = max(slowest_s, spent_s)
    faulthandler.cancel_dump_traceback_later()
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{outcomes.total()} cases: {dict(outcomes)}. Slowest: {slowest_s:.2f} s of CPU. Peak memory: {peak_mb:.0f} MB."
    )
    sys.exit(bool(failures) or slowest_s > SLOW_S)


if __name__ == "__main__":
    main()
