import pickle

import numpy as np
import pytest
import torch
from sklearn.utils.estimator_checks import parametrize_with_checks

from cellgauge.errors import CellgaugeError
from cellgauge.models import ANNClassifier
from cellgauge.models._levenberg_marquardt import TrainingSet, forward, normal_equations
from cellgauge.models.ann import _hold_out


@parametrize_with_checks([ANNClassifier(max_iter=10)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def rings(n_rows, seed=0):
    inputs = np.random.default_rng(seed).uniform(-1, 1, (n_rows, 2))
    return inputs * [1e3, 1e-2] + 4, np.digitize(np.hypot(*inputs.T), [0.4, 0.7, 1.0]) + 1


@pytest.mark.parametrize("shapes", [[(4, 3)], [(4, 5), (6, 2), (3, 3)]])
def test_normal_equations_agree_with_automatic_differentiation(shapes):
    random = np.random.default_rng(0)
    layers = [torch.tensor(random.normal(size=shape)) for shape in shapes]
    inputs, targets = torch.tensor(random.normal(size=(2, 600, 3)))
    weight = torch.tensor(random.uniform(size=600))

    def errors(*layers):
        return ((forward(list(layers), inputs)[1] - targets) * weight.sqrt()[:, None]).flatten()

    parts = torch.autograd.functional.jacobian(errors, tuple(layers), vectorize=True)
    jacobian = torch.hstack([part.flatten(1) for part in parts])
    curvature, gradient = normal_equations(layers, TrainingSet(inputs, targets, weight))
    np.testing.assert_allclose(curvature, jacobian.T @ jacobian, atol=1e-10)
    np.testing.assert_allclose(gradient, jacobian.T @ errors(*layers), atol=1e-10)


def test_learns_nested_rings_in_any_units():
    model = ANNClassifier(max_iter=60).fit(*rings(1000))
    assert model.score(*rings(1000, seed=1)) > 0.95


def test_stops_early_on_noise_and_keeps_the_best_step():
    random = np.random.default_rng(0)
    inputs, labels = random.normal(size=(200, 5)), random.integers(3, size=200)
    model = ANNClassifier(patience=5).fit(inputs, labels)
    best_step = int(model.validation_curve_.argmin()) + 1
    assert (model.stop_reason_, model.n_iter_) == ("patience", best_step + 5)
    shorter = ANNClassifier(max_iter=best_step).fit(inputs, labels)
    assert shorter.stop_reason_ == "max_iter"
    np.testing.assert_array_equal(model.predict_proba(inputs), shorter.predict_proba(inputs))


def test_without_validation_it_converges_and_the_penalty_shrinks_the_weights():
    weak, strong = (ANNClassifier((3,), alpha=a, validation_fraction=0).fit(*rings(100)) for a in (0.01, 1))
    assert (strong.stop_reason_, len(strong.validation_curve_)) == ("converged", 0)
    assert np.abs(strong.coefs_[0]).sum() < 0.5 * np.abs(weak.coefs_[0]).sum()


def test_groups_reveal_overfitting_that_a_split_by_row_hides():
    random = np.random.default_rng(0)
    cell = np.repeat(np.arange(30), 10)
    inputs = random.normal(size=(30, 4))[cell] + random.normal(scale=0.01, size=(300, 4))
    labels = random.integers(2, size=30)[cell]
    model = ANNClassifier(max_iter=20, validation_fraction=0.3)
    assert model.fit(inputs, labels).validation_curve_[-1] < 0.05
    assert model.fit(inputs, labels, groups=[f"cell {n}" for n in cell]).validation_curve_[-1] > 0.3


@pytest.mark.parametrize("seed", range(5))
def test_the_only_group_of_a_class_is_never_held_out(seed):
    groups, classes = np.repeat([0, 1, 2], 2), np.array([0, 0, 0, 0, 0, 1])
    held_out = _hold_out(groups, classes, 0.9, np.random.RandomState(seed))
    assert held_out.any()
    assert set(classes[~held_out]) == {0, 1}


def test_a_single_group_is_all_trained_on():
    model = ANNClassifier(max_iter=3).fit(*rings(50), groups=np.zeros(50))
    assert (model.n_iter_, len(model.validation_curve_)) == (3, 0)


def test_a_fitted_model_holds_no_torch_objects():
    assert b"torch" not in pickle.dumps(ANNClassifier(max_iter=2).fit(*rings(50)))


@pytest.mark.parametrize("setting", [{"hidden_layer_sizes": 10}, {"validation_fraction": 1}, {"damping": 0}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(CellgaugeError, match=next(iter(setting))):
        ANNClassifier(**setting).fit(*rings(10))
