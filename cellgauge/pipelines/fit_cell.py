"""The characterisation job: fit one cell's circuit and thermal model, and save them as a bundle."""

import hashlib
import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean, pstdev
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from cellgauge.bundle.bundle import Bundle, check_destination
from cellgauge.bundle.manifest import Manifest
from cellgauge.data.log import Log
from cellgauge.data.ocv_table import read_ocv_table
from cellgauge.data.options import OptionsSource, read_options
from cellgauge.data.read import logs_by_cell, open_log, read_log
from cellgauge.data.screening import screen_log
from cellgauge.data.tables.opening import TableSource
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.power.limits import PowerLimits, check_limits
from cellgauge.estimators.power.observed import SHORTEST_HOLD_S
from cellgauge.estimators.soh.belief import Z_90
from cellgauge.estimators.soh.ranges import Ranges
from cellgauge.estimators.soh.tracker import HealthSpec
from cellgauge.pipelines.files.outputs import check_result_file, whole_file
from cellgauge.training.circuit import cell_fit
from cellgauge.training.circuit.given_ocv import model_ocv_v
from cellgauge.training.circuit.ranking import Ranking, rank_structures
from cellgauge.training.circuit.self_check import with_true_interval
from cellgauge.training.circuit.structures import all_structures, named_structure
from cellgauge.training.circuit.telemetry import LEAST_SOH, MOST_SOH

if TYPE_CHECKING:
    import pandas as pd

BEST = "best"
"""In place of a structure's name: rank them all on left-out data, and fit the first."""

FLEET_SOH_STD = 0.08
"""How far the SOH of another battery of the type may lie from those that were fitted."""

PathLike = str | os.PathLike[str]
LogSource: TypeAlias = "Log | pd.DataFrame | PathLike"


@dataclass(frozen=True, eq=False)
class Characterisation:
    """A bundle, how well its cell matches the logs, and the ranking that chose its structure if one did."""

    bundle: Bundle
    fit: cell_fit.CellFit
    ranking: Ranking | None


def fit_cell(
    logs: "Sequence[LogSource] | LogSource",
    capacity_ah: float | None = None,
    *,
    rated_capacity_ah: float | None = None,
    ocv_table: "TableSource | None" = None,
    structure: str = "full",
    ocv: str = "table",
    power: Mapping[str, float] | None = None,
    gap_s: float | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    options: OptionsSource = None,
) -> Bundle:
    """Fit a circuit and a thermal model to lab runs or to telemetry. The bundle has no learned SOH.

    Parameters
    ----------
    logs
        Slow runs, pulse tests or drive cycles of one cell type, at any temperatures, as paths, DataFrames or `Log`s.
        Without `ocv_table`, each starts full or by charging from empty. Or telemetry: a log or an ID for each vehicle.
    capacity_ah
        SOC's denominator: SOC is 1 at full, and 0 once this much has been drawn. Leave it out for telemetry.
    rated_capacity_ah
        The capacity at SOH 1, which is otherwise `capacity_ah`. Given alone, the logs are telemetry with the BMS's
        SOC, from which each one's present capacity is measured.
    ocv_table
        A file or a DataFrame of SOC and OCV, in place of slow runs. The logs may then start at any SOC.
    structure
        ``full``, a simpler circuit such as ``rint``, ``randles``, ``2rc`` or ``1rc-hysteresis``, or ``best`` for the
        one with the least voltage error on left-out data.
    ocv
        ``table``, ``polynomial`` or ``spline``. None of them can fall as SOC rises.
    power
        Operating limits, such as ``{"min_voltage_v": 2.5, "max_discharge_a": 20}``. The keys are those of `train`'s
        ``[power]`` table. Those left out come from the logs.
    gap_s
        The longest step between samples that is integrated. By default it is set from the logs' sampling.
    out
        Where to save the bundle. `Bundle.save` can do that later.
    plot
        A PNG file for the fit against the measurements.
    options
        How to read the files: `ReadOptions`, or a TOML file of them.
    """
    single = isinstance(logs, str | os.PathLike | Log) or hasattr(logs, "columns")
    sources = [logs] if single else list(logs)  # type: ignore[arg-type]
    destinations = Path(out) if out else None, Path(plot) if plot else None
    return characterise(
        sources,
        capacity_ah,
        power or {},
        gap_s,
        *destinations,
        options=options,
        structure=structure,
        ocv=ocv,
        rated_capacity_ah=rated_capacity_ah,
        ocv_table=ocv_table,
    ).bundle


