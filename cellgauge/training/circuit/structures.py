"""The circuits that can be fitted by name: the full one, and the ten of Nejad (2017), each a part of the full one."""

from dataclasses import replace

from cellgauge.errors import CellgaugeError
from cellgauge.training.circuit.parameters import Structure

OCV_CHOICES = ("table", "polynomial", "spline")

_RINT = Structure(branches=0, hysteresis=False, nonlinear=False)
_RANDLES = replace(_RINT, branches=1, ocv="line")  # a bulk capacitor's voltage is a straight line in SOC

STRUCTURES = {
    "full": Structure(),
    "combined": replace(_RINT, ocv="combined"),
    "rint": _RINT,
    "huria": replace(_RINT, hysteresis=True),
    "plett": replace(_RINT, hysteresis=True, level_hysteresis=True),
    "randles": _RANDLES,
    "modified-randles": _RANDLES,  # Gould's remapping changes the states, but not the voltage at the terminals
    "1rc": replace(_RINT, branches=1),
    "2rc": replace(_RINT, branches=2),
    "1rc-hysteresis": replace(_RINT, branches=1, hysteresis=True),
    "2rc-hysteresis": replace(_RINT, branches=2, hysteresis=True),
}


def named_structure(name: str, ocv: str = "table") -> Structure:
    """A structure with the chosen form of OCV. One that is defined by its OCV cannot be given another."""
    if name not in STRUCTURES:
        raise CellgaugeError(f"There is no structure {name!r}. Choose from: {', '.join(STRUCTURES)}, or best.")
    structure = all_structures(ocv)[name]
    if ocv not in ("table", structure.ocv):
        raise CellgaugeError(f"The structure {name} has its own formula for the OCV. Leave out --ocv.")
    return structure


def all_structures(ocv: str = "table") -> dict[str, Structure]:
    """Every structure by name, with the chosen form of OCV unless it has its own."""
    if ocv not in OCV_CHOICES:
        raise CellgaugeError(f"There is no form of OCV {ocv!r}. Choose from: {', '.join(OCV_CHOICES)}.")
    return {name: replace(own, ocv=ocv) if own.ocv == "table" else own for name, own in STRUCTURES.items()}
