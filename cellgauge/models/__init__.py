"""What is learned: scikit-learn estimators for SOH and its class."""

from typing import TYPE_CHECKING

from cellgauge.errors import require_extra

require_extra("train", "sklearn")

from cellgauge.models.elm import ELMRegressor, PLELMRegressor  # noqa: E402

if TYPE_CHECKING:
    from cellgauge.models.ann import ANNClassifier

__all__ = ["ANNClassifier", "ELMRegressor", "PLELMRegressor"]


def __getattr__(name: str) -> type:
    # torch takes seconds to import, and only the classifier needs it.
    if name != "ANNClassifier":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("train", "torch")
    from cellgauge.models.ann import ANNClassifier

    return ANNClassifier
