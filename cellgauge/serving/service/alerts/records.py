"""A battery's alerts, as they are stored and as replies show them."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np

from cellgauge._types import Records

Name = Literal[
    "over_temperature",
    "over_voltage",
    "under_voltage",
    "over_current",
    "cold_charge",
    "sensor_fault",
    "low_soh",
    "resistance_rise",
    "type_mismatch",
    "silent",
]
NAMES: tuple[Name, ...] = get_args(Name)

HOT, HIGH, LOW, CURRENT, COLD, SENSOR, WORN, RISE, MISFIT, SILENT = range(len(NAMES))
EVENTS, STORED = WORN, SILENT
"""The first alerts record events, and the next ones conditions. Silence has no sample, and is not stored."""

ALERT = np.dtype(
    [
        ("count", "<i8"),  # of samples. All zeros is no alert.
        ("first_s", "<f8"),
        ("last_s", "<f8"),
        ("worst", "<f8"),
        ("limit", "<f8"),
        ("group", "<i8"),  # of the worst value, from 0, or NO_GROUP
        ("acknowledged", "<i8"),  # a condition that still holds
    ]
)
ALERT_BYTES = STORED * ALERT.itemsize
NO_GROUP = -1


def listed(alerts: Records, groups: int) -> list[dict[str, Any]]:
    """One battery's open alerts, with the fields of `replies.Alert` but the dates."""
    return [
        {
            "name": name,
            "count": count,
            "first_time_s": _finite(first_s),
            "last_time_s": _finite(last_s),
            "worst": _finite(worst),
            "limit": _finite(limit),
            "group": group + 1 if groups > 1 and group != NO_GROUP else None,
        }
        for name, (count, first_s, last_s, worst, limit, group, acknowledged) in zip(
            NAMES, alerts.tolist(), strict=False
        )
        if count and not acknowledged
    ]


def silence(since_unix_s: float, now_unix_s: float) -> dict[str, Any]:
    """The alert of a battery that sends nothing. Its times are the server's."""
    times = {"first_time_s": since_unix_s, "last_time_s": now_unix_s}
    return {"name": NAMES[SILENT], "count": 1, **times, "worst": None, "limit": None, "group": None}


def acknowledge(watch: bytes, names: Sequence[Name]) -> bytes:
    """Close alerts in a battery's saved watch, which begins with them. A condition stays closed while it holds."""
    if not watch:
        return watch
    alerts = np.frombuffer(watch, ALERT, STORED).copy()
    for kind in map(NAMES.index, names):
        if kind < EVENTS:
            alerts[kind] = 0
        elif kind < STORED:
            alerts["acknowledged"][kind] = alerts["count"][kind] > 0
    return alerts.tobytes() + watch[ALERT_BYTES:]


def rewound(present: bytes, earlier: bytes) -> bytes:
    """The watch from which to run samples again. Events stay as they are now, or they would count twice."""
    event_bytes = EVENTS * ALERT.itemsize
    return present[:event_bytes] + earlier[event_bytes:]


def acknowledged(watch: bytes) -> list[Name]:
    """The conditions that hold, but were acknowledged."""
    return [NAMES[kind] for kind in np.flatnonzero(np.frombuffer(watch, ALERT, STORED)["acknowledged"])]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
