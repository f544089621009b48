import base64
import math
import struct
import zlib
from functools import reduce
from operator import getitem

import numpy as np
import pytest

from cellgauge import CellgaugeError, Monitor
from cellgauge.estimators.soc.filters.names import FILTERS
from cellgauge.estimators.soc.filters.record import FILTER_STATE
from cellgauge.serving.gauge.state import decode_any_state, decode_state, encode_state
from tests.local_service import service

IMPOSSIBLE = [
    ("health.pool_offset", 3),
    ("health.pool_offset", -1),
    ("health.soh_class", -5),
    ("health.soh_class", 2**40),
    ("health.present.covariance", math.nan),
    ("health.elapsed_s", -1.0),
    ("windowing.buffering.run_buffers", -1),
    ("windowing.buffering.run_buffers", 2**63 - 1),
    ("windowing.buffering.direction", 2),
    ("windowing.buffering.pending_s", 1e18),
    ("windowing.ring", math.inf),
    ("belief.flags", 16),
    ("horizon_s", -10.0),
    ("initial_soc", 80.0),
    ("clock.time_s", math.inf),
    ("spkf.mean", math.nan),
    ("spkf.temperature_c", -300.0),
    ("power.bad_samples", -1),
]


def used_state(bundle, log, name=None):
    monitor = Monitor(bundle, filter=name)
    monitor.run(log[:600])
    return monitor.save_state()


def with_field(saved, path, value):
    """The state with the last number of one field changed, and a checksum to match."""
    state = decode_state(saved)
    field = reduce(getitem, path.split("."), state)
    field[(-1,) * field.ndim] = value
    return encode_state(state)


@pytest.mark.parametrize(("path", "value"), IMPOSSIBLE)
def test_an_impossible_field_is_refused_by_name(bundle, unseen_log, path, value):
    with pytest.raises(CellgaugeError, match=f"its {path} is impossible"):
        Monitor(bundle, state=with_field(used_state(bundle, unseen_log), path, value))


def test_another_filter_s_record_is_checked_too(bundle, unseen_log):
    state, chosen = decode_any_state(used_state(bundle, unseen_log, "adaptive-ekf"))
    record = np.frombuffer(bytearray(chosen.record), FILTER_STATE)
    record["adaptations"] = -1
    with pytest.raises(CellgaugeError, match="its adaptations is impossible"):
        Monitor(bundle, state=encode_state(state, chosen._replace(record=record.tobytes())))


def test_a_version_that_never_was_is_refused(bundle):
    saved = Monitor(bundle).save_state()
    with pytest.raises(CellgaugeError, match="damaged"):
        decode_state(saved[:4] + bytes(4) + saved[8:])


@pytest.mark.parametrize("name", FILTERS)
def test_whatever_a_monitor_saves_is_possible(bundle, unseen_log, name):
    random, monitor = np.random.default_rng(0), Monitor(bundle, filter=name)
    odd = ([0, 5e-324, 1e12, 1e300, -1e308], [240, -240, 0, math.inf], [1.6, 5.1, math.nan], [-60, 150, math.nan])
    usual = np.column_stack([unseen_log.time_s, unseen_log.current_a, unseen_log.voltage_v, unseen_log.temperature_c])
    for sample in usual[300:700]:
        saved = monitor.save_state()
        monitor = Monitor(bundle, state=saved)
        assert monitor.save_state() == saved
        monitor.update(
            *(random.choice(few) if random.random() < 0.1 else x for x, few in zip(sample, odd, strict=True))
        )


def test_the_service_refuses_impossible_states(bundle_path, tmp_path):
    sample = {"time_s": [0], "current_a": [-1], "voltage_v": [3.8]}
    with service(bundle_path, tmp_path / "cells.db") as client:
        version, *parts, _ = client.post("/v1/estimate", json=sample).json()["state"].split(".")
        monitor, receipts, latest = map(base64.urlsafe_b64decode, parts)

        def send(*parts):
            text = ".".join([version, *(base64.urlsafe_b64encode(part).decode() for part in parts)])
            state = f"{text}.{zlib.crc32(text.encode()):08x}"
            return client.post("/v1/estimate", json=sample | {"time_s": [10], "state": state})

        assert send(monitor, receipts, latest).status_code == 200
        refused = send(with_field(monitor, "health.pool_offset", 3), receipts, latest)
        assert refused.status_code == 409 and "health.pool_offset" in refused.json()["detail"]
        assert send(monitor, struct.pack("<q", 2**62) + receipts[8:], latest).status_code == 422
