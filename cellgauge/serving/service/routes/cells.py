"""The routes that take samples and give estimates."""

from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from pydantic import AfterValidator, ValidationError
from pydantic_core import to_json
from starlette.requests import ClientDisconnect

from cellgauge.serving.service import schemas
from cellgauge.serving.service.batch import ARROW_STREAM, SampleBatch, from_arrow, from_json
from cellgauge.serving.service.context import Service
from cellgauge.serving.service.estimation.ingest import Fields
from cellgauge.serving.service.settings import LARGEST_COUNT, MAX_CELLS, MAX_ID_LENGTH, MAX_PAGE_CELLS
from cellgauge.serving.service.store import queries

router = APIRouter(prefix="/v1", tags=["cells"])


def _decode_id(escaped: str) -> str:
    return schemas.check_cell_id(unquote(escaped, errors="surrogateescape"))


PathId = Annotated[str, AfterValidator(_decode_id), Path(description=f"Up to {MAX_ID_LENGTH} characters of text.")]

_CELLS_SCHEMA = {
    "type": "array",
    "minItems": 1,
    "maxItems": MAX_CELLS,
    "items": schemas.CellSamples.model_json_schema(),
}
_BULK_BODY = {
    "required": True,
    "content": {
        "application/json": {
            "schema": {"type": "object", "required": ["cells"], "properties": {"cells": _CELLS_SCHEMA}}
        },
        ARROW_STREAM: {"schema": {"type": "string", "format": "binary"}},
    },
}


@router.post("/cells/{cell_id}/samples", response_model=schemas.CellReply)
async def add_samples(cell_id: PathId, samples: schemas.Samples, service: Service) -> Response:
    """Take one cell's samples, and answer once its state is committed. Sending them again is safe."""
    return _json(await service.intake.commit_cell(cell_id, samples))


@router.post("/samples", response_model=schemas.BulkReply, openapi_extra={"requestBody": _BULK_BODY})
async def add_bulk_samples(request: Request, service: Service) -> Response:
    """Take the samples of many cells, whole or not at all.

    An Arrow IPC stream has a row for each sample, and a column for each field of the JSON.
    """
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type not in ("application/json", ARROW_STREAM):
        raise HTTPException(415, f"Content-Type: must be application/json or {ARROW_STREAM}.")
    try:
        body = await request.body()
    except ClientDisconnect as error:
        raise HTTPException(400, "body: ended early.") from error
    parse = from_arrow if media_type == ARROW_STREAM else _parse_bulk
    cells = await service.intake.commit_batch(await run_in_threadpool(parse, body))
    return await run_in_threadpool(_json, {"cells": cells})


@router.get("/cells", response_model=schemas.CellPage)
def list_cells(
    service: Service,
    search: Annotated[str, Query(max_length=MAX_ID_LENGTH), AfterValidator(schemas.check_text)] = "",
    flagged: bool | None = None,
    sort: queries.Sort = "attention",
    order: queries.Order = "asc",
    offset: Annotated[int, Query(ge=0, le=LARGEST_COUNT)] = 0,
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE_CELLS)] = 100,
) -> Fields:
    """List the cells whose ID holds `search`, in any case. By default the flagged come first, then the weakest."""
    with service.store.database.reading() as connection:
        return queries.read_page(connection, search, flagged, sort, order, offset, limit)


@router.get("/cells/{cell_id}", response_model=schemas.Cell)
def get_cell(cell_id: PathId, service: Service) -> Fields:
    """A cell's latest estimate."""
    with service.store.database.reading() as connection:
        return _found(queries.read_cell(connection, cell_id), cell_id)


@router.get("/cells/{cell_id}/history", response_model=schemas.History)
def get_history(cell_id: PathId, service: Service) -> Fields:
    """A cell's estimates over its whole life, thinned."""
    with service.store.database.reading() as connection:
        return _found(queries.read_history(connection, cell_id), cell_id)


@router.delete("/cells/{cell_id}", status_code=204)
async def delete_cell(cell_id: PathId, service: Service) -> None:
    """Forget a cell and its history, as when it is swapped for another."""
    _found(await service.intake.delete(cell_id), cell_id)


@router.get("/fleet", response_model=schemas.Fleet)
def get_fleet(service: Service) -> Fields:
    """The distribution of SOH, and how many cells are flagged."""
    with service.store.database.reading() as connection:
        return queries.read_fleet(connection) | {"model": service.models.info()}


def _parse_bulk(body: bytes) -> SampleBatch:
    try:
        cells = schemas.BulkSamples.model_validate_json(body).cells
    except ValidationError as error:
        raise RequestValidationError(error.errors(include_input=False)) from error
    return from_json([cell.cell_id for cell in cells], cells)


def _json(content: Fields) -> Response:
    """A reply that FastAPI does not validate again."""
    return Response(to_json(content), media_type="application/json")


def _found(result: Any, cell_id: str) -> Any:
    if not result:
        raise HTTPException(404, f"cell_id: there is no cell {cell_id!r}. A cell exists from its first sample.")
    return result
