"""Score a bundle on labelled cells with the monitor that serves it: whole and partial lives, and pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from cellgauge.bundle.bundle import Bundle
from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.data.log import Log
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.classes import soh_classes
from cellgauge.serving.gauge.monitor import Monitor
from cellgauge.training.scoring.metrics import rmse_points, soc_figures, soh_figures
from cellgauge.training.scoring.pieces import (
    CHARGE,
    FROM_FULL,
    MID_DISCHARGE,
    SHORTEST,
    Piece,
    draw_joins,
    draw_partial_life,
    draw_pieces,
    labelled_phases,
)

SETTLE_S = 300.0
"""After joining a discharge, SOC is scored from this time on."""

_SOH_COLUMNS = ["soh", "soh_low", "soh_high", "soh_class"]
_SOC_COLUMNS = ["time_s", "soc", "soc_std"]
_NO_ESTIMATES = pd.DataFrame(columns=_SOH_COLUMNS + _SOC_COLUMNS, dtype=float)
_REGRESSORS: tuple[Literal["elm", "plelm"], ...] = ("elm", "plelm")
_KIND_KEYS = {FROM_FULL: "from_full", MID_DISCHARGE: "mid_discharge", CHARGE: "charge"}


@dataclass(frozen=True, eq=False)
class LifeScore:
    """A cell's life as one log, through one monitor. Both tables hold estimates beside the truth.

    Attributes
    ----------
    starts
        SOH as each labelled discharge begins. In a log without discharges, the charges stand for them.
    discharges
        SOC at each sample of those discharges where it is known.
    """

    starts: pd.DataFrame
    discharges: pd.DataFrame


@dataclass(frozen=True, eq=False)
class CellScore:
    """All that was measured on one cell.

    Attributes
    ----------
    seen
        Whether the bundle was trained on a cell with the same data or the same name.
    pieces
        SOH at the end of each piece. `elm` and `plelm` are the SOH with that model served, and `mean` is the prior.
    joins
        SOC at each settled sample of the discharges that were joined under load.
    partial
        The life once more, with only the middle of each cycle: no full charge and no full discharge.
    """

    cell: str
    seen: bool
    life: LifeScore
    pieces: pd.DataFrame
    joins: pd.DataFrame
    partial: LifeScore

    def figures(self) -> dict[str, float]:
        """The figures of `Evaluation.summary`, for this cell alone."""
        return pooled_figures([self])


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A bundle's scores on labelled cells. Cells that it was trained on are kept apart from the others."""

    bundle_id: str
    cells: tuple[CellScore, ...]

    def __repr__(self) -> str:
        return f"<Evaluation of {self.bundle_id}: {len(self.unseen)} unseen and {len(self.seen)} seen cells>"

    @property
    def unseen(self) -> list[CellScore]:
        """The cells that are new to the bundle."""
        return [score for score in self.cells if not score.seen]

    @property
    def seen(self) -> list[CellScore]:
        """The cells that the bundle was trained on."""
        return [score for score in self.cells if score.seen]

    def summary(self) -> dict[str, float]:
        """The figures over the unseen cells together. Two bundles get the same pieces of the same cells.

        A key is a test and a measure, as in ``piece_soh_rmse``. The tests are ``life_soh`` and ``life_soc`` on whole
        lives, ``partial_soh`` and ``partial_soc`` on lives without a full charge or discharge, ``piece_soh`` on pieces
        with no history, and ``join_soc`` on discharges that are joined under load.
        ``rmse``, ``mae`` and ``width`` are in percentage points; ``outside``, ``coverage`` and ``class_accuracy`` are
        in percent. A figure is NaN if the cells offer nothing to measure it on.

        Raises
        ------
        CellgaugeError
            If the bundle was trained on every cell.
        """
        if not self.unseen:
            raise CellgaugeError(f"Bundle {self.bundle_id} was trained on all these cells. Evaluate it on others.")
        return pooled_figures(self.unseen)

    def to_dict(self) -> dict[str, Any]:
        """The figures of the unseen cells, of the seen ones and of each, for JSON. What is missing is None."""
        return {
            "bundle_id": self.bundle_id,
            "unseen": _without_nan(pooled_figures(self.unseen)) if self.unseen else None,
            "seen": _without_nan(pooled_figures(self.seen)) if self.seen else None,
            "cells": {score.cell: {"seen": score.seen} | _without_nan(score.figures()) for score in self.cells},
        }


def evaluate_cells(bundle: Bundle, cells: Sequence[LabelledCell]) -> Evaluation:
    """Score a bundle with learned SOH on each cell."""
    manifest = bundle.manifest
    rivals = {
        name: replace(bundle, manifest=replace(manifest, regressor=name))
        for name in _REGRESSORS
        if name in bundle.graphs and name != manifest.regressor
    }
    scores = []
    for cell in cells:
        pieces = draw_pieces(cell, manifest.rated_capacity_ah)
        table = _score_pieces(bundle, cell, pieces)
        table["mean"], table[manifest.regressor] = manifest.health.prior_soh, table.soh
        for name, rival in rivals.items():
            table[name] = _score_pieces(rival, cell, pieces).soh
        seen = cell.name in manifest.data_sha256 or cell.sha256 in manifest.data_sha256.values()
        whole, partial = score_life(bundle, cell), score_life(bundle, cell, partial=True)
        scores.append(CellScore(cell.name, seen, whole, table, _score_joins(bundle, cell), partial))
    return Evaluation(bundle.id, tuple(scores))


