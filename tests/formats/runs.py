"""Carry on from each frozen file, and score the estimates. Freezing and testing share this, to measure alike."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cellgauge
from cellgauge.cli import app
from tests.local_service import service
from tests.serving.c_export.firmware import OK, Cell

BUNDLES = ("trained", "fitted")
FILTERS = ("spkf", "dual-ekf")
READINGS = ["time_s", "current_a", "voltage_v", "temperature_c"]
SCORED = ["soc", "soh"]


def folders(parent):
    """Oldest first."""
    return sorted(parent.glob("format_*"), key=lambda folder: int(folder.name.removeprefix("format_")))


def stored(folder, name):
    """A folder's own file, or else the latest earlier one, which it shares."""
    every = folders(folder.parent)
    paths = (earlier / name for earlier in every[every.index(folder) :: -1])
    return next((path for path in paths if path.exists()), folder / name)


def read_json(path):
    return json.loads(path.read_text())


def body(samples):
    return samples[READINGS].to_dict("list")


def split_samples(folder):
    """Those before the states were saved, and those after."""
    samples, saved_at = pd.read_csv(stored(folder, "samples.csv")), read_json(folder / "answers.json")["saved_at"]
    return samples[:saved_at], samples[saved_at:]


def c_cell(folder, name, scratch):
    """A new cell in today's export of a frozen bundle."""
    assert not app(
        ["export-c", str(stored(folder, f"{name}.bundle")), "--out", str(scratch / name)], standalone_mode=False
    )
    return Cell(scratch / name)


def c_run(cell, samples):
    values = np.array(cell.run(cellgauge.Log(**{name: samples[name].to_numpy() for name in READINGS})))
    return pd.DataFrame({"time_s": samples.time_s, "soc": values[:, 0], "soh": values[:, 2]})


def run_bundle(folder, name):
    return cellgauge.Monitor(stored(folder, f"{name}.bundle")).run(pd.concat(split_samples(folder)))


def restored(folder, name):
    return cellgauge.Monitor(stored(folder, "trained.bundle"), state=(folder / f"{name}.state").read_bytes())


def run_state(folder, name):
    return restored(folder, name).run(split_samples(folder)[1])


def run_c_state(folder, name, cell, junk=b""):
    assert cell.restore((folder / f"{name}.c-state").read_bytes() + junk) == OK
    return c_run(cell, split_samples(folder)[1])


def run_service(folder, keeper, scratch):
    """The `store` or the `client` keeps the state. Requests end at the first sample, and wherever there is a truth."""
    after, replies = split_samples(folder)[1], []
    ends = np.flatnonzero(after.time_s.isin(pd.read_csv(folder / "truth.csv").time_s)) + 1
    state = read_json(folder / "answers.json")["service"]["state"]
    store = shutil.copyfile(folder / "store.sqlite", scratch / f"{keeper}.sqlite")
    with service(stored(folder, "trained.bundle"), store) as client:
        for start, end in zip([0, 1, *ends], [1, *ends], strict=False):
            if keeper == "store":
                reply = client.post("/v1/cells/a/samples", json=body(after[start:end]))
            else:
                reply = client.post("/v1/estimate", json=body(after[start:end]) | {"state": state})
            replies.append(reply.raise_for_status().json())
            state = replies[-1].get("state")
    return pd.DataFrame(replies)


def score(folder, estimates):
    """The first estimate, and the RMSE against the truth, in points."""
    found = 100 * estimates.set_index("time_s")[SCORED]
    truth = 100 * pd.read_csv(folder / "truth.csv", index_col="time_s").loc[found.index[0] :]
    assert np.isfinite(found).all(axis=None)
    rmse = ((found.loc[truth.index] - truth) ** 2).mean() ** 0.5
    return {"first": found.iloc[0].round(4).to_dict(), "rmse": rmse.round(4).to_dict()}


def write_c_states(folder, before):
    with tempfile.TemporaryDirectory() as scratch:
        for name in BUNDLES:
            c_run(cell := c_cell(folder, name, Path(scratch)), before)
            (folder / f"{name}.c-state").write_bytes(cell.save())


def write_accuracy(folder):
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        runs = {f"{name}.bundle": run_bundle(folder, name) for name in BUNDLES}
        runs |= {f"{name}.state": run_state(folder, name) for name in FILTERS}
        runs |= {f"{name}.c-state": run_c_state(folder, name, c_cell(folder, name, scratch)) for name in BUNDLES}
        runs |= {keeper: run_service(folder, keeper, scratch) for keeper in ("store", "client")}
    scores = {name: score(folder, estimates) for name, estimates in runs.items()}
    (folder / "accuracy.json").write_text(json.dumps(scores, indent=1) + "\n")
