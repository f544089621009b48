import numpy as np
import pytest

from cellgauge.training.soh.candidates import blend
from cellgauge.training.soh.examples import Examples, Starts


def test_a_fold_is_not_scored_with_shares_that_it_chose():
    cell = np.arange(300) % 3
    clean = Examples(np.zeros((300, 1)), np.full(300, 0.9), cell, cell)
    # The first candidate is right only on cell 0, and the second only elsewhere.
    estimates = 0.9 + np.array([0.01 * (cell != 0), 0.2 * (cell == 0)])
    shares, left_out_soh = blend(estimates, clean)
    assert shares == pytest.approx([1, 0])
    np.testing.assert_allclose(left_out_soh, np.where(cell == 0, 1.1, 0.91))


def test_pieces_start_where_they_usually_do_and_always_within_their_phase():
    sizes = np.repeat([0.9, 0.05], 5000)
    places = Starts(0.4, 0.6, 0.0).draw(sizes, np.random.default_rng(0))
    assert ((places >= 0) & (places <= sizes)).all()
    assert np.mean(abs(places[:5000] - 0.5) < 0.1) == pytest.approx(0.79, abs=0.02)
    assert places[5000:].mean() == pytest.approx(0.025, abs=0.001)
