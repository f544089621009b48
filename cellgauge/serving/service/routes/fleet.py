"""The route that sums the fleet up."""

from fastapi import APIRouter

from cellgauge.serving.service.context import Service
from cellgauge.serving.service.estimation.batteries import Fields
from cellgauge.serving.service.replies import Fleet
from cellgauge.serving.service.routes.parameters import Wanted

router = APIRouter(prefix="/v1", tags=["fleet"])


@router.get("/fleet", response_model=Fleet)
def get_fleet(service: Service, wanted: Wanted) -> Fields:
    """The distribution of SOH, and the counts of flags, alerts and types, with the filters of the lists."""
    cells, cell_summary = service.store.cells.read.summary(wanted)
    packs, pack_summary = service.store.packs.read.summary(wanted)
    models = {name: one.info() for name, one in service.types.models.items()}
    model = models.get(wanted.type or "") or next(iter(models.values()))
    counts = {"cells": cells, "packs": packs, "pack_summary": pack_summary}
    return cell_summary | counts | {"model": model, "models": list(models.values())}
