"""From labelled cells to a bundle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cellgauge.bundle.bundle import Bundle
from cellgauge.bundle.manifest import Manifest
from cellgauge.data.datasets.dataset import LabelledCell
from cellgauge.data.screening import SampleLimits
from cellgauge.estimators.power.limits import PowerLimits
from cellgauge.estimators.soh.ranges import Ranges
from cellgauge.training.circuit.classes import ClassSummary, fit_class_circuits
from cellgauge.training.parallel import Mapper
from cellgauge.training.settings import Settings
from cellgauge.training.soh.experts_export import export_experts
from cellgauge.training.soh.health_fit import HealthFit, fit_health
from cellgauge.training.soh.onnx_export import export_onnx

CHECKED_WINDOWS = 2000
DISCHARGE_LIMITS = ("min_voltage_v", "max_discharge_a")


@dataclass(frozen=True, eq=False)
class BundleFit:
    """A bundle, and how its parts were fitted."""

    bundle: Bundle
    cells: list[str]
    health: HealthFit
    classes: list[ClassSummary]
    weaknesses: tuple[str, ...] = ()
    """What the data could not teach."""


def fit_bundle(
    cells: Sequence[LabelledCell],
    rated_capacity_ah: float,
    limits: SampleLimits,
    settings: Settings,
    progress: Callable[[str], None],
    start: Bundle | None = None,
    mapper: Mapper = map,
) -> BundleFit:
    """Fit the SOH models and a circuit per class, from `start` if given, and export the models to ONNX."""
    logs = [cell.screened.log for cell in cells]
    charges_only = not any(cell.has_discharges for cell in cells)
    lent = {name: getattr(start.manifest.power, name) for name in DISCHARGE_LIMITS} if start and charges_only else {}
    power = PowerLimits.from_logs(logs, rated_capacity_ah, **(lent | settings.power))
    characterised = (start.characterised or start.circuits[0]) if start else None
    progress("Fitting a circuit for each class")
    circuits, classes = fit_class_circuits(cells, rated_capacity_ah, settings.class_edges, characterised, mapper)
    health = fit_health(cells, rated_capacity_ah, settings, progress, mapper)
    progress("Exporting to ONNX")
    checked = health.left_out.features[:: 1 + len(health.left_out) // CHECKED_WINDOWS]
    graphs = {name: export_experts(experts, checked) for name, experts in health.regressors.items()}
    graphs["ann"] = export_onnx(health.classifier, checked)
    manifest = Manifest(
        rated_capacity_ah=rated_capacity_ah,
        sample_limits=limits,
        ranges=Ranges.from_logs(logs),
        power=power,
        class_edges=settings.class_edges,
        health=health.health,
        windows=health.windows,
        knee=health.knee,
        regressor=settings.regressor,
        data_sha256={cell.name: cell.sha256 for cell in cells},
        characterised_ranges=start.manifest.ranges.joined(start.manifest.characterised_ranges) if start else None,
    )
    bundle = Bundle(manifest, tuple(circuits), graphs, characterised)
    return BundleFit(bundle, [cell.name for cell in cells], health, classes, _weaknesses(charges_only, classes))


def _weaknesses(charges_only: bool, classes: Sequence[ClassSummary]) -> tuple[str, ...]:
    found = []
    if charges_only:
        found.append(
            "The logs hold no discharges, so the SOH models read only charges, and the gauge counts no capacity."
        )
    if any(summary.charges_only for summary in classes):
        found.append(
            "The circuit comes from charges alone, which cannot tell the OCV from the resistance. So SOC has a wide "
            "deviation, and the power limits are low. For better ones, give --start-from a bundle from fit-cell."
        )
    if not any(summary.cycles for summary in classes):
        found.append("No cycle could fit a circuit, so each class has that of --start-from, aged as is usual.")
    return tuple(found)
