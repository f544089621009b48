"""What every method of identification returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellgauge.cell.identified import IdentifiedCircuit, RcBranch
from cellgauge.training.identify.least_squares import DETERMINED_SHARE, Fit, Parameter

POOR_SPECTRUM_FIT = 0.05


@dataclass(frozen=True, eq=False)
class Identification:
    """Circuit parameters, and the evidence for them.

    Attributes
    ----------
    method
        ``eis``, ``prbs``, ``pulse`` or ``rolling``.
    parameters
        The method's answer: ``r0_ohm``, and ``r1_ohm``, ``tau1_s`` and ``c1_f`` and so on, the fastest branch first.
        Each has a `value` and a `std`, and says whether it is `determined`.
    fits, tables
        The circuits that were fitted and the detail behind them, by the names that each method lists.
    warnings
        What the data could not determine, and what was assumed.
    """

    method: str
    parameters: dict[str, Parameter]
    fits: dict[str, Fit]
    tables: dict[str, pd.DataFrame]
    warnings: tuple[str, ...]

    @property
    def start(self) -> IdentifiedCircuit:
        """The parameters as a filter takes them: ``Monitor(bundle, filter="dual-ekf", start_from=result.start)``."""
        found, count = self.parameters, sum(name.startswith("tau") for name in self.parameters)
        pairs = [(found[f"r{k}_ohm"], found[f"tau{k}_s"]) for k in range(1, count + 1)]
        branches = tuple(RcBranch(ohm.value, tau.value, ohm.std, tau.std) for ohm, tau in pairs)
        return IdentifiedCircuit(found["r0_ohm"].value, branches, found["r0_ohm"].std)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values. A filter can start from them. What is unknown or unbounded is None."""
        fits = {
            name: {"parameters": _plain_parameters(fit.parameters), fit.rmse_name: fit.rmse, "converged": fit.converged}
            for name, fit in self.fits.items()
        }
        return {
            "method": self.method,
            **self.start.to_dict(),
            "parameters": _plain_parameters(self.parameters),
            "warnings": list(self.warnings),
            "fits": fits,
            "tables": {name: list(map(_plain, table.to_dict("records"))) for name, table in self.tables.items()},
        }


def _plain(record: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: None if isinstance(x, float) and not math.isfinite(x) else x for key, x in record.items()}


def _plain_parameters(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    return {name: _plain(one._asdict()) | {"determined": one.determined} for name, one in parameters.items()}


def doubts(fits: Mapping[str, Fit]) -> list[str]:
    """A warning for each fit that did not converge, fits poorly or leaves a parameter undetermined."""
    warnings = []
    for name, fit in fits.items():
        if fit.undetermined:
            warnings.append(f"The data do not determine {', '.join(fit.undetermined)} of the {name} fit.")
        if not fit.converged:
            warnings.append(f"The {name} fit stopped before it converged.")
        if fit.rmse_name == "rmse_share" and fit.rmse > POOR_SPECTRUM_FIT:
            warnings.append(f"The {name} fit misses the spectrum by {fit.rmse:.0%}, so its circuit is a poor likeness.")
    return warnings


def std_name(name: str) -> str:
    """The column of a parameter's standard error, with the unit kept last: ``r0_std_ohm``."""
    return name.replace("_", "_std_", 1)


def parameter_columns(parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Parameters as part of a table's row."""
    return {
        column: x for name, one in parameters.items() for column, x in zip((name, std_name(name)), one, strict=True)
    }


def typical_parameters(table: pd.DataFrame, names: Sequence[str]) -> dict[str, Parameter]:
    """The median of the rows that determine each parameter.

    A filter may start anywhere that the rows cover, so the error is their spread, or a single row's error if larger.
    """
    typical = {}
    for name in names:
        sure = table[table[std_name(name)] < DETERMINED_SHARE * table[name]]
        if sure.empty:
            typical[name] = Parameter(float(table[name].median()), math.inf)
        else:
            spread = np.ptp(np.quantile(sure[name], [0.16, 0.84])) / 2
            typical[name] = Parameter(float(sure[name].median()), float(max(spread, sure[std_name(name)].median())))
    return typical


def spread_doubts(typical: Mapping[str, Parameter]) -> list[str]:
    """A warning for the parameters whose median stands poorly for the whole log."""
    loose = [name for name, one in typical.items() if not one.determined]
    return [f"The log determines no single value of {', '.join(loose)}. The table has each one."] if loose else []
