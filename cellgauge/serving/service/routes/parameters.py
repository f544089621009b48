"""What routes read from a path and a query, and how they answer."""

from typing import Annotated, Any, Literal
from urllib.parse import unquote

from fastapi import Depends, HTTPException, Path, Query, Response
from pydantic import AfterValidator
from pydantic_core import to_json

from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.alerts.records import Name
from cellgauge.serving.service.estimation.batteries import Fields
from cellgauge.serving.service.schemas import check_cell_id, check_text
from cellgauge.serving.service.settings import LARGEST_COUNT, MAX_ID_LENGTH, MAX_LABELS, MAX_PAGE_CELLS, MAX_TYPE_LENGTH
from cellgauge.serving.service.store.queries import Filter


def _decode_id(escaped: str) -> str:
    return check_cell_id(unquote(escaped, errors="surrogateescape"))


_Text = Annotated[str, AfterValidator(check_text)]

PathId = Annotated[str, AfterValidator(_decode_id), Path(description=f"Up to {MAX_ID_LENGTH} characters of text.")]
Offset = Annotated[int, Query(ge=0, le=LARGEST_COUNT)]
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE_CELLS)]


async def _filter(
    search: Annotated[_Text, Query(max_length=MAX_ID_LENGTH, description="Any part of an ID, in any case.")] = "",
    flagged: bool | None = None,
    type: Annotated[_Text | None, Query(max_length=MAX_TYPE_LENGTH)] = None,
    label: Annotated[list[_Text] | None, Query(max_length=MAX_LABELS, description="NAME:VALUE. All must hold.")] = None,
    alert: Literal[Name, "any"] | None = None,
) -> Filter:
    labels = [text.partition(":") for text in label or ()]
    if not all(colon for _, colon, _ in labels):
        raise CellgaugeError("label: has no colon. Write it as NAME:VALUE, such as site:north.")
    return Filter(search, flagged, type, [(name, value) for name, _, value in labels], alert)


Wanted = Annotated[Filter, Depends(_filter)]


def as_json(content: Fields) -> Response:
    """A reply that FastAPI does not validate again."""
    return Response(to_json(content), media_type="application/json")


def found(result: Any, noun: str, battery_id: str) -> Any:
    """The result, unless there is none."""
    if not result:
        raise HTTPException(
            404, f"{noun}_id: there is no {noun} {battery_id!r}. A {noun} exists from its first sample."
        )
    return result
