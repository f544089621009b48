"""Whether a table holds one battery or several, where its header does not settle that."""

import re

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.logs import evidence
from cellgauge.data.logs.arranging import clock
from cellgauge.data.logs.clocks import usual_step
from cellgauge.data.logs.decoding import Rows
from cellgauge.data.tables.table import Table

MOST_TURNS, JUDGED_ROWS, FEWEST_ROUNDS = 32, 640, 4
"""Up to this many batteries are sought, in this many rows, if each has this many of them."""
REGULAR_SHARE = 0.6
"""IDs take turns if this share of the rows recur after the same number of rows."""
MIXED_SHARE, WHOLE_SPAN = 0.2, 0.8
"""Or if the ID changes at this share of the rows, and most IDs are seen throughout this share of the table."""
FEWEST_LEVELS = 5
"""A column with this many values that follows the voltage is a reading."""
MOST_NUMBERED = 10
PAUSE_STEPS, OTHER_VOLTAGE = 10, 0.02
"""Another battery starts after a pause of this many steps, or at a voltage that differs by this share."""
ZIGZAG = 0.4
"""Rows alternate if those a round apart differ by less than this share of what neighbours do."""
LOOSE_SHARE = 0.4
"""This share of the rows is enough if a column alternates with them. A bus drops some answers."""
FEW_TURNS, ALIKE_VOLTAGE = 4, 0.1
"""A longer round is a sparsely sampled cycle, unless its voltages lie within this share of each other."""
UNEVEN = 5
"""Batteries are polled in rounds if the pause after one is this many times the step within it."""
_STEP_LABEL = re.compile("step|stat|mode|phase", re.IGNORECASE)


def names_batteries(rows: Rows, numbers: Floats) -> bool:
    """Whether a column that changes holds IDs, rather than a reading such as a percentage.

    `numbers` has the value of each of the rows' distinct cells, or NaN for text.
    """
    ids = rows.values["cell"].astype(np.intp)
    value, voltage = numbers[ids], rows.values.get("voltage", np.zeros(len(ids)))
    changes = np.flatnonzero(np.diff(ids))
    order = np.argsort(ids, kind="stable")
    recurrences = np.diff(order)[np.diff(ids[order]) == 0]
    if np.bincount(recurrences, minlength=3)[2:].max() > REGULAR_SHARE * len(ids):
        return True
    usable = np.isfinite(value + voltage)
    if len(numbers) >= FEWEST_LEVELS and usable.any():
        centred = (x[usable] - x[usable].mean() for x in (value, voltage))
        if evidence.correlation(*centred) > evidence.CLEAR_CORRELATION:
            return False
    if len(changes) > MIXED_SHARE * len(ids):
        spans = [own[-1] - own[0] for own in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1)]
        if np.median(spans) > WHOLE_SPAN * len(ids):
            return True
    if len(numbers) < MOST_NUMBERED and value[0] in (0, 1) and np.all(np.diff(value)[changes] == 1):
        return True
    time = clock(rows.values)
    step = np.diff(time)[changes]
    broken = (step < 0) | (step > PAUSE_STEPS * usual_step(time))
    broken |= np.abs(np.diff(voltage)[changes]) > OTHER_VOLTAGE * evidence.level(voltage)
    return bool(broken.mean() > REGULAR_SHARE)


def alternation(head: dict[str, Floats], table: Table, taken: set[int]) -> str | None:
    """What to say if the rows of a table without an ID column look like several batteries' in turn."""
    if "voltage" not in head:
        return None
    time, current, voltage = (x[:JUDGED_ROWS] for x in (clock(head), head["current"], head["voltage"]))
    turns = np.arange(2, min(MOST_TURNS, len(time) // FEWEST_ROUNDS) + 1)
    zigzag, uneven = _period(voltage, turns), _period(np.diff(time), turns)
    if uneven and not (steps := np.diff(time)[:uneven]).max() > UNEVEN * steps.min():
        uneven = 0
    likely = zigzag or uneven or _period(voltage, turns, loosely=True)
    if likely and (found := _column_in_turn(table, taken, likely)):
        label, batteries = found
        return (
            f"the rows seem to be of {batteries} batteries in turn, as column {label!r} is. "
            f"To read them apart, give --column 'cell={label}'."
        )
    alike = zigzag <= FEW_TURNS or np.ptp(voltage[:zigzag]) < ALIKE_VOLTAGE * evidence.level(voltage)
    if zigzag and alike and (uneven == zigzag or not _period(current, turns)):
        return (
            f"the voltage alternates as if the rows were of {zigzag} batteries in turn. "
            "If so, add a column that names each, and give --column cell=NAME."
        )
    return None


def _period(values: Floats, turns: np.ndarray, *, loosely: bool = False) -> int:
    """The fewest rows after which values recur, although they change at nearly every row, or else 0."""
    usual = evidence.level(np.diff(values))
    if not usual > 0 or not len(turns):
        return 0
    later = np.arange(turns[-1], len(values))
    apart = np.nan_to_num(np.abs(values[later] - values[later - turns[:, None]]), nan=np.inf)
    near = apart < ZIGZAG * usual
    if loosely:  # a rest recurs too, and could alone make up the share
        near &= np.abs(values[later] - values[later - 1]) >= ZIGZAG * usual
    recurs = np.mean(near, axis=1) > (LOOSE_SHARE if loosely else evidence.CLEAR_CORRELATION)
    return int(turns[recurs.argmax()]) if recurs.any() else 0


def _column_in_turn(table: Table, taken: set[int], turns: int) -> tuple[str, int] | None:
    """A column whose values take turns, up to this many, and how many they are."""
    labels = {n: label for n, label in enumerate(table.header) if label and not _STEP_LABEL.search(label)}
    columns = [n for n, label in labels.items() if n not in taken and table.header.count(label) == 1]
    batch = next(table.batches([], columns), None) if columns else None
    for column, texts in batch.texts.items() if batch else ():
        ids = np.array(texts[:JUDGED_ROWS].to_pylist(), object)
        count = len(set(ids))
        if 1 < count <= min(turns, len(ids) - 1):
            changes, recurs = np.mean(ids[1:] != ids[:-1]), np.mean(ids[count:] == ids[:-count])
            if min(changes, recurs) > REGULAR_SHARE:
                return labels[column], count
    return None
