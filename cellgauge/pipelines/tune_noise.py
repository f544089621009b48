"""The job that tunes a filter's noise to some logs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cellgauge.bundle.bundle import Bundle, load
from cellgauge.data.log import Log
from cellgauge.data.options import OptionsSource
from cellgauge.data.read import read_log
from cellgauge.data.screening import screen_log
from cellgauge.errors import CellgaugeError, notice
from cellgauge.estimators.soc.filters.noise import FilterNoise
from cellgauge.pipelines.files.outputs import check_result_file, whole_file
from cellgauge.training.circuit.noise_tuning import tune

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]


def tune_noise(
    bundle: Bundle | PathLike,
    logs: "Sequence[Log | pd.DataFrame | PathLike] | Log | pd.DataFrame | PathLike",
    *,
    out: PathLike | None = None,
    options: OptionsSource = None,
) -> FilterNoise:
    """Find the noise that makes some logs most likely, for ``Monitor(bundle, filter="ekf", noise=...)``.

    Parameters
    ----------
    logs
        Logs of a cell like the bundle's healthiest, sampled as it will be in use. No true SOC is needed.
    out
        A JSON file to write.
    """
    bundle = bundle if isinstance(bundle, Bundle) else load(bundle)
    sources = list(logs) if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    if out is not None:
        if Path(out).suffix.lower() != ".json":
            raise CellgaugeError(f"The noise is written as JSON. Give --out a file that ends in .json, not {out}.")
        check_result_file(Path(out), [Path(log) for log in sources if isinstance(log, str | os.PathLike)], "--out")
    screened = [screen_log(read_log(log, options=options), bundle.manifest.sample_limits) for log in sources]
    tuning = tune(bundle.circuits[0], screened)
    if not tuning.converged:
        notice(f"The noise was still changing after {len(tuning.log_likelihoods)} rounds. The last round's is given.")
    if out is not None:
        with whole_file(Path(out), "--out") as partial:
            partial.write_text(tuning.noise.to_json())
    return tuning.noise
