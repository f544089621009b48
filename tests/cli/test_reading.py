"""The flags that say how to read a log either take effect or are named."""

import numpy as np
import pandas as pd
import pytest

from cellgauge import read_log
from experiments.sample_field_logs import START, duty

SAMPLES = duty()
TRUTH = pd.DataFrame(SAMPLES)


def table(**clocks):
    return pd.DataFrame(clocks | {"Current (A)": TRUTH.current_a, "Voltage (V)": TRUTH.voltage_v})


def test_the_date_format_is_a_flag(cli):
    table(time=[f"{sample.date:%j|%Y|%Hh%Mm%S}" for sample in SAMPLES]).to_csv("log.csv", index=False)
    assert "--date-format" in cli("convert", "log.csv", "--out", "out.bdf.csv").err
    assert cli("convert", "log.csv", "--out", "out.bdf.csv", "--date-format", "%j|%Y|%Hh%Mm%S").status == 0
    np.testing.assert_array_equal(read_log("out.bdf.csv").unix_time_s, START.timestamp() + TRUTH.time_s)
    assert "line 2" in cli("convert", "log.csv", "--out", "other.bdf.csv", "--date-format", "%Y%m%d").err
    assert "strptime" in cli("convert", "log.csv", "--out", "other.bdf.csv", "--date-format", "yyyyMMdd").err


@pytest.mark.parametrize("option", [("--encoding", "cp1251"), ("--decimal", ","), ("--cutoff-voltage", "3")])
def test_a_flag_that_does_not_apply_is_named(cli, option):
    table(**{"Time (s)": TRUTH.time_s}).to_parquet("log.parquet")
    done = cli("convert", "log.parquet", "--out", "out.bdf.csv", *option)
    assert done.status == 0 and f"{option[0]} has no effect" in done.err
