"""What `manifest.json` holds."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from cellgauge.cell.electrodes import BMS_WEAR, CELL_WEAR, Wear
from cellgauge.data.screening import SampleLimits
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.estimators.soh.counting import Knee
from cellgauge.estimators.soh.ranges import Ranges
from cellgauge.estimators.soh.tracker import HealthSpec
from cellgauge.features.windows import WindowSpec

FORMAT_VERSION = 2
DEFAULT_CLASS_EDGES = (0.95, 0.90, 0.85, 0.80)


@dataclass(frozen=True)
class Manifest:
    """A bundle's constants, and where they came from.

    Attributes
    ----------
    power
        The operating limits and the horizon that the power limits respect.
    class_edges
        The SOH at which each class ends, falling.
    windows, regressor
        How features are made, and which graph estimates SOH from them. Both are None without learned SOH.
    knee
        Where capacity is counted to. None if the training discharges never came near empty.
    data_sha256
        The hash of each cell or log that the bundle was fitted on.
    characterised_ranges
        The conditions of the characterisation that training started from, if it did.
    soc_reference
        ``bms`` if SOC and capacity are on the scale of the vehicles' own BMS, and None if they were measured.
    ocv_fit_std
        A further error of each OCV fit, in SOH, if the fitted logs showed one.
    """

    rated_capacity_ah: float
    sample_limits: SampleLimits
    ranges: Ranges
    power: PowerLimits
    class_edges: tuple[float, ...] = DEFAULT_CLASS_EDGES
    health: HealthSpec = field(default_factory=HealthSpec)
    windows: WindowSpec | None = None
    knee: Knee | None = None
    regressor: Literal["plelm", "elm"] | None = None
    data_sha256: dict[str, str] = field(default_factory=dict)
    mlflow_run: str | None = None
    characterised_ranges: Ranges | None = None
    soc_reference: Literal["bms"] | None = None
    ocv_fit_std: float | None = None

    def __post_init__(self) -> None:
        if not (self.rated_capacity_ah > 0 and self.sample_limits.gap_s > 0 and self.health.prior_std > 0):
            raise ValueError("rated_capacity_ah, gap_s and prior_std must be positive")
        if any(higher <= lower for higher, lower in pairwise(self.class_edges)):
            raise ValueError("class_edges must fall")
        if (self.windows is None) != (self.regressor is None):
            raise ValueError("windows and regressor go together")

    @property
    def wear(self) -> Wear:
        """How the OCV is taken to change as capacity is lost."""
        return BMS_WEAR if self.soc_reference == "bms" else CELL_WEAR
