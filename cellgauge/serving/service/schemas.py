"""The JSON of requests."""

import re
from typing import Annotated, Self, cast

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, RootModel, model_validator

from cellgauge.cell.layout import PackLayout
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.soh.tracker import HIGHEST_SOH, LOWEST_SOH
from cellgauge.serving.service.dates import unix_s
from cellgauge.serving.service.settings import (
    LARGEST_COUNT,
    MAX_CELLS,
    MAX_GROUP_SAMPLES,
    MAX_GROUPS,
    MAX_ID_LENGTH,
    MAX_LABEL_NAME_LENGTH,
    MAX_LABEL_VALUE_LENGTH,
    MAX_LABELS,
    MAX_SAMPLES,
    MAX_TYPE_LENGTH,
)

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


def _check_label_name(name: str) -> str:
    if ":" in name:
        raise ValueError("a label's name cannot hold a colon, which ends it in ?label=NAME:VALUE")
    return check_text(name)


def _check_layout(text: str) -> str:
    try:
        layout = PackLayout.parse(text)
    except CellgaugeError as error:
        raise ValueError(str(error).removesuffix(".")) from error
    if layout.series > MAX_GROUPS:
        raise ValueError(f"has more than {MAX_GROUPS} groups in series")
    return text


_PER_SAMPLE = Field(min_length=1, max_length=MAX_SAMPLES, fail_fast=True)

CellId = Annotated[str, AfterValidator(check_cell_id)]
Readings = Annotated[list[float | None], _PER_SAMPLE]
Dates = Annotated[list[Annotated[str | None, AfterValidator(unix_s)]], _PER_SAMPLE]
"""Once validated, these are Unix seconds."""
GroupReadings = Annotated[list[float | None], Field(min_length=1, max_length=MAX_GROUPS, fail_fast=True)]
PackReadings = Annotated[list[GroupReadings | float | None], _PER_SAMPLE]
LabelName = Annotated[str, Field(min_length=1, max_length=MAX_LABEL_NAME_LENGTH), AfterValidator(_check_label_name)]
LabelValue = Annotated[str, Field(strict=True, max_length=MAX_LABEL_VALUE_LENGTH), AfterValidator(check_text)]


class BatchOptions(BaseModel):
    """What a client can say about one battery's samples."""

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
    type: str | None = Field(
        None, max_length=MAX_TYPE_LENGTH, description="Which of several served types. A first request needs it."
    )


class _Timed(BatchOptions):
    time_s: Readings | None = None
    time: Dates | None = Field(None, description="ISO 8601 dates, in place of time_s. Without a zone they are in UTC.")
    current_a: Readings

    @property
    def dated(self) -> bool:
        return self.time is not None

    @property
    def seconds(self) -> list[float | None]:
        return cast(list[float | None], self.time_s or self.time)

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if (self.time_s is None) == (self.time is None):
            raise ValueError("must have either time_s, in seconds, or time, as ISO 8601 dates")
        clock, count = "time" if self.dated else "time_s", len(self.seconds)
        for name in READINGS[1:]:
            values = getattr(self, name)
            if values is not None and len(values) != count:
                raise ValueError(f"{name} has {len(values)} values and {clock} has {count}. Pad with null")
        return self


class Samples(_Timed):
    """One cell's samples, in the order in which they were measured. Positive current charges; null is missing."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"time_s": [0, 10], "current_a": [0, -1.8], "voltage_v": [3.9, 3.84]}]}
    )

    voltage_v: Readings
    temperature_c: Readings | None = None


class PackSamples(_Timed):
    """One pack's samples. The current is the pack's."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"pack": "2s4p", "time_s": [0], "current_a": [-7], "voltage_v": [[3.9, 3.8]]}]}
    )

    pack: Annotated[str, Field(max_length=32), AfterValidator(_check_layout)] | None = Field(
        None, description="The layout, such as 96s2p. A first request needs it."
    )
    voltage_v: PackReadings = Field(description="For each sample a list of its groups' voltages, or the pack's own.")
    temperature_c: PackReadings | None = Field(None, description="For each sample a number, or a list of sensors.")

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        for name in READINGS[2:]:
            widths = {len(one) if isinstance(one, list) else 0 for one in getattr(self, name) or () if one is not None}
            if len(widths) > 1:
                raise ValueError(f"{name} must hold only numbers, or only lists of one length. Pad with null")
            if max(widths, default=0) * len(self.seconds) > MAX_GROUP_SAMPLES:
                raise ValueError(f"{name} has more than {MAX_GROUP_SAMPLES:,} values. Split it into several requests")
        return self


class Labels(RootModel[Annotated[dict[LabelName, LabelValue], Field(max_length=MAX_LABELS)]]):
    """Names and values, all text."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"site": "north"}]})


class CellSamples(Samples):
    """One cell's part of a bulk request."""

    model_config = ConfigDict(json_schema_extra=None)

    cell_id: CellId


class BulkSamples(BaseModel):
    """Samples of many cells."""

    model_config = ConfigDict(extra="forbid")

    cells: list[CellSamples] = Field(min_length=1, max_length=MAX_CELLS, fail_fast=True)


class SamplesWithState(Samples):
    """Samples of a cell whose state the client keeps."""

    state: str | None = Field(None, max_length=2**16, description="From the last reply. Leave it out for a new cell.")
