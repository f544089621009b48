"""The filters' names. Saved states hold a name, so one may be added but none changed."""

from cellgauge.errors import CellgaugeError

DEFAULT_FILTER = "spkf"
OTHER_FILTERS = (
    "coulomb",
    "ekf",
    "ukf",
    "joint-ekf",
    "joint-ekf-rc",
    "dual-ekf",
    "adaptive-ekf",
    "sliding-mode",
    "sliding-mode-mapped",
    "linear-kf",
    "linear-kf-mapped",
)
COULOMB, EKF, UKF, JOINT, JOINT_RC, DUAL, ADAPTIVE, SLIDING, SLIDING_MAPPED, LINEAR, LINEAR_MAPPED = range(11)
"""What kernels call them: their places in `OTHER_FILTERS`."""

FILTERS = (DEFAULT_FILTER, *OTHER_FILTERS)
TUNABLE_FILTERS = OTHER_FILTERS[EKF : ADAPTIVE + 1]


def check_filter(name: str) -> None:
    """Raise unless a filter has this name."""
    if name not in FILTERS:
        raise CellgaugeError(f"There is no filter named {name!r}. Choose from: {', '.join(FILTERS)}.")
