"""The service, put together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import FastAPI

from cellgauge import __version__
from cellgauge.serving.service.context import Context
from cellgauge.serving.service.intake import Intake
from cellgauge.serving.service.metrics import Metrics
from cellgauge.serving.service.models import Models
from cellgauge.serving.service.problems import handle_problems
from cellgauge.serving.service.routes import cells, inference, operations, page, stateless
from cellgauge.serving.service.routes.guard import HEALTH_PATHS, Guard
from cellgauge.serving.service.schemas import Problem
from cellgauge.serving.service.settings import ServiceSettings
from cellgauge.serving.service.store.database import Database
from cellgauge.serving.service.store.store import Store


def create_app(settings: ServiceSettings) -> FastAPI:
    """One worker's application."""
    store, metrics = Store(Database(settings.store)), Metrics()
    models = Models(settings.bundle, store, metrics)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with closing(store.database), models.watching(settings.poll_s):
            yield

    app = FastAPI(
        title="cellgauge",
        summary="SOH, SOC and power limits for a fleet of cells",
        version=__version__,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    app.state.context = Context(models, store, metrics, Intake(models, store, metrics))
    app.add_middleware(Guard, settings=settings, metrics=metrics)
    handle_problems(app)
    for router in (cells.router, stateless.router):
        app.include_router(router, responses={"4XX": {"model": Problem}, 503: {"model": Problem}})
    app.include_router(operations.router)
    app.include_router(inference.router)
    app.include_router(page.router)
    if settings.token:
        _document_token(app)
    return app


def _document_token(app: FastAPI) -> None:
    """The guard is middleware, which OpenAPI does not see. This gives /docs its Authorize button."""
    document = app.openapi()
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}]
    for path in HEALTH_PATHS:
        document["paths"][path]["get"]["security"] = []
