"""The routes of packs. Their IDs are apart from those of cells."""

from functools import partial

from fastapi import APIRouter, Response

from cellgauge.serving.service import replies, schemas
from cellgauge.serving.service.alerts.records import NAMES, Name
from cellgauge.serving.service.context import Service
from cellgauge.serving.service.estimation.batteries import Fields
from cellgauge.serving.service.routes.parameters import Limit, Offset, PathId, Wanted, as_json, found
from cellgauge.serving.service.routes.spreadsheet import CsvResponse, spreadsheet
from cellgauge.serving.service.store.queries import Order, PackSort

router = APIRouter(prefix="/v1", tags=["packs"])


@router.post("/packs/{pack_id}/samples", response_model=replies.PackReply)
async def add_pack_samples(pack_id: PathId, samples: schemas.PackSamples, service: Service) -> Response:
    """Take one pack's samples, and answer once its state is committed. Sending them again is safe."""
    return as_json(await service.intake.commit_pack(pack_id, samples))


@router.get("/packs", response_model=replies.PackPage)
def list_packs(
    service: Service,
    wanted: Wanted,
    sort: PackSort = "attention",
    order: Order = "asc",
    offset: Offset = 0,
    limit: Limit = 100,
) -> Fields:
    """List packs. `attention` puts the flagged first and `alerts` those with one, and then come the weakest."""
    return service.store.packs.read.page(wanted, sort, order, offset, limit)


@router.get("/packs.csv", response_class=CsvResponse)
def export_packs(service: Service, wanted: Wanted, sort: PackSort = "attention", order: Order = "asc") -> CsvResponse:
    """The whole list, streamed as CSV."""
    return spreadsheet(service.store.packs, wanted, sort, order)


@router.get("/packs/{pack_id}", response_model=replies.PackWithGroups)
def get_pack(pack_id: PathId, service: Service) -> Response:
    """A pack's latest estimate, and that of each group."""
    return as_json(found(service.store.packs.read.one(pack_id), "pack", pack_id))


@router.get("/packs/{pack_id}/history", response_model=replies.PackHistory)
def get_pack_history(pack_id: PathId, service: Service) -> Fields:
    """A pack's estimates over its whole life, thinned."""
    return found(service.store.packs.read.history(pack_id), "pack", pack_id)


@router.delete("/packs/{pack_id}", status_code=204)
async def delete_pack(pack_id: PathId, service: Service) -> None:
    """Forget a pack and all that is stored of it, as when it is swapped for another."""
    found(await service.intake.write(partial(service.store.packs.delete, pack_id)), "pack", pack_id)


@router.put("/packs/{pack_id}/labels")
async def label_pack(pack_id: PathId, labels: schemas.Labels, service: Service) -> dict[str, str]:
    """Replace a pack's labels."""
    found(await service.intake.write(partial(service.store.packs.label, pack_id, labels.root)), "pack", pack_id)
    return labels.root


@router.delete("/packs/{pack_id}/alerts", status_code=204)
async def acknowledge_pack_alerts(pack_id: PathId, service: Service) -> None:
    """Acknowledge all of a pack's alerts."""
    found(await service.intake.write(partial(service.store.packs.acknowledge, pack_id, NAMES)), "pack", pack_id)


@router.delete("/packs/{pack_id}/alerts/{name}", status_code=204)
async def acknowledge_pack_alert(pack_id: PathId, name: Name, service: Service) -> None:
    """Acknowledge one of them."""
    found(await service.intake.write(partial(service.store.packs.acknowledge, pack_id, [name])), "pack", pack_id)