def pooled_figures(scores: Sequence[CellScore]) -> dict[str, float]:
    """The figures of `Evaluation.summary`, over these cells together."""
    pieces = pd.concat([score.pieces for score in scores])
    tests = {
        "life_soh": soh_figures(pd.concat([score.life.starts for score in scores])),
        "life_soc": soc_figures(pd.concat([score.life.discharges for score in scores])),
        "piece_soh": soh_figures(pieces),
        "join_soc": soc_figures(pd.concat([score.joins for score in scores])),
        "partial_soh": soh_figures(pd.concat([score.partial.starts for score in scores])),
        "partial_soc": soc_figures(pd.concat([score.partial.discharges for score in scores])),
    }
    for kind, key in _KIND_KEYS.items():
        rows = pieces[pieces.kind == kind]
        tests["piece_soh"][f"rmse_{key}"] = rmse_points(rows.soh - rows.true_soh)
    return {f"{test}_{name}": value for test, figures in tests.items() for name, value in figures.items()}


def score_life(bundle: Bundle, cell: LabelledCell, partial: bool = False) -> LifeScore:
    """Run a cell's whole log from a fresh monitor, or if `partial` only the middle of each cycle."""
    kept = draw_partial_life(cell) if partial else np.ones(len(cell.soc), bool)
    if partial:
        estimates = Monitor(bundle).run(_with_gaps(cell, kept, bundle)) if kept.any() else _NO_ESTIMATES
        places = np.cumsum(kept) - 1
    else:
        estimates, places = Monitor(bundle).run(cell.log), cell.screened.rows
    phases = labelled_phases(cell, cell.scored_kind, SHORTEST * bundle.manifest.rated_capacity_ah)
    spans = [span for phase in phases if len(span := phase.start + np.flatnonzero(kept[phase.rows]))]
    starts, rows = np.array([span[0] for span in spans], int), np.concatenate([np.empty(0, int), *spans])
    return LifeScore(
        _beside_true_soh(estimates.iloc[places[starts]], bundle, cell, starts),
        _beside_true_soc(estimates[_SOC_COLUMNS].iloc[places[rows]], cell, rows),
    )


def _with_gaps(cell: LabelledCell, kept: np.ndarray, bundle: Bundle) -> Log:
    """The kept samples. However little was cut between two of them, the monitor takes it for a gap."""
    log, cut = cell.screened.log[kept], np.diff(np.flatnonzero(kept), prepend=-1) > 1
    return replace(log, time_s=log.time_s + bundle.manifest.sample_limits.gap_s * np.cumsum(cut))


def _score_pieces(bundle: Bundle, cell: LabelledCell, pieces: Sequence[Piece]) -> pd.DataFrame:
    ends = [Monitor(bundle).run(_cut_log(cell, piece.rows)).iloc[-1].to_dict() for piece in pieces]
    last_rows = np.array([piece.rows.stop - 1 for piece in pieces], int)
    table = _beside_true_soh(pd.DataFrame(ends, columns=_SOH_COLUMNS, dtype=float), bundle, cell, last_rows)
    return table.assign(kind=[piece.kind for piece in pieces], length=[piece.length for piece in pieces])


def _score_joins(bundle: Bundle, cell: LabelledCell) -> pd.DataFrame:
    tables = [pd.DataFrame(columns=["soc", "soc_std", "true_soc"], dtype=float)]
    for rows in draw_joins(cell, bundle.manifest.rated_capacity_ah):
        log = cell.screened.log[rows]
        table = Monitor(bundle).run(log).assign(true_soc=cell.soc[rows])
        tables.append(table.loc[log.time_s >= log.time_s[0] + SETTLE_S, tables[0].columns].dropna())
    return pd.concat(tables, ignore_index=True)


def _cut_log(cell: LabelledCell, rows: slice) -> Log:
    """The log as it was recorded between two accepted samples, with its faults."""
    accepted = cell.screened.rows[rows]
    return cell.log[accepted[0] : accepted[-1] + 1]


def _beside_true_soh(estimates: pd.DataFrame, bundle: Bundle, cell: LabelledCell, rows: np.ndarray) -> pd.DataFrame:
    truth = cell.soh[rows]
    table = estimates[_SOH_COLUMNS].reset_index(drop=True)
    return table.assign(
        cycle=cell.cycle[rows], true_soh=truth, true_class=soh_classes(truth, bundle.manifest.class_edges)
    )


def _beside_true_soc(estimates: pd.DataFrame, cell: LabelledCell, rows: np.ndarray) -> pd.DataFrame:
    table = estimates.assign(cycle=cell.cycle[rows], true_soc=cell.soc[rows], true_soh=cell.soh[rows])
    return table.dropna(subset="true_soc").reset_index(drop=True)


def _without_nan(figures: dict[str, float]) -> dict[str, Any]:
    return {name: None if np.isnan(value) else value for name, value in figures.items()}
