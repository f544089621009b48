"""What a user may set in training, and the TOML file that sets it."""

import os
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cellgauge.bundle.manifest import DEFAULT_CLASS_EDGES
from cellgauge.data.tables.text import read_toml
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.power.limits import check_limit

MOST_FOLDS = 6
"""Cross-validation leaves out each cell in turn, or this many groups of cells."""


class Settings(BaseModel):
    """The keys of the configuration file. `docs/training.md` explains each."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    seed: int = Field(default=0, ge=0, lt=2**32)
    class_edges: tuple[Annotated[float, Field(gt=0, lt=1.5)], ...] = Field(
        default=DEFAULT_CLASS_EDGES, min_length=1, max_length=9
    )
    gap_s: float | None = Field(default=None, gt=0)
    buffer_soc: float = Field(default=0.0125, ge=0, le=0.1)
    buffer_s: float = Field(default=0.0, ge=0)
    regressor: Literal["plelm", "elm"] = "plelm"
    neurons: int = Field(default=240, ge=1, le=1000)
    weights: Literal["sparse", "random", "halton", "source"] = "sparse"
    usual_start: tuple[Annotated[float, Field(ge=0, le=1)], Annotated[float, Field(ge=0, le=1)]] = (0.1, 0.3)
    power: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(higher <= lower for higher, lower in pairwise(self.class_edges)):
            raise ValueError("class_edges must fall, as in [0.95, 0.90, 0.85, 0.80]")
        if self.buffer_soc < 0.001 and self.buffer_s < 1:
            raise ValueError("buffer_soc must be at least 0.001, or buffer_s at least 1")
        if self.usual_start[0] > self.usual_start[1]:
            raise ValueError("usual_start must rise, as in [0.1, 0.3]")
        for name, value in self.power.items():
            check_limit(name, value)
        return self


def read_settings(source: "str | os.PathLike[str] | dict[str, object] | None") -> Settings:
    """Settings from a TOML file, or from a dictionary of the same keys."""
    place = "The configuration" if source is None or isinstance(source, dict) else str(source)
    try:
        return Settings.model_validate(
            source or {} if source is None or isinstance(source, dict) else read_toml(source)
        )
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            message = f"{key} is not a setting. Use these: {', '.join(Settings.model_fields)}"
        else:
            message = f"{key}: {problem['msg']}" if key else problem["msg"].removeprefix("Value error, ")
        raise CellgaugeError(f"{place}: {message.removesuffix('.')}.") from error
