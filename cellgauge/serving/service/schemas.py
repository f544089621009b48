"""The JSON of requests and replies."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from cellgauge.estimators.soh.tracker import HIGHEST_SOH, LOWEST_SOH
from cellgauge.serving.service.settings import LARGEST_COUNT, MAX_CELLS, MAX_ID_LENGTH, MAX_SAMPLES

READINGS = ("time_s", "current_a", "voltage_v", "temperature_c")

_UNSTORABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def check_text(text: str) -> str:
    """Refuse what a database or a terminal would not keep as text."""
    if _UNSTORABLE.search(text):
        raise ValueError("must be UTF-8 text without control characters")
    return text


def check_cell_id(cell_id: str) -> str:
    """Refuse an ID that could not be stored, or not be written in a URL."""
    if not 0 < len(cell_id) <= MAX_ID_LENGTH:
        raise ValueError(f"must have 1 to {MAX_ID_LENGTH} characters")
    if cell_id in (".", ".."):
        raise ValueError("cannot be '.' or '..', which clients drop from a URL")
    return check_text(cell_id)


CellId = Annotated[str, AfterValidator(check_cell_id)]
Readings = Annotated[list[float | None], Field(min_length=1, max_length=MAX_SAMPLES, fail_fast=True)]


class BatchOptions(BaseModel):
    """What a client can say about one cell's samples."""

    model_config = ConfigDict(strict=True, extra="forbid")

    offset: int | None = Field(
        None,
        ge=0,
        le=LARGEST_COUNT,
        description="How many of the cell's samples come before these. With it, position decides what is new.",
    )
    clock_reset: bool = Field(
        False, description="These samples are new, although their times or their offset have gone back."
    )
    initial_soc: float | None = Field(None, ge=0, le=1, description="A guess, used only if the cell is new.")
    initial_soh: float | None = Field(None, ge=LOWEST_SOH, le=HIGHEST_SOH, description="The same for SOH.")


class Samples(BatchOptions):
    """One cell's samples, in the order in which they were measured. Positive current charges; null is missing."""

    time_s: Readings = Field(examples=[[0, 10]])
    current_a: Readings = Field(examples=[[0, -1.8]])
    voltage_v: Readings = Field(examples=[[3.9, 3.84]])
    temperature_c: Readings | None = Field(None, examples=[[25, None]])

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        for name in READINGS:
            values = getattr(self, name)
            if values is not None and len(values) != len(self.time_s):
                raise ValueError(f"{name} has {len(values)} values and time_s has {len(self.time_s)}. Pad with null")
        return self


class CellSamples(Samples):
    """One cell's part of a bulk request."""

    cell_id: CellId


class BulkSamples(BaseModel):
    """Samples of many cells."""

    model_config = ConfigDict(extra="forbid")

    cells: list[CellSamples] = Field(min_length=1, max_length=MAX_CELLS, fail_fast=True)


class SamplesWithState(Samples):
    """Samples of a cell whose state the client keeps."""

    state: str | None = Field(None, max_length=2**16, description="From the last reply. Leave it out for a new cell.")


class Latest(BaseModel):
    """The estimate after the last sample taken, with the fields of `cellgauge estimate`."""

    time_s: float | None
    soc: float
    soc_std: float
    soh: float
    soh_low: float
    soh_high: float
    soh_class: int
    discharge_limit_w: float
    charge_limit_w: float
    flags: str = Field(description="Empty, or names joined by |.")
    resistance_ratio: float | None = Field(description="Over the healthiest circuit's. Null before a current step.")
    model: str = Field(description="The ID of the bundle that made the estimate.")
    samples: int = Field(description="How many samples the cell has had.")
    updated_unix_s: float = Field(description="When the estimate was made, by the server's clock.")


class Counts(BaseModel):
    """What became of a request's samples. Each is counted once."""

    accepted: int
    rejected: int = Field(description="New, but flagged bad_sample.")
    skipped: int = Field(description="Recognised as sent before.")
    late: int = Field(description="Dropped, because the cell has moved past their time or their offset.")
    warning: str | None = Field(description="The likely cause, if the samples were late or look mistaken.")


class Measured(BaseModel):
    """The last field of a reply. Pydantic puts the fields of a model's first base last."""

    soh_measured: bool = Field(description="False while SOH is only the prior, or the initial guess.")


class _Named(Latest):
    cell_id: str


class _State(BaseModel):
    state: str


class Cell(Measured, _Named):
    """A stored cell."""


class CellReply(Measured, Counts, _Named):
    """A stored cell after a request."""


class BulkReply(BaseModel):
    """The cells of a bulk request, in its order."""

    cells: list[CellReply]


class ReplyWithState(Measured, _State, Counts, Latest):
    """An estimate, and the state to send with the next samples."""


class CellPage(BaseModel):
    """A part of the list of cells. `total` counts all that match."""

    total: int
    offset: int
    limit: int
    cells: list[Cell]


class History(BaseModel):
    """Estimates spread evenly over a cell's samples, ending with the latest."""

    cell_id: str
    samples: list[int]
    time_s: list[float | None]
    soc: list[float]
    soc_std: list[float]
    soh: list[float]
    soh_low: list[float]
    soh_high: list[float]
    flags: list[str]
    soh_measured: list[bool]


class ModelInfo(BaseModel):
    """The bundle in service."""

    model: str
    source: str
    version: int | None = Field(description="Its number in the registry, if it came from there.")
    rated_capacity_ah: float
    class_edges: list[float]
    learned_soh: bool
    refused: str | None = Field(description="Why the source could not be read or was refused, if it last was.")


class Histogram(BaseModel):
    """`counts[k]` cells lie from `edges[k]` up to `edges[k + 1]`."""

    edges: list[float]
    counts: list[int]


class Fleet(BaseModel):
    """The latest estimates of all cells, summed up. The figures of SOH and its classes leave out the unmeasured."""

    cells: int
    flagged: int
    flags: dict[str, int]
    soh_mean: float | None
    soh_min: float | None
    classes: dict[str, int]
    soh_histogram: Histogram
    model: ModelInfo
    unmeasured: int = Field(description="The cells without soh_measured.")


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str