def characterise(
    sources: Sequence[LogSource],
    capacity_ah: float | None,
    power: Mapping[str, float | None],
    gap_s: float | None,
    out: Path | None,
    plot: Path | None,
    progress: Callable[[str], None] = lambda step: None,
    options: OptionsSource = None,
    structure: str = "full",
    ocv: str = "table",
    rated_capacity_ah: float | None = None,
    ocv_table: "TableSource | None" = None,
) -> Characterisation:
    """`fit_cell`, with progress and the fit itself. Options and destinations are checked before the work."""
    chosen = check_limits(dict(power))
    given_ah, rated_ah = _capacities_ah(capacity_ah, rated_capacity_ah)
    candidates = all_structures(ocv) if structure == BEST else {structure: named_structure(structure, ocv)}
    if gap_s is not None and not 0 < gap_s < float("inf"):
        raise CellgaugeError(f"The gap limit is {gap_s:g}. Give a positive number of seconds.")
    if out:
        check_destination(out)
    if plot:
        _check_plot(plot, out, [Path(path) for path in (*sources, ocv_table) if isinstance(path, str | os.PathLike)])
    ocv_v = None if ocv_table is None else model_ocv_v(read_ocv_table(ocv_table, read_options(options)))
    basis = cell_fit.SocBasis(bms=capacity_ah is None, ocv_v=ocv_v)
    if basis.bms:
        # The gauge takes the polarisation at half charge, so whatever changes with SOC has to be in the OCV.
        candidates = {name: replace(candidate, by_soc=False) for name, candidate in candidates.items()}
    progress("Reading the logs")
    read = [(source, log) for source in sources for log in _read(source, options, several=basis.bms)]
    logs = _named_apart([log for _, log in read])
    ranking = rank_structures(logs, given_ah, candidates, gap_s, progress, basis) if structure == BEST else None
    progress(f"Fitting the cell to {sum(map(len, logs)):,} samples")
    fit = cell_fit.fit_cell(logs, given_ah, candidates[ranking.scores[0].name if ranking else structure], gap_s, basis)
    accepted = [screen_log(log, fit.limits).log for log in logs]
    manifest = Manifest(
        rated_capacity_ah=rated_ah,
        sample_limits=fit.limits,
        ranges=Ranges.from_logs(accepted),
        power=PowerLimits.from_logs(list(map(_awake, accepted)) if basis.bms else accepted, given_ah, **chosen),
        health=HealthSpec() if rated_capacity_ah is None else _measured_prior(fit, rated_ah),
        soc_reference="bms" if basis.bms else None,
        data_sha256={log.name: _sha256(source, log) for (source, _), log in zip(read, logs, strict=True)},
    )
    bundle = Bundle(manifest, (fit.model,))
    if basis.bms:
        progress("Trying the gauge on the logs")
        bundle = with_true_interval(bundle, logs, [log.capacity_ah for log in fit.logs])
    if out:
        bundle.save(out)
    if plot:
        progress("Plotting")
        _save_plot(fit, plot)
    return Characterisation(bundle, fit, ranking)


def _read(source: LogSource, options: OptionsSource, several: bool) -> list[Log]:
    """A source's log or, with `several`, a log for each ID in it."""
    if not several or isinstance(source, Log):
        return [read_log(source, options=options)]
    reader = open_log(source, options=options)
    logs = list(logs_by_cell(reader.chunks()).values())
    return logs if len(logs) > 1 or reader.options.cell else [replace(logs[0], name=reader.name)]


def _capacities_ah(capacity_ah: float | None, rated_capacity_ah: float | None) -> tuple[float, float]:
    """The capacity that the fit is given and the rated one. Each stands in for the other."""
    given = [float(value) for value in (capacity_ah, rated_capacity_ah) if value is not None]
    if not given:
        raise CellgaugeError(
            "No capacity was given. Give --capacity for lab runs, or --rated-capacity for telemetry with the BMS's SOC."
        )
    if rated_capacity_ah is not None and not 0 < rated_capacity_ah < math.inf:
        raise CellgaugeError(f"The rated capacity is {rated_capacity_ah:g}. Give a positive number of Ah, such as 150.")
    if len(given) > 1 and not LEAST_SOH <= given[0] / given[1] <= MOST_SOH:
        raise CellgaugeError(
            f"A capacity of {given[0]:g} Ah is impossible for a battery rated {given[1]:g} Ah. Give both in Ah."
        )
    return given[0], given[-1]


def _awake(log: Log) -> Log:
    """A log without its long steps. Two like readings either side of a sleep are not a constant-voltage hold."""
    return replace(log, time_s=np.cumsum(np.diff(log.time_s, prepend=log.time_s[0]).clip(0, SHORTEST_HOLD_S / 2)))


def _measured_prior(fit: cell_fit.CellFit, rated_capacity_ah: float) -> HealthSpec:
    """A battery of unknown age is like those that were fitted, give or take what a fleet's differ by, or new."""
    sohs = [log.capacity_ah / rated_capacity_ah for log in fit.logs]
    std = max(math.hypot(pstdev(sohs), FLEET_SOH_STD), (1 - fmean(sohs)) / Z_90)
    return HealthSpec(prior_soh=fmean(sohs), prior_std=std)


def plot_beside(bundle: Path) -> Path:
    """The plot's default place: ``nmc.bundle`` gives ``nmc.bundle.png``."""
    folder = bundle.resolve() if bundle.name in ("", "..") else bundle
    return folder.parent / f"{folder.name}.png"


def _check_plot(plot: Path, out: Path | None, inputs: Sequence[Path]) -> None:
    if plot.suffix.lower() != ".png":
        raise CellgaugeError(f"The plot {plot} is a PNG image. Give --plot a name that ends in .png.")
    if out and (plot.resolve().is_relative_to(out.resolve()) or out.resolve().is_relative_to(plot.resolve())):
        raise CellgaugeError(f"The plot {plot} cannot share a place with the bundle {out}. Give --plot another path.")
    check_result_file(plot, inputs, "--plot")


def _named_apart(logs: Sequence[Log]) -> list[Log]:
    """Number the logs that share a name, as all DataFrames do."""
    counts = Counter(log.name for log in logs)
    return [
        replace(log, name=f"{log.name} ({place})") if counts[log.name] > 1 else log for place, log in enumerate(logs, 1)
    ]


def _sha256(source: LogSource, log: Log) -> str:
    """The hash of a file's bytes, or of the numbers of a log that came from memory."""
    if isinstance(source, str | os.PathLike):
        with Path(source).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return hashlib.sha256(b"".join(column.tobytes() for column in log.columns().values())).hexdigest()


def _save_plot(fit: cell_fit.CellFit, path: Path) -> None:
    from cellgauge.plots.fit import plot_fit  # Matplotlib is slow to import

    with whole_file(path, "--plot") as partial:
        plot_fit(fit).savefig(partial, format="png")
