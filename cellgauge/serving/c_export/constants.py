"""The gauge's sizes and tuning constants as a C header, so that each stands once, in Python."""

import ast
import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from cellgauge.cell import circuit, electrodes, model
from cellgauge.data import screening
from cellgauge.estimators.power import capability, feedback, hold, limits
from cellgauge.estimators.soc import belief as soc_belief
from cellgauge.estimators.soc import search, spkf, state, stuck
from cellgauge.estimators.soh import belief, classes, counting, ocv_fit, ocv_points, plausibility, polarisation, tracker
from cellgauge.features import buffers, windows
from cellgauge.serving.c_export import tables
from cellgauge.serving.c_export.syntax import macro
from cellgauge.serving.gauge import charge_pass, gauge, health_passes

PREFIXES: dict[ModuleType, str] = {
    screening: "CG_",
    model: "CG_",
    circuit: "CG_",
    electrodes: "CG_",
    tables: "CG_",
    buffers: "CG_",
    windows: "CG_",
    counting: "CG_",
    polarisation: "CG_POLARISATION_",
    plausibility: "CG_SAMPLE_",
    ocv_points: "CG_OCV_",
    ocv_fit: "CG_FIT_",
    belief: "CG_",
    tracker: "CG_",
    classes: "CG_",
    soc_belief: "CG_SOC_",
    state: "CG_",
    spkf: "CG_SPKF_",
    search: "CG_SEARCH_",
    stuck: "CG_STUCK_",
    limits: "CG_",
    capability: "CG_POWER_",
    feedback: "CG_FEEDBACK_",
    hold: "CG_HOLD_",
    health_passes: "CG_",
    charge_pass: "CG_",
    gauge: "CG_",
}
"""The modules that C mirrors. Each public upper-case number, or tuple of numbers, that one assigns becomes a macro."""


def constants_header(prefixes: dict[ModuleType, str] = PREFIXES) -> str:
    """The text of ``cellgauge_constants.h``."""
    lines, homes = ["#ifndef CELLGAUGE_CONSTANTS_H", "#define CELLGAUGE_CONSTANTS_H"], dict[str, str]()
    for module, prefix in prefixes.items():
        lines += ["", f"/* {module.__name__} */"]
        for name, value in _constants(module):
            if (home := homes.setdefault(prefix + name, module.__name__)) != module.__name__:
                raise ValueError(f"{home} and {module.__name__} both define {prefix}{name}. Rename one.")
            lines.append(macro(prefix + name, value))
    return "\n".join([*lines, "", "#endif", ""])


def _constants(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """The source is read because a module's attributes do not tell its own constants from those that it imports."""
    for statement in ast.parse(inspect.getsource(module)).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    value = getattr(module, node.id, None)
                    if node.id.isupper() and not node.id.startswith("_") and _is_numeric(value):
                        yield node.id, value


def _is_numeric(value: Any) -> bool:
    items = value if isinstance(value, tuple) and value else (value,)
    return all(isinstance(item, int | float | np.integer | np.floating) for item in items)
