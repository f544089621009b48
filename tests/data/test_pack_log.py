"""The groups' columns keep in step with time and current, however the reader arranges the rows."""

import numpy as np
import pytest

from cellgauge import CellgaugeWarning, ReadOptions
from cellgauge.data.pack_log import read_pack_log
from experiments.sample_field_logs import FieldLog, duty

SAMPLES = duty()
TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C, _ = np.transpose(SAMPLES)


def groups(sample):
    return f"{sample.voltage_v / 14},{sample.voltage_v / 15},{sample.temperature_c + 273.15}"


@pytest.mark.parametrize(
    ("line", "order", "message"),
    [
        (lambda s: f"{s.time_s},{s.current_a},{groups(s)}", lambda lines: lines[::-1], "newest row"),
        (lambda s: f"{s.time_s},,{groups(s)}\n{s.time_s},{s.current_a},,,", list, "paired by time"),
        (lambda s: f"{s.time_s},{s.current_a},{groups(s)}", lambda lines: [",,,,300", *lines], "no measurement"),
    ],
)
def test_the_groups_follow_the_rows(tmp_path, line, order, message):
    export = FieldLog("Time (s),Current (A),Cell 1 (V),Cell 2 (V),Cell 1 Temp", line, order=order)
    (tmp_path / "pack.csv").write_bytes(export.write(SAMPLES))
    with pytest.warns(CellgaugeWarning) as caught:
        log = read_pack_log(tmp_path / "pack.csv", ReadOptions(units={"temperature": "K"}))
    told = " ".join(str(warning.message) for warning in caught)
    assert message in told and "no effect" not in told
    np.testing.assert_allclose(
        np.c_[log.time_s, log.current_a, log.voltage_v, log.temperature_c[:, 0]],
        np.c_[TIME_S, CURRENT_A, VOLTAGE_V / 14, VOLTAGE_V / 15, TEMPERATURE_C],
    )
