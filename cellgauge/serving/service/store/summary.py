"""The fleet's figures, from the database's counts of batteries that are alike."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from cellgauge.data.screening import FLAG_NAMES
from cellgauge.serving.service.alerts.records import NAMES

BINS_PER_UNIT = 100


def summed_up(rows: Sequence[Any]) -> tuple[int, dict[str, Any]]:
    """The count, and the fields of `replies.Summary`. A row without a bin of SOH is of unmeasured batteries."""
    bins, classes, types = Counter[int](), Counter[int](), Counter[str]()
    flags, alerts = Counter(dict.fromkeys(FLAG_NAMES, 0)), Counter[str](dict.fromkeys(NAMES, 0))
    measured = [row for row in rows if row.soh_bin is not None]
    for row in measured:
        bins[int(row.soh_bin)] += row.batteries
        classes[row.soh_class] += row.batteries
    for row in rows:
        types[row.type] += row.batteries
        alerts["silent"] += row.batteries if row.silent else 0
        for counts, names in ((flags, row.flags), (alerts, row.alerts)):
            counts.update(dict.fromkeys(filter(None, names.split("|")), row.batteries))
    edges = range(min(bins), max(bins) + 2) if bins else range(0)
    return types.total(), {
        "flagged": sum(row.batteries for row in rows if row.flags),
        "flags": flags,
        "soh_mean": sum(row.total for row in measured) / bins.total() if measured else None,
        "soh_min": min((row.lowest for row in measured), default=None),
        "classes": {str(soh_class): count for soh_class, count in sorted(classes.items())},
        "soh_histogram": {"edges": [edge / BINS_PER_UNIT for edge in edges], "counts": [bins[k] for k in edges[:-1]]},
        "unmeasured": types.total() - bins.total(),
        "alerted": sum(row.batteries for row in rows if row.alerts or row.silent),
        "alerts": alerts,
        "types": {name: count for name, count in sorted(types.items()) if name},
    }
