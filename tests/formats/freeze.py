"""Write the stored formats of this release, its answers from them and the truth, into a folder.

    python -m tests.formats.freeze tests/formats/format_N

Run it when a format gets a new version, and again as needed until that is released. Then add the folder to `RELEASED`:
it stands for users' files, and is never written again. The samples, and bundles of an unchanged format, are taken from
an earlier folder and not repeated. Everything comes from the simulated demo cells.
"""

import json
import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd

import cellgauge
from cellgauge.bundle.manifest import FORMAT_VERSION
from cellgauge.data.datasets.dataset import read_dataset
from cellgauge.estimators.soc.filters.record import FILTER_STATE
from cellgauge.pipelines.demo import CELLS, RATED_CAPACITY_AH
from cellgauge.serving.gauge.state import STATE, STATE_VERSION
from cellgauge.serving.service.alerts.records import ALERT
from cellgauge.serving.service.alerts.rules import SIGNS
from cellgauge.serving.service.ordering.receipts import RECEIPTS
from tests.formats.runs import BUNDLES, FILTERS, READINGS, body, stored, write_accuracy, write_c_states
from tests.local_service import service

RELEASED = ("format_1",)
FIRST_ROW, ROWS, SAVED_AT, TRUTH_EVERY = 12_000, 1500, 900, 10
FIRST_CYCLE = slice(440, 1100)


def layouts():
    """The saved records, field by field."""
    records = {"state": STATE, "filter": FILTER_STATE, "receipts": RECEIPTS, "alert": ALERT, "signs": SIGNS}
    return {name: list(_fields(record)) for name, record in records.items()}


def _fields(record, prefix=""):
    for name, (field, offset) in record.fields.items():
        if field.names:
            yield from _fields(field, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name} {field.base.str}{list(field.shape) or ''} at {offset}"


def write_truth(folder, samples):
    """The cell's SOH labels and reference SOC, at some of the samples."""
    cell = read_dataset(CELLS, RATED_CAPACITY_AH).cells["sim6"]
    truth = pd.DataFrame({"soc": cell.soc, "soh": cell.soh}, pd.Index(cell.screened.log.time_s, name="time_s"))
    truth.loc[samples.time_s[TRUTH_EVERY - 1 :: TRUTH_EVERY]].round(4).to_csv(folder / "truth.csv")


def write_bundles(folder, log):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("cells").mkdir()
        for name in ("sim1", "sim2", "sim3"):
            shutil.copy(CELLS / f"{name}.bdf.parquet", "cells")
        config = {"neurons": 16, "class_edges": [0.9, 0.8]}
        cellgauge.train("cells", RATED_CAPACITY_AH, config=config).save(folder / "trained.bundle")
        cellgauge.fit_cell(log[FIRST_CYCLE], RATED_CAPACITY_AH).save(folder / "fitted.bundle")


def write_states(folder, samples):
    for name in FILTERS:
        monitor = cellgauge.Monitor(stored(folder, "trained.bundle"), filter=name)
        monitor.run(samples[:SAVED_AT])
        (folder / f"{name}.state").write_bytes(monitor.save_state())


def write_store(folder, samples):
    before, after = body(samples[:SAVED_AT]), body(samples[SAVED_AT:])
    with service(stored(folder, "trained.bundle"), folder / "store.sqlite") as client:
        client.post("/v1/cells/a/samples", json=before).raise_for_status()
        client.post("/v1/cells/Zelle ä/samples", json=body(samples[:50])).raise_for_status()
        pack = body(samples[:50].assign(temperature_c=85.0)) | {"pack": "2s"}
        pack["voltage_v"] = [[voltage_v, voltage_v - 0.01] for voltage_v in pack["voltage_v"]]
        client.post("/v1/packs/a/samples", json=pack).raise_for_status()
        client.put("/v1/packs/a/labels", json={"site": "north"}).raise_for_status()
        state = client.post("/v1/estimate", json=before).json()["state"]
        return {
            "cells": client.get("/v1/cells").json(),
            "history": client.get("/v1/cells/a/history").json(),
            "pack": client.get("/v1/packs/a").json(),
            "state": state,
            "next": client.post("/v1/estimate", json=after | {"state": state}).json() | {"state": None},
        }


def make_room(folder):
    if folder.name in RELEASED:
        sys.exit(f"{folder.name} is released, and stands for users' files. Freeze into the next folder.")
    if not re.fullmatch(r"format_\d+", folder.name):
        sys.exit(f"{folder} is not named format_N. Give a folder such as tests/formats/format_2.")
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir()


def main(folder):
    make_room(folder)
    log = cellgauge.read_log(CELLS / "sim6.bdf.parquet")
    if not stored(folder, "samples.csv").exists():
        table = pd.DataFrame({name: getattr(log, name) for name in READINGS})
        table[FIRST_ROW : FIRST_ROW + ROWS].round(3).to_csv(folder / "samples.csv", index=False)
    samples = pd.read_csv(stored(folder, "samples.csv"))
    manifest = stored(folder, "trained.bundle") / "manifest.json"
    if not manifest.exists() or json.loads(manifest.read_text())["format_version"] != FORMAT_VERSION:
        write_bundles(folder, log)
    write_truth(folder, samples)
    write_states(folder, samples)
    write_c_states(folder, samples[:SAVED_AT])
    answers = {
        "saved_at": SAVED_AT,
        "ids": {name: cellgauge.load(stored(folder, f"{name}.bundle")).id for name in BUNDLES},
        "service": write_store(folder, samples),
    }
    for name, content in (("answers", answers), ("layouts", {"state_version": STATE_VERSION} | layouts())):
        (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")
    write_accuracy(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
