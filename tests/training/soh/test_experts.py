import numpy as np
import pytest

from cellgauge.features.windows import EXPERT, N_FEATURES
from cellgauge.models import PLELMRegressor
from cellgauge.models.experts import squash
from cellgauge.models.hidden import HiddenLayer
from cellgauge.serving.gauge.graphs import open_graph
from cellgauge.training.soh import experts_fit
from cellgauge.training.soh.examples import Examples, balancing_weights
from cellgauge.training.soh.experts_export import export_experts
from cellgauge.training.soh.experts_fit import fit_experts, learn_errors


def windows(seed, count=3000):
    """Windows of expert 5, whose noise grows with their second feature."""
    random = np.random.default_rng(seed)
    features = random.uniform(-1, 1, (count, N_FEATURES))
    features[:, EXPERT] = 5
    noise = np.where(features[:, 2] > 0, 0.02, 0.005) * random.standard_normal(count)
    return Examples(features, 0.85 + 0.1 * features[:, 1] + noise, np.arange(count) % 6, np.zeros(count))


def hidden(scheme="sparse", parallel=True):
    return HiddenLayer.draw(scheme, (N_FEATURES, 120), 1.0, np.random.RandomState(0), parallel)


def fitted(layer):
    clean = windows(0)
    experts, left_out = fit_experts(layer, [windows(1)], clean)
    return learn_errors(experts, clean, left_out - clean.soh)


def test_an_expert_is_a_plelm_regressor(monkeypatch):
    monkeypatch.setattr(experts_fit, "PENALTIES", (1e-5,))
    examples = windows(0)
    experts, _ = fit_experts(hidden(), [examples], examples)
    scaled = squash(examples.features, experts.members[5].centre, experts.members[5].scale)
    model = PLELMRegressor(120, weights="sparse", alpha=1e-5, standardize=False)
    model.fit(scaled, examples.soh, balancing_weights(examples.soh))
    np.testing.assert_allclose(experts.predict(examples.features).soh, model.predict(scaled), atol=1e-5)


def test_predicted_errors_are_calibrated_and_follow_the_noise():
    unseen = windows(2)
    soh, soh_std, novelty = fitted(hidden()).predict(unseen.features)
    assert np.mean(np.abs(soh - unseen.soh) < 1.645 * soh_std) == pytest.approx(0.9, abs=0.03)
    assert soh_std[unseen.features[:, 2] > 0.3].mean() > 1.5 * soh_std[unseen.features[:, 2] < -0.3].mean()
    assert novelty.max() < 0.1


def test_unknown_features_and_untrained_experts_are_novel_and_stay_bounded():
    features = windows(2, 2).features
    features[0, 1], features[1, EXPERT] = 1000.0, 6
    evidence = fitted(hidden()).predict(features)
    assert evidence.novelty.min() > 1
    assert evidence.soh == pytest.approx([0.95, 0.85], abs=0.02)


@pytest.mark.parametrize("layer", [hidden(), hidden("halton", parallel=False), hidden("source")])
def test_onnx_agrees_with_python(layer):
    experts, features = fitted(layer), 2 * windows(3, 300).features
    features[:, EXPERT] = np.arange(300) % 3 + 4
    session = open_graph(export_experts(experts, windows(4, 10).features))
    np.testing.assert_allclose(session.run(None, {"features": features}), experts.predict(features), atol=1e-8)
