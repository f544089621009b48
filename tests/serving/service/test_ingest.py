"""However a log is cut up and sent again, the monitor must see each of its samples once."""

from functools import partial

import numpy as np
import pytest

import cellgauge
from cellgauge.serving.gauge.gauge import Gauge
from cellgauge.serving.service.batch import SampleBatch
from cellgauge.serving.service.estimation.cells import Cells
from cellgauge.serving.service.estimation.ingest import Outcome, ingest
from cellgauge.serving.service.schemas import BatchOptions


class Stream:
    def __init__(self, bundle):
        self.gauge, self.saved, self.latest = Gauge.of(bundle), {}, None

    def send(self, readings, **options):
        bounds = np.array([0, readings.shape[1]])
        batch = SampleBatch(["a"], [BatchOptions(**options)], np.array(readings), bounds, [False])
        outcome = ingest(partial(Cells, self.gauge, 0.8), batch, self.saved, Outcome())
        self.saved |= outcome.saved
        self.latest, self.warning = outcome.latest.get("a", self.latest), outcome.counts["a"].pop("warning")
        return {name: count for name, count in outcome.counts["a"].items() if count}

    @property
    def state(self):
        return self.saved["a"].monitor


def state_after(bundle, readings):
    monitor = cellgauge.Monitor(bundle)
    monitor.run(cellgauge.Log(*readings[:3], temperature_c=readings[3]))
    return monitor.save_state()


def assert_same(bundle, state, expected, readings):
    """The two states give the same estimates from here on."""
    later = cellgauge.Log(np.nanmax(readings[0]) + np.arange(1.0, 4.0), np.full(3, -1.0), np.full(3, 3.7))
    got, wanted = (cellgauge.Monitor(bundle, state=saved).run(later) for saved in (state, expected))
    assert list(got.pop("flags")) == list(wanted.pop("flags"))
    np.testing.assert_allclose(got.astype(float), wanted.astype(float), rtol=0, atol=1e-9)


def send_chaotically(stream, readings, random, with_offsets):
    """Send pieces of any length, overlap them, and repeat old ones. Yield how far the stream has come."""
    end = 0
    while end < readings.shape[1]:
        start = max(end - random.choice([0, 0, 1, 3, 50]), 0)
        end = min(end + random.choice([1, 1, 2, 7, 60]), readings.shape[1])
        old_start = random.integers(end)
        repeats = [(start, end), (old_start, random.integers(old_start, end) + 1)][: random.integers(3)]
        for number, (first, last) in enumerate([(start, end), *repeats]):
            counts = stream.send(readings[:, first:last], **({"offset": int(first)} if with_offsets else {}))
            assert sum(counts.values()) == last - first
            assert not (number and "accepted" in counts)
        yield end


@pytest.mark.parametrize("seed", range(8))
def test_a_spoiled_log_counts_once_however_it_is_sent(bundle, spoiled, seed):
    readings, stream = spoiled(seed, 1500), Stream(bundle)
    for _ in send_chaotically(stream, readings, np.random.default_rng(seed), with_offsets=False):
        pass
    assert_same(bundle, stream.state, state_after(bundle, readings), readings)


@pytest.mark.parametrize("seed", range(4))
def test_with_offsets_every_reply_is_exact_even_across_clock_resets(bundle, spoiled, seed):
    readings, stream = spoiled(seed, 1500), Stream(bundle)
    readings[0, 500:] -= readings[0, 490:500][np.isfinite(readings[0, 490:500])].max()
    readings[:, 700:720] = np.nan
    readings[:, 900:905] = readings[:, 899:900]
    table = cellgauge.Monitor(bundle).run(cellgauge.Log(*readings[:3], temperature_c=readings[3]))
    for end in send_chaotically(stream, readings, np.random.default_rng(seed), with_offsets=True):
        expected = table.iloc[end - 1].drop("time_s").to_dict()
        assert {name: stream.latest[name] for name in expected} == pytest.approx(expected, abs=1e-9)
        assert stream.latest["samples"] == end


def test_a_sample_at_the_last_time_is_a_duplicate_only_if_its_values_were_seen(bundle, clean):
    stream, twin = Stream(bundle), clean[:, 9:10] + [[0], [-1], [-0.03], [0]]
    stream.send(clean[:, :10])
    assert stream.send(clean[:, 9:10]) == {"skipped": 1}
    assert stream.send(twin) == {"accepted": 1}
    assert stream.send(clean[:, 9:10]) == stream.send(twin) == {"skipped": 1}


def test_a_first_sample_of_zeros_is_not_taken_for_a_repeat(bundle):
    stream = Stream(bundle)
    assert [stream.send(np.zeros((4, 1))) for _ in range(2)] == [{"rejected": 1}, {"skipped": 1}]


