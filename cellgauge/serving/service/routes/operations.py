"""The routes for those who run the service: health, metrics and the model."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from cellgauge.serving.service.context import Service
from cellgauge.serving.service.schemas import ModelInfo

router = APIRouter(tags=["operations"])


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
    """Metrics for Prometheus."""
    return Response(service.metrics.text(), media_type="text/plain; version=0.0.4")


@router.get("/v1/model")
async def get_model(service: Service) -> ModelInfo:
    """The model in service."""
    return service.models.info()


@router.post("/v1/model/reload")
def reload_model(service: Service) -> ModelInfo:
    """Read the bundle that the service was started with again, in every worker. The cells keep their states.

    If it is damaged or for another cell type, the reply is 409 and the old model stays.
    """
    service.models.reload()
    service.models.announce()
    return service.models.info()
