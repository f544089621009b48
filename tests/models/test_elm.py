import subprocess
import sys

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks

from cellgauge.errors import CellgaugeError
from cellgauge.models import ELMRegressor, PLELMRegressor


@parametrize_with_checks(
    [ELMRegressor(), PLELMRegressor(), ELMRegressor(weights="halton"), PLELMRegressor(weights="random")]
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def curved_problem(n_rows, seed=0):
    inputs = np.random.default_rng(seed).uniform(-1, 1, (n_rows, 3))
    return inputs, np.sin(2 * inputs[:, 0]) + inputs[:, 1] * inputs[:, 2]


def test_source_weights_follow_the_printed_formula():
    model = PLELMRegressor(4).fit(*curved_problem(30))
    printed = [[((-1 + 2 * i / 3) + (-1 + 2 * j / 4)) / 2 for j in range(1, 5)] for i in range(1, 4)]
    np.testing.assert_allclose(model.hidden_weights_, printed, atol=1e-15)
    np.testing.assert_allclose(model.hidden_bias_, [0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(
        model.parallel_weights_[:2], [[1 / 2, 1 / 4, 3 / 4, 1 / 8], [1 / 3, 2 / 3, 1 / 9, 4 / 9]]
    )


def test_no_penalty_and_no_scaling_is_the_plain_pseudo_inverse():
    inputs, target = curved_problem(700)
    model = PLELMRegressor(8, alpha=0, standardize=False, fit_intercept=False).fit(inputs, target)
    hidden = expit(inputs @ model.hidden_weights_ + model.hidden_bias_) * expit(inputs @ model.parallel_weights_)
    np.testing.assert_allclose(model.predict(inputs), hidden @ np.linalg.pinv(hidden) @ target, atol=1e-8)
    assert model.intercept_ == 0


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("alpha", [0, 0.3])
def test_weighted_fit_agrees_with_scikit_learn_ridge(alpha, standardize):
    inputs, target = curved_problem(1300)
    weight = np.random.default_rng(1).uniform(0, 3, len(target))
    model = ELMRegressor(weights="random", alpha=alpha, standardize=standardize, fit_intercept=standardize).fit(
        inputs, target + 5, weight
    )
    hidden = expit((inputs - model.input_mean_) / model.input_scale_ @ model.hidden_weights_ + model.hidden_bias_)
    ridge = Ridge(alpha, fit_intercept=standardize, solver="svd").fit(hidden, target + 5, weight)
    np.testing.assert_allclose(model.predict(inputs), ridge.predict(hidden), atol=1e-7)


@pytest.mark.parametrize("weights", ["halton", "random"])
def test_learns_a_curved_function_in_any_units(weights):
    (inputs, target), (unseen, truth) = curved_problem(2000), curved_problem(500, seed=1)
    units = np.array([1e-3, 1, 1e4])
    model = PLELMRegressor(100, weights=weights, alpha=1e-6).fit((inputs + 3) * units, target)
    assert model.score((unseen + 3) * units, truth) > 0.999


@pytest.mark.parametrize("weights", ["halton", "random"])
def test_drawn_weights_follow_the_seed_and_are_exact_in_float32(weights):
    first, again, other = (
        PLELMRegressor(weights=weights, weight_scale=0.7, random_state=seed).fit(*curved_problem(50))
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.output_weights_, again.output_weights_)
    assert not np.allclose(first.hidden_weights_, other.hidden_weights_)
    for values in (first.hidden_weights_, first.hidden_bias_, first.parallel_weights_, first.input_scale_):
        np.testing.assert_array_equal(values.astype(np.float32), values)


@pytest.mark.filterwarnings("error")
def test_far_inputs_saturate_quietly():
    model = PLELMRegressor().fit(*curved_problem(50))
    assert np.isfinite(model.predict([[1e9, 1e9, 1e9], [-1e9, -1e9, -1e9]])).all()


@pytest.mark.parametrize("setting", [{"weights": "sobol"}, {"n_neurons": 0}, {"alpha": -1}, {"weight_scale": 0}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(CellgaugeError, match=next(iter(setting))):
        ELMRegressor(**setting).fit(*curved_problem(10))


def test_importing_the_elms_leaves_torch_alone():
    code = "import sys; from cellgauge.models import PLELMRegressor; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
