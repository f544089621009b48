"""Estimates for a client that keeps the cell's state itself."""

import base64
import zlib

import numpy as np
from fastapi import APIRouter

from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.batch import from_json
from cellgauge.serving.service.context import Service
from cellgauge.serving.service.ingest import Fields, Saved, ingest
from cellgauge.serving.service.receipts import RECEIPTS
from cellgauge.serving.service.schemas import LARGEST_COUNT, Latest, ReplyWithState, SamplesWithState

router = APIRouter(prefix="/v1", tags=["cells"])

_NAMELESS = ""
_FORMAT = "1"


@router.post("/estimate", response_model=ReplyWithState)
def estimate(samples: SamplesWithState, service: Service) -> Fields:
    """Take one cell's samples and store nothing. The state travels in the request and the reply."""
    model, state = service.models.current, samples.state
    saved, latest = (None, None) if state is None else _unpack(state)
    outcome = ingest(model.gauge, from_json([_NAMELESS], [samples]), {_NAMELESS: saved} if saved else {})
    service.metrics.count_samples(model.id, outcome)
    if latest is None or outcome.latest:
        latest = Latest.model_validate(outcome.latest[_NAMELESS])
        state = _pack(outcome.saved[_NAMELESS], latest)
    return latest.model_dump() | outcome.counts[_NAMELESS] | {"state": state}


def _pack(saved: Saved, latest: Latest) -> str:
    """The estimate travels too, since it is the answer to a request that holds nothing new."""
    parts = (base64.urlsafe_b64encode(part).decode() for part in (*saved, latest.model_dump_json().encode()))
    text = ".".join([_FORMAT, *parts])
    return f"{text}.{_checksum(text)}"


def _unpack(state: str) -> tuple[Saved, Latest]:
    text, _, checksum = state.rpartition(".")
    version, *parts = text.split(".")
    try:
        monitor, receipts, latest = map(base64.urlsafe_b64decode, parts)
        if version == _FORMAT and checksum == _checksum(text) and _are_possible(receipts):
            return Saved(monitor, receipts), Latest.model_validate_json(latest)
    except ValueError:
        pass
    raise CellgaugeError("state: is damaged or from a newer release. Send the last reply's state unchanged, or none.")


def _are_possible(receipts: bytes) -> bool:
    """Only the count is used as an index. It may have gone on from the largest offset."""
    return (
        len(receipts) == RECEIPTS.itemsize and 0 <= np.frombuffer(receipts, RECEIPTS)["samples"][0] <= 2 * LARGEST_COUNT
    )


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
