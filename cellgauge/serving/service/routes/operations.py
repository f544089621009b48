"""The routes for those who run the service: health, metrics and the model."""

from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from cellgauge.serving.service.alerts.records import NAMES
from cellgauge.serving.service.context import Service
from cellgauge.serving.service.metrics import OpenAlerts
from cellgauge.serving.service.problems import ConflictError, UnavailableError
from cellgauge.serving.service.replies import ModelInfo, Problem

router = APIRouter(tags=["operations"])

_REFUSALS: dict[int | str, dict[str, Any]] = {"4XX": {"model": Problem}}


@router.get("/v2/health/live")
async def live() -> dict[str, bool]:
    """Whether the process answers. It stays true while the store is away, since a restart would not help."""
    return {"live": True}


@router.get("/v2/health/ready")
def ready(service: Service) -> dict[str, bool]:
    """200 if the store answers, and else 503."""
    service.store.announced_model()
    return {"ready": True}


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(service: Service) -> Response:
    """Metrics for Prometheus. The alerts' counts are left out while the store is away."""
    text, counts = service.metrics.text(), dict[tuple[str, str, str], int]()
    with suppress(UnavailableError):
        for store in (service.store.cells, service.store.packs):
            found = {(type_name, str(name)): 0 for type_name in service.types.models for name in NAMES}
            found |= store.read.alert_counts()
            counts |= {(store.noun, type_name, name): count for (type_name, name), count in found.items()}
        text += OpenAlerts(counts).text()
    return Response(text, media_type="text/plain; version=0.0.4")


@router.get("/v1/model", responses=_REFUSALS)
async def get_model(service: Service, type: str | None = None) -> ModelInfo:
    """The model in service for a type, by default the first."""
    return service.types.named(type).info()


@router.post("/v1/model/reload", responses=_REFUSALS)
def reload_model(service: Service, type: str | None = None) -> ModelInfo:
    """Read the bundle of a type, or those of all, again in every worker. The batteries keep their states.

    If one is damaged or for another kind of cell, the reply is 409 and its old model stays.
    """
    shown, refusals = service.types.named(type), []
    for models in service.types.models.values() if type is None else [shown]:
        try:
            models.reload()
            models.announce()
        except ConflictError as error:
            refusals.append(str(error))
    if refusals:
        raise ConflictError(" ".join(refusals))
    return shown.info()
