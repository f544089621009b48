"""The served SOH regressor: a small ELM or PL-ELM for each kind and length of window.

Each expert has a second, smaller machine that predicts its error, and knows the range of its training windows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from cellgauge.data.log import Floats
from cellgauge.features.windows import C_RATE, C_RATE_TREND, DRAWN, EXPERT, LOG_DSOC, N_FEATURES, UNSTEADINESS
from cellgauge.models._fitting import exact_in_float32
from cellgauge.models.elm import ELMRegressor

FEWEST_WINDOWS = 40
ERROR_NEURONS = 8
LOG_STD_LIMITS = (np.log(0.003), np.log(0.5))

# A feature that hardly varies in training, such as a constant current, would otherwise be magnified until it tells the
# training cells' sensors apart. The voltage terms keep the default.
_SMALLEST_SCALE = np.full(N_FEATURES, 0.002)
_SMALLEST_SCALE[[EXPERT, C_RATE, C_RATE_TREND, LOG_DSOC, UNSTEADINESS, DRAWN]] = 1.0, 0.03, 0.1, 0.3, 0.3, 0.1


class Evidence(NamedTuple):
    """An estimate per window. `novelty` is how far its features lie beyond the training windows', 0 if inside."""

    soh: Floats
    soh_std: Floats
    novelty: Floats


@dataclass(frozen=True, eq=False)
class Expert:
    """The models of one kind and length of window. All numbers are exact in float32, as the C export holds them."""

    centre: Floats
    scale: Floats
    lowest: Floats
    highest: Floats
    soh_model: ELMRegressor
    log_std_model: ELMRegressor | None = None

    @classmethod
    def fit(cls, template: ELMRegressor, features: Floats, soh: Floats) -> "Expert":
        """Fit the scaling and the SOH model. The template's `alpha` is per window."""
        low, centre, high = np.quantile(features, [0.16, 0.5, 0.84], axis=0)
        centre, scale = exact_in_float32(centre), exact_in_float32(np.maximum((high - low) / 2, _SMALLEST_SCALE))
        scaled = np.arcsinh((features - centre) / scale)
        lowest, highest = exact_in_float32(scaled.min(axis=0)), exact_in_float32(scaled.max(axis=0))
        return cls(centre, scale, lowest, highest, _fit_machine(clone(template), scaled, soh))

    def with_errors(self, features: Floats, errors: Floats) -> "Expert":
        """Learn to predict errors that were made on left-out cells, so that 90% of them fall in the 90% interval."""
        scaled, floor = self.scaled(features), 0.3 * np.sqrt(np.mean(errors**2)) + 1e-4
        settings = {"n_neurons": ERROR_NEURONS, "n_candidates": 20 * ERROR_NEURONS, "alpha": 1e-3}
        model = _fit_machine(clone(self.soh_model).set_params(**settings), scaled, np.log(np.hypot(errors, floor)))
        shortfall = np.quantile(np.abs(errors) / np.exp(model.predict(scaled)), 0.9) / 1.645
        model.intercept_ = float(np.float32(model.intercept_ + np.log(max(shortfall, 1e-3))))
        return replace(self, log_std_model=model)

    def scaled(self, features: Floats) -> Floats:
        """Centre and scale the features, and draw in the long tails that the ends of the voltage curve give them."""
        return np.arcsinh((features - self.centre) / self.scale)

    def predict(self, features: Floats) -> Evidence:
        """Features are clipped to the training range, since the machines extrapolate wildly."""
        scaled = self.scaled(features)
        inside = np.clip(scaled, self.lowest, self.highest)
        log_std = self.log_std_model.predict(inside) if self.log_std_model else np.full(len(features), np.inf)
        soh_std = np.exp(np.clip(log_std, *LOG_STD_LIMITS))
        return Evidence(self.soh_model.predict(inside), soh_std, np.abs(scaled - inside).max(axis=1))


def _fit_machine(model: ELMRegressor, scaled: Floats, target: Floats) -> ELMRegressor:
    model.set_params(standardize=False).fit(scaled, target, sample_weight=np.full(len(target), 1 / len(target)))
    model.output_weights_ = exact_in_float32(model.output_weights_)
    model.intercept_ = float(np.float32(model.intercept_))
    return model


@dataclass(frozen=True, eq=False)
class Experts:
    """The experts that had enough windows to learn from, by number. Other windows count as wholly unfamiliar."""

    members: dict[int, Expert]
    prior_soh: float

    @classmethod
    def fit(cls, template: ELMRegressor, features: Floats, soh: Floats) -> "Experts":
        """Fit each expert on its own windows."""
        members = {
            number: Expert.fit(template, features[rows], soh[rows])
            for number, rows in by_expert(features).items()
            if len(rows) >= FEWEST_WINDOWS
        }
        return cls(members, float(np.float32(soh.mean())))

    def with_errors(self, features: Floats, errors: Floats) -> "Experts":
        """Give each expert its error model."""
        rows = by_expert(features)
        members = {k: expert.with_errors(features[rows[k]], errors[rows[k]]) for k, expert in self.members.items()}
        return replace(self, members=members)

    def predict(self, features: Floats) -> Evidence:
        """The estimate of each window's own expert."""
        unknown = np.abs(np.arcsinh(features)).max(axis=1, initial=0.0)
        evidence = np.stack(np.broadcast_arrays(self.prior_soh, np.exp(LOG_STD_LIMITS[1]), unknown))
        for number, rows in by_expert(features).items():
            if number in self.members:
                evidence[:, rows] = self.members[number].predict(features[rows])
        return Evidence(*evidence)


def by_expert(features: Floats) -> dict[int, np.ndarray]:
    """The rows that belong to each expert."""
    return {int(number): np.flatnonzero(features[:, EXPERT] == number) for number in np.unique(features[:, EXPERT])}
