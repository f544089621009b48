"""The routes of cells."""

from functools import partial

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from starlette.requests import ClientDisconnect

from cellgauge.serving.service import replies, schemas
from cellgauge.serving.service.alerts.records import NAMES, Name
from cellgauge.serving.service.batch import ARROW_STREAM, SampleBatch, from_arrow, from_json
from cellgauge.serving.service.context import Service
from cellgauge.serving.service.estimation.batteries import Fields
from cellgauge.serving.service.routes.parameters import Limit, Offset, PathId, Wanted, as_json, found
from cellgauge.serving.service.routes.spreadsheet import CsvResponse, spreadsheet
from cellgauge.serving.service.settings import MAX_CELLS
from cellgauge.serving.service.store.queries import CellSort, Order

router = APIRouter(prefix="/v1", tags=["cells"])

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


@router.post("/cells/{cell_id}/samples", response_model=replies.CellReply)
async def add_samples(cell_id: PathId, samples: schemas.Samples, service: Service) -> Response:
    """Take one cell's samples, and answer once its state is committed. Sending them again is safe."""
    return as_json(await service.intake.commit_cell(cell_id, samples))


@router.post("/samples", response_model=replies.BulkReply, openapi_extra={"requestBody": _BULK_BODY})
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
    return await run_in_threadpool(as_json, {"cells": cells})


@router.get("/cells", response_model=replies.CellPage)
def list_cells(
    service: Service,
    wanted: Wanted,
    sort: CellSort = "attention",
    order: Order = "asc",
    offset: Offset = 0,
    limit: Limit = 100,
) -> Fields:
    """List cells. `attention` puts the flagged first and `alerts` those with one, and then come the weakest."""
    return service.store.cells.read.page(wanted, sort, order, offset, limit)


@router.get("/cells.csv", response_class=CsvResponse)
def export_cells(service: Service, wanted: Wanted, sort: CellSort = "attention", order: Order = "asc") -> CsvResponse:
    """The whole list, streamed as CSV."""
    return spreadsheet(service.store.cells, wanted, sort, order)


@router.get("/cells/{cell_id}", response_model=replies.Cell)
def get_cell(cell_id: PathId, service: Service) -> Response:
    """A cell's latest estimate."""
    return as_json(found(service.store.cells.read.one(cell_id), "cell", cell_id))


@router.get("/cells/{cell_id}/history", response_model=replies.History)
def get_history(cell_id: PathId, service: Service) -> Fields:
    """A cell's estimates over its whole life, thinned."""
    return found(service.store.cells.read.history(cell_id), "cell", cell_id)


@router.delete("/cells/{cell_id}", status_code=204)
async def delete_cell(cell_id: PathId, service: Service) -> None:
    """Forget a cell and all that is stored of it, as when it is swapped for another."""
    found(await service.intake.write(partial(service.store.cells.delete, cell_id)), "cell", cell_id)


@router.put("/cells/{cell_id}/labels")
async def label_cell(cell_id: PathId, labels: schemas.Labels, service: Service) -> dict[str, str]:
    """Replace a cell's labels."""
    found(await service.intake.write(partial(service.store.cells.label, cell_id, labels.root)), "cell", cell_id)
    return labels.root


@router.delete("/cells/{cell_id}/alerts", status_code=204)
async def acknowledge_cell_alerts(cell_id: PathId, service: Service) -> None:
    """Acknowledge all of a cell's alerts."""
    found(await service.intake.write(partial(service.store.cells.acknowledge, cell_id, NAMES)), "cell", cell_id)


@router.delete("/cells/{cell_id}/alerts/{name}", status_code=204)
async def acknowledge_cell_alert(cell_id: PathId, name: Name, service: Service) -> None:
    """Acknowledge one of them."""
    found(await service.intake.write(partial(service.store.cells.acknowledge, cell_id, [name])), "cell", cell_id)


def _parse_bulk(body: bytes) -> SampleBatch:
    try:
        cells = schemas.BulkSamples.model_validate_json(body).cells
    except ValidationError as error:
        raise RequestValidationError(error.errors(include_input=False)) from error
    return from_json([cell.cell_id for cell in cells], cells)