def test_a_delayed_batch_is_late_and_no_clock_reset(bundle, clean):
    stream = Stream(bundle)
    stream.send(clean[:, :100])
    stream.send(clean[:, 200:300])
    before = stream.state
    assert stream.send(clean[:, 100:200]) == {"late": 100}
    assert stream.state == before


@pytest.mark.parametrize("first_size", [1, 2, 50])
def test_a_declared_reset_counts_once_and_equals_the_log(bundle, clean, first_size):
    readings, stream = clean[:, :400].copy(), Stream(bundle)
    readings[0, 200:] -= readings[0, 200]
    cut = 200 + first_size
    stream.send(readings[:, :200])
    assert stream.send(readings[:, 200:cut]) == {"late": first_size}
    assert stream.send(readings[:, 200:cut], clock_reset=True)["rejected"] == min(first_size, 2)
    stream.send(readings[:, cut:])
    assert stream.send(readings[:, 200:cut], clock_reset=True) == {"skipped": first_size}
    assert stream.send(readings[:, :200]) == {"skipped": 200}
    assert_same(bundle, stream.state, state_after(bundle, readings), clean)


@pytest.mark.parametrize("cut", [101, 102, 103, 150])
def test_a_reset_within_a_batch_needs_no_declaring(bundle, clean, cut):
    readings, stream = clean[:, :300].copy(), Stream(bundle)
    readings[0, 100:] -= readings[0, 100]
    for piece in (readings[:, :cut], readings[:, :cut], readings[:, 90:200], readings[:, 200:]):
        stream.send(piece)
    assert_same(bundle, stream.state, state_after(bundle, readings), clean)


def test_one_time_from_the_future_does_not_make_all_later_samples_late(bundle, clean):
    readings, stream = clean[:, :200].copy(), Stream(bundle)
    readings[0, 99] += 1e6
    stream.send(readings[:, :100])
    assert stream.send(readings[:, 100:]) == {"accepted": 98, "rejected": 2}
    assert_same(bundle, stream.state, state_after(bundle, readings), clean)


@pytest.mark.parametrize("wild", [1, 2, 3, 40])
@pytest.mark.parametrize("first_wild", [0, 100])
@pytest.mark.parametrize("size", [1, 50])
def test_a_cell_recovers_from_samples_dated_years_ahead(bundle, clean, wild, first_wild, size):
    readings, stream, end = clean[:, :240].copy(), Stream(bundle), first_wild + wild
    readings[0, first_wild:end] += 20 * 365 * 86400
    stream.send(readings[:, :end])
    for start in range(end, 240, size):
        assert "late" not in stream.send(readings[:, start : start + size])
    assert stream.latest["time_s"] == readings[0, -1]
    assert_same(bundle, stream.state, state_after(bundle, readings), clean)


def test_with_offsets_only_samples_that_were_taken_count_as_sent_again(bundle, clean):
    stream = Stream(bundle)
    stream.send(clean[:, :100], offset=0)
    stream.send(clean[:, 200:300], offset=200)
    assert stream.send(clean[:, 100:200], offset=100) == {"late": 100}
    assert stream.warning.startswith("offset:")
    assert stream.send(clean[:, 50:320], offset=50) == {"skipped": 150, "late": 100, "accepted": 20}


@pytest.mark.parametrize("declared", [True, False])
def test_a_counter_that_restarts_while_the_clock_goes_on_loses_nothing(bundle, clean, declared):
    stream = Stream(bundle)
    stream.send(clean[:, :300], offset=0)
    assert stream.send(clean[:, 300:350], offset=0, clock_reset=declared) == {"accepted": 50}
    assert (stream.warning is None) == declared
    assert stream.send(clean[:, 300:350], offset=0, clock_reset=declared) == {"skipped": 50}
    assert stream.send(clean[:, 340:400], offset=40) == {"skipped": 10, "accepted": 50}
    assert stream.latest["samples"] == 400
    assert_same(bundle, stream.state, state_after(bundle, clean[:, :400]), clean)


def test_a_restart_of_counter_and_clock_shows_until_it_is_declared(bundle, clean):
    readings, stream = clean[:, :900].copy(), Stream(bundle)
    readings[0, 700:] -= readings[0, 700]
    stream.send(readings[:, :700], offset=0)
    for offset in (0, 50, 100):
        assert stream.send(readings[:, 700 + offset : 750 + offset], offset=offset) == {"late": 50}
        assert "clock_reset" in stream.warning
    assert stream.send(readings[:, 700:800], offset=0, clock_reset=True) == {"accepted": 98, "rejected": 2}
    assert stream.send(readings[:, 800:], offset=100) == {"accepted": 100}
    assert_same(bundle, stream.state, state_after(bundle, readings), clean)
