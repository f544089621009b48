"""Bring what earlier releases stored up to the present format.

Every old bundle and state passes through here, whether it comes from a file, a client or the service's store. The old
layouts are written out in full and never change, since the code that they came from moves on.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cellgauge._types import Records
from cellgauge.bundle.manifest import Manifest
from cellgauge.cell.circuit import BRANCH
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.estimators.soc.belief import reported_std
from cellgauge.estimators.soh.belief import JUMP_LOG_ODDS, OCV_OFFSET, PACE


def _each(kind: str, names: str) -> list[Any]:
    return [(name, kind) for name in names.split()]


def _gaussian(size: int) -> list[Any]:
    return [("mean", "f8", (size,)), ("covariance", "f8", (size, size))]


_BUFFER_1 = _each(
    "f8", "duration_s dv_v dsoc dsoe_wh throughput voltage_sum c_rate_sum lag_sum step_response step_size"
)
_BUFFERING_1 = [
    *_each("i8", "started closed direction run_buffers"),
    ("against", "f8"),
    ("seen_full", "i8"),
    *_each("f8", "soc soe_wh c_rate lag voltage_v pending_s pending_dv_v"),
    ("buffer", _BUFFER_1),
]
_WINDOWING_1 = [
    ("buffering", _BUFFERING_1),
    ("from_full", "i8"),
    ("drawn", "f8"),
    ("windows", "i8"),
    ("ring", "f4", (48, 6)),
]
_HEALTH_1 = [
    ("settled", _gaussian(3)),
    ("present", _gaussian(3)),
    *_each("i8", "established soh_class"),
    *_each("f8", "rested throughput elapsed_s rested_before pool_weight pool_soh pool_variance"),
    ("pool_offset", "i8"),
    *_each("f8", "count_soh count_variance"),
]
_SPKF_1 = [
    ("started", "i8"),
    *_gaussian(9),
    *_each("f8", "temperature_c capacity_ah capacity_std_ah residual_v"),
    ("idle_samples", "i8"),
    *_each("f8", "last_current_a last_voltage_v held_from_a"),
    ("held_samples", "i8"),
    ("unseen_v", "f8"),
    ("voltage_stuck", "i8"),
    *_each("f8", "last_jump_v reversals"),
]
_STATE_1 = [
    ("bundle_id", "u8"),
    *_each("f8", "rated_capacity_ah initial_soc initial_soc_std horizon_s"),
    *_each("i8", "out_of_range run_left_range unfamiliar filter_flags"),
    ("clock", [("started", "i8"), *_each("f8", "time_s early_time_s"), ("early_samples", "i8")]),
    ("windowing", _WINDOWING_1),
    ("count", [*_each("f8", "deepest throughput"), ("in_knee", "i8"), *_each("f8", "counted counted_std")]),
    ("health", _HEALTH_1),
    ("resistance", _each("f8", "current_a voltage_v measured expected")),
    ("spkf", _SPKF_1),
    ("power", [*_each("f8", "discharge_w charge_w"), ("bad_samples", "i8")]),
]

STATE_LAYOUTS = {1: np.dtype(_STATE_1)}
"""The record of a monitor's state in each earlier format."""


_ADDED_TO_MANIFEST = {"characterised_ranges": None, "soc_reference": None, "ocv_fit_std": None, "sloped": False}
"""Format 2 only adds to a bundle, and a bundle of format 1 has these defaults for the additions."""


def without_unused_additions(manifest: dict[str, Any]) -> dict[str, Any]:
    """A manifest as format 1 had it, if it needs no more. So an old bundle keeps its ID."""
    return {
        name: without_unused_additions(value) if isinstance(value, dict) else value
        for name, value in manifest.items()
        if (name, value) not in _ADDED_TO_MANIFEST.items()
    }


_FULL_SHARES_1 = (0.975, 0.995)
"""Training put the voltage that marks a full cell between these shares of the voltage at which its charges ended."""
_WILD_CEILING_SHARE = 1.02
"""A ceiling this far above any voltage at which those charges can have ended comes from a fault in the logs."""


def trusted_limits(manifest: Manifest) -> PowerLimits:
    """The operating limits to run with. The stored ones, and so the bundle's ID, stay as they are.

    Format 1 took the logs' highest voltage as the ceiling, however wild. A ceiling that a user gave, or that is
    inferred now, is told from such a reading by being a multiple of 10 mV, or by lying above all the data.
    """
    limits, ceiling_v = manifest.power, manifest.power.max_voltage_v
    if not manifest.windows or ceiling_v == round(ceiling_v, 2) or ceiling_v > round(manifest.ranges.max_voltage_v, 4):
        return limits
    highest_v, lowest_v = (manifest.windows.full_voltage_v / share for share in _FULL_SHARES_1)
    wild = ceiling_v > _WILD_CEILING_SHARE * highest_v and lowest_v > limits.min_voltage_v
    return replace(limits, max_voltage_v=lowest_v) if wild else limits


def upgrade_state(old: Records, layout: np.dtype[np.void]) -> Records:
    """A state of format 1 in the present layout. A part that format 1 lacked starts as it does in a new monitor."""
    new = np.zeros(len(old), layout)
    _copy_shared(old, new)
    # Every filter showed its answer in the default filter's record.
    spkf, belief = old["spkf"], new["belief"]
    _copy_shared(spkf, belief)
    belief["cell"], belief["flags"] = spkf["mean"][:, : belief["cell"].shape[1]], old["filter_flags"]
    belief["soc_std"] = [reported_std(variance) for variance in spkf["covariance"][:, 0, 0]]
    new["polarisation"]["temperature_c"] = np.where(spkf["started"], spkf["temperature_c"], np.nan)
    new["polarisation"]["cell"][:, BRANCH:] = belief["cell"][:, BRANCH:]
    for name in ("settled", "present"):
        health = new["health"][name]
        health["covariance"][:, OCV_OFFSET, OCV_OFFSET] = health["covariance"][:, PACE, PACE] = 1.0
        health["log_odds"] = JUMP_LOG_ODDS  # at which the next evidence renews the rival
    return new


def _copy_shared(old: Records, new: Records) -> None:
    """Copy each field that has kept its name. An array that has grown keeps its old entries first."""
    for name in set(old.dtype.names or ()) & set(new.dtype.names or ()):
        if new[name].dtype.names:
            _copy_shared(old[name], new[name])
        else:
            new[name][tuple(map(slice, old[name].shape))] = old[name]
