"""Write the stored formats of this release, and its answers from them, into a new folder.

    python -m tests.formats.freeze tests/formats/format_N

Run it once, when a format gets a new version. A released folder is never written again: it stands for users' files.
Everything comes from the simulated demo cells.
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd

import cellgauge
from cellgauge.estimators.soc.filters.record import FILTER_STATE
from cellgauge.pipelines.demo import CELLS, RATED_CAPACITY_AH
from cellgauge.serving.gauge.state import STATE, STATE_VERSION
from cellgauge.serving.service.receipts import RECEIPTS
from tests.local_service import service

BUNDLES = ("trained", "fitted")
FILTERS = ("spkf", "dual-ekf")
READINGS = ["time_s", "current_a", "voltage_v", "temperature_c"]
FIRST_ROW, ROWS, SAVED_AT, EVERY = 12_000, 1500, 900, 100
FIRST_CYCLE = slice(440, 1100)


def layouts():
    """The saved records, field by field."""
    records = {"state": STATE, "filter": FILTER_STATE, "receipts": RECEIPTS}
    return {name: list(_fields(record)) for name, record in records.items()}


def _fields(record, prefix=""):
    for name, (field, offset) in record.fields.items():
        if field.names:
            yield from _fields(field, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name} {field.base.str}{list(field.shape) or ''} at {offset}"


def body(samples):
    return samples[READINGS].to_dict("list")


def some_rows(table):
    return table.iloc[EVERY - 1 :: EVERY].to_dict("list")


def write_bundles(folder, log):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("cells").mkdir()
        for name in ("sim1", "sim2", "sim3"):
            shutil.copy(CELLS / f"{name}.bdf.parquet", "cells")
        config = {"neurons": 16, "class_edges": [0.9, 0.8]}
        cellgauge.train("cells", RATED_CAPACITY_AH, config=config).save(folder / "trained.bundle")
        cellgauge.fit_cell(log[FIRST_CYCLE], RATED_CAPACITY_AH).save(folder / "fitted.bundle")


def write_states(folder, samples):
    answers = {}
    for name in FILTERS:
        monitor = cellgauge.Monitor(folder / "trained.bundle", filter=name)
        monitor.run(samples[:SAVED_AT])
        (folder / f"{name}.state").write_bytes(monitor.save_state())
        answers[name] = some_rows(monitor.run(samples[SAVED_AT:]))
    return answers


def write_store(folder, samples):
    before, after = body(samples[:SAVED_AT]), body(samples[SAVED_AT:])
    with service(folder / "trained.bundle", folder / "store.sqlite") as client:
        client.post("/v1/cells/a/samples", json=before).raise_for_status()
        client.post("/v1/cells/Zelle ä/samples", json=body(samples[:50])).raise_for_status()
        state = client.post("/v1/estimate", json=before).json()["state"]
        return {
            "cells": client.get("/v1/cells").json(),
            "history": client.get("/v1/cells/a/history").json(),
            "state": state,
            "next": client.post("/v1/estimate", json=after | {"state": state}).json() | {"state": None},
        }


def main(folder):
    folder.mkdir()
    log = cellgauge.read_log(CELLS / "sim6.bdf.parquet")
    table = pd.DataFrame({name: getattr(log, name) for name in READINGS})
    table[FIRST_ROW : FIRST_ROW + ROWS].round(3).to_csv(folder / "samples.csv", index=False)
    samples = pd.read_csv(folder / "samples.csv")
    write_bundles(folder, log)
    bundles = {name: cellgauge.load(folder / f"{name}.bundle") for name in BUNDLES}
    answers = {
        "saved_at": SAVED_AT,
        "ids": {name: bundle.id for name, bundle in bundles.items()},
        "bundles": {name: some_rows(cellgauge.Monitor(bundle).run(samples)) for name, bundle in bundles.items()},
        "states": write_states(folder, samples),
        "service": write_store(folder, samples),
    }
    for name, content in (("answers", answers), ("layouts", {"state_version": STATE_VERSION} | layouts())):
        (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
