"""The forecast job: capacities in, each cell's end of life out."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cellgauge.analysis.forecast import CellForecast, forecast_cell
from cellgauge.analysis.forecast_curves import METHODS
from cellgauge.analysis.forecast_source import Source, read_capacities
from cellgauge.data.datasets.cycles import Capacities
from cellgauge.data.options import OptionsSource
from cellgauge.errors import CellgaugeError, notice
from cellgauge.pipelines.files.outputs import check_plot_file, whole_file

EARLY_READINGS = 5
MOST_PANELS = 24


@dataclass(frozen=True)
class Forecast:
    """What `forecast` returns.

    Attributes
    ----------
    method, end_of_life_soh, rated_capacity_ah
        As asked for. Without a rated capacity, each cell's early capacity was its reference.
    cells
        Each cell's `CellForecast`, by name.
    """

    method: str
    end_of_life_soh: float
    rated_capacity_ah: float | None
    cells: Mapping[str, CellForecast]

    def to_dict(self) -> dict[str, object]:
        """What ``--json`` prints."""
        return {**vars(self), "cells": [{"cell": name, **cell.to_dict()} for name, cell in self.cells.items()]}


def forecast(
    source: Source,
    rated_capacity_ah: float | None = None,
    *,
    cell: str | None = None,
    method: str = "knee",
    end_of_life_soh: float = 0.8,
    plot: str | os.PathLike[str] | None = None,
    options: OptionsSource = None,
) -> Forecast:
    """Forecast the cycle at which each cell reaches its end of life, with a 90% interval.

    Parameters
    ----------
    source
        A capacity table (``cell,cycle,capacity_ah``, the first optional) or a log, as a file or a DataFrame, or a
        dataset folder. A log's capacities are measured from its full discharges.
    rated_capacity_ah
        The capacity at which SOH is 1. By default it is the median of each cell's first five readings.
    cell
        One cell's name. By default, all.
    method
        ``knee`` can bend, ``line`` is straight, and ``nejad`` is a curve that flattens.
    end_of_life_soh
        The SOH at which life ends.
    plot
        A PNG, SVG or PDF file for the readings and the forecasts.
    options
        How to read the files: `ReadOptions`, or a TOML file of them.

    Returns
    -------
    Forecast
        A cell whose data cannot support a forecast is no error: its `status` and `reason` say why.
    """
    _check_options(rated_capacity_ah, method, end_of_life_soh)
    if plot:
        check_plot_file(Path(plot), [Path(source)] if isinstance(source, str | os.PathLike) else [])
    capacities = read_capacities(source, cell, options)
    if rated_capacity_ah is None:
        notice(
            f"No rated capacity was given, so SOH is relative to the median of each cell's first {EARLY_READINGS} "
            "capacities. Give the rated capacity unless the cells were new then."
        )
    else:
        _check_rated(capacities, rated_capacity_ah)
    cells = {
        name: forecast_cell(*readings, float(rated_capacity_ah or _early_ah(readings)), method, end_of_life_soh)
        for name, readings in capacities.items()
    }
    result = Forecast(method, end_of_life_soh, rated_capacity_ah, cells)
    if plot:
        _save_plot(result, capacities, Path(plot))
    return result


def _early_ah(readings: Capacities) -> float:
    return float(np.median(readings.capacity_ah[:EARLY_READINGS]))


def _check_options(rated_capacity_ah: float | None, method: str, end_of_life_soh: float) -> None:
    if rated_capacity_ah is not None and not 0 < rated_capacity_ah < math.inf:
        raise CellgaugeError(f"The rated capacity is {rated_capacity_ah:g}. Give a positive number of Ah, such as 2.5.")
    if method not in METHODS:
        raise CellgaugeError(f"There is no method {method}. Choose from: {', '.join(METHODS)}.")
    if not 0 < end_of_life_soh < 1:
        raise CellgaugeError(f"The end of life is {end_of_life_soh:g}. Give an SOH between 0 and 1, such as 0.8.")


def _check_rated(capacities: Mapping[str, Capacities], rated_capacity_ah: float) -> None:
    largest_ah = max(map(_early_ah, capacities.values()))
    if not 0.2 <= largest_ah / rated_capacity_ah <= 2:
        raise CellgaugeError(
            f"The rated capacity is {rated_capacity_ah:g} Ah, but the readings start at about {largest_ah:.4g} Ah. "
            "Give one cell's rated capacity, and check that both are in Ah, not mAh."
        )


def _save_plot(result: Forecast, capacities: Mapping[str, Capacities], path: Path) -> None:
    from cellgauge.plots.forecast import plot_forecasts  # Matplotlib is slow to import

    if len(result.cells) > MOST_PANELS:
        notice(f"{path} shows the first {MOST_PANELS} of {len(result.cells)} cells. Plot another with --cell.")
    figure = plot_forecasts(dict(list(result.cells.items())[:MOST_PANELS]), capacities, result.end_of_life_soh)
    with whole_file(path, "--plot") as partial:
        figure.savefig(partial, format=path.suffix[1:].lower())
