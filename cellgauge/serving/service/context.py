"""What routes share."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from cellgauge.serving.service.battery_types import BatteryTypes
from cellgauge.serving.service.intake import Intake
from cellgauge.serving.service.metrics import Metrics
from cellgauge.serving.service.store.store import Store


@dataclass(frozen=True)
class Context:
    """The long-lived parts of one worker."""

    types: BatteryTypes
    store: Store
    metrics: Metrics
    intake: Intake


async def _context(request: Request) -> Context:  # async, or FastAPI would send it to a thread
    return request.app.state.context


Service = Annotated[Context, Depends(_context)]
