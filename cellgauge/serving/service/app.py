"""The service, put together."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing

from fastapi import FastAPI

from cellgauge import __version__
from cellgauge.serving.service.battery_types import BatteryTypes
from cellgauge.serving.service.context import Context
from cellgauge.serving.service.intake import Intake
from cellgauge.serving.service.metrics import Metrics
from cellgauge.serving.service.models import Models
from cellgauge.serving.service.problems import handle_problems
from cellgauge.serving.service.replies import Problem
from cellgauge.serving.service.routes import cells, fleet, inference, operations, packs, page, stateless
from cellgauge.serving.service.routes.guard import HEALTH_PATHS, Guard
from cellgauge.serving.service.settings import ServiceSettings
from cellgauge.serving.service.store.database import Database
from cellgauge.serving.service.store.kept import sweeping
from cellgauge.serving.service.store.store import Store


def create_app(settings: ServiceSettings) -> FastAPI:
    """One worker's application."""
    store, metrics = Store(Database(settings.store), settings.keep_s, settings.silence_s), Metrics()
    served = [Models(name, source, store, metrics) for name, source in settings.sources.items()]
    types = BatteryTypes(served, settings.alert_soh)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with closing(store.database), sweeping(store.database, settings.keep_s), ExitStack() as watchers:
            for models in served:
                watchers.enter_context(models.watching(settings.poll_s))
            yield

    app = FastAPI(
        title="cellgauge",
        summary="SOH, SOC and power limits for a fleet of cells and packs",
        version=__version__,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    app.state.context = Context(types, store, metrics, Intake(types, store, metrics))
    app.add_middleware(Guard, settings=settings, metrics=metrics)
    handle_problems(app)
    for router in (cells.router, packs.router, fleet.router, stateless.router):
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
