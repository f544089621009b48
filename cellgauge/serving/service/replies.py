"""The JSON of replies."""

from typing import Annotated

from pydantic import BaseModel, Field

from cellgauge.serving.service.alerts.records import Name

_DATE = "time_s as an ISO 8601 date in UTC, if the battery's samples give dates."

LimitedBy = Annotated[
    str,
    Field(description="voltage, current, soc, temperature or sensor. Empty if an earlier release made the estimate."),
]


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
    discharge_limited_by: LimitedBy
    charge_limited_by: LimitedBy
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
    reordered: int = Field(description="Those of the accepted and rejected that came late, and were worked in.")
    warning: str | None = Field(description="The likely cause, if the samples were late or look mistaken.")


class Measured(BaseModel):
    """The last field of a reply. Pydantic puts the fields of a model's first base last."""

    soh_measured: bool = Field(description="False while SOH is only the prior, or the initial guess.")


class Alert(BaseModel):
    """Something that happened to a battery. Its times are the battery's, but those of `silent` are the server's."""

    name: Name
    count: int = Field(description="How many samples gave cause.")
    first_time_s: float | None
    last_time_s: float | None
    worst: float | None = Field(description="The value that lay furthest beyond the limit.")
    limit: float | None
    group: int | None = Field(description="The pack's group that had it.")
    first_time: str | None
    last_time: str | None


class Described(BaseModel):
    """What the store knows of any battery."""

    type: str | None
    time: str | None = Field(description=_DATE)
    labels: dict[str, str]
    alerts: list[Alert]


class _Named(Described, Latest):
    cell_id: str


class _NamedPack(Described):
    """The fields up to `flags` are the columns of `cellgauge estimate-pack`."""

    pack_id: str
    pack: str
    time_s: float | None
    soc: float | None
    usable_charge_ah: float | None
    usable_capacity_ah: float | None
    imbalance: float | None = Field(description="Null without group voltages, as is weakest_group.")
    lowest_soh: float | None
    weakest_group: int | None = Field(description="From 1. It holds the least charge.")
    discharge_limit_a: float
    charge_limit_a: float
    discharge_limit_w: float
    charge_limit_w: float
    flags: str
    discharge_limited_by: LimitedBy
    charge_limited_by: LimitedBy
    soh_low: float = Field(description="With soh_high and soh_class, that of the group with the lowest SOH.")
    soh_high: float
    soh_class: int
    resistance_ratio: float | None = Field(description="The highest of any group.")
    model: str
    samples: int
    updated_unix_s: float


class Group(BaseModel):
    """A pack's series group, as its average cell."""

    group: int
    resistance_ratio: float | None
    soc: float
    soc_std: float
    soh: float
    soh_low: float
    soh_high: float
    soh_class: int
    flags: str
    soh_measured: bool


class _Groups(BaseModel):
    groups: list[Group] = Field(description="Empty if the pack reports only its own voltage.")


class _State(BaseModel):
    time: str | None = Field(description=_DATE)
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


class Pack(Measured, _NamedPack):
    """A stored pack. It is measured once all its groups are."""


class PackWithGroups(Measured, _Groups, _NamedPack):
    """A stored pack, and its groups."""


class PackReply(Measured, Counts, _NamedPack):
    """A stored pack after a request."""


class _Page(BaseModel):
    total: int = Field(description="All that match.")
    offset: int
    limit: int


class CellPage(_Page):
    """A part of the list of cells."""

    cells: list[Cell]


class PackPage(_Page):
    """A part of the list of packs."""

    packs: list[Pack]


class _History(BaseModel):
    samples: list[int]
    time_s: list[float | None]
    soh_low: list[float]
    soh_high: list[float]
    flags: list[str]
    time: list[str | None] | None = Field(description=_DATE)


class _MeasuredPoints(BaseModel):
    soh_measured: list[bool]


class _CellPoints(BaseModel):
    cell_id: str
    soc: list[float]
    soc_std: list[float]
    soh: list[float]


class _PackPoints(BaseModel):
    pack_id: str
    soc: list[float | None]
    imbalance: list[float | None]
    lowest_soh: list[float | None]


class History(_MeasuredPoints, _History, _CellPoints):
    """Estimates spread evenly over a cell's samples, ending with the latest."""


class PackHistory(_MeasuredPoints, _History, _PackPoints):
    """The same for a pack."""


class ModelInfo(BaseModel):
    """The bundle in service."""

    model: str
    source: str
    version: int | None = Field(description="Its number in the registry, if it came from there.")
    rated_capacity_ah: float
    class_edges: list[float]
    learned_soh: bool
    refused: str | None = Field(description="Why the source could not be read or was refused, if it last was.")
    type: str | None = Field(description="The name under which it is served.")


class Histogram(BaseModel):
    """`counts[k]` cells lie from `edges[k]` up to `edges[k + 1]`."""

    edges: list[float]
    counts: list[int]


class Summary(BaseModel):
    """Latest estimates, summed up. The figures of SOH and its classes leave out the unmeasured."""

    flagged: int
    flags: dict[str, int]
    soh_mean: float | None
    soh_min: float | None
    classes: dict[str, int]
    soh_histogram: Histogram
    unmeasured: int = Field(description="Those without soh_measured.")
    alerted: int = Field(description="Those with any alert.")
    alerts: dict[str, int]
    types: dict[str, int]


class Fleet(Summary):
    """The cells that match, summed up, and apart from them the packs."""

    cells: int
    packs: int
    pack_summary: Summary = Field(description="A pack counts with its lowest SOH.")
    model: ModelInfo = Field(description="That of the type asked for, or else of the first.")
    models: list[ModelInfo]


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str
