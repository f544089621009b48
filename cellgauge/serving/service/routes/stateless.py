"""Estimates for a client that keeps the cell's state itself."""

import base64
import zlib

import numpy as np
from fastapi import APIRouter

from cellgauge.errors import CellgaugeError
from cellgauge.serving.service.batch import from_json
from cellgauge.serving.service.context import Service
from cellgauge.serving.service.dates import iso
from cellgauge.serving.service.estimation.batteries import Fields, Saved
from cellgauge.serving.service.ordering.receipts import RECEIPTS
from cellgauge.serving.service.replies import Latest, ReplyWithState
from cellgauge.serving.service.schemas import SamplesWithState
from cellgauge.serving.service.settings import LARGEST_COUNT
from cellgauge.serving.service.store.migrations import upgrade_receipts

router = APIRouter(prefix="/v1", tags=["cells"])

_NAMELESS = ""
_FORMATS = ("1", "2")


class _Carried(Latest):
    soh_measured: bool = True  # format 1 did not record it, and the store assumes the same
    discharge_limited_by: str = ""
    charge_limited_by: str = ""
    type: str = ""
    dated: bool = False


@router.post("/estimate", response_model=ReplyWithState)
def estimate(samples: SamplesWithState, service: Service) -> Fields:
    """Take one cell's samples and store nothing. The state travels in the request and the reply."""
    state = samples.state
    saved, latest = (None, None) if state is None else _unpack(state)
    outcome = service.types.ingest_cells(from_json([_NAMELESS], [samples]), {_NAMELESS: saved} if saved else {}, None)
    service.metrics.count_samples(outcome)
    if latest is None or outcome.latest:
        latest = _Carried.model_validate(outcome.latest[_NAMELESS])
    if outcome.saved:
        state = _pack(outcome.saved[_NAMELESS], latest)
    date = iso(latest.time_s) if latest.dated else None
    return latest.model_dump() | outcome.counts[_NAMELESS] | {"time": date, "state": state}


def _pack(saved: Saved, latest: _Carried) -> str:
    """The estimate travels too, since it is the answer to a request that holds nothing new."""
    parts = saved.monitor, saved.receipts, latest.model_dump_json().encode()
    text = ".".join([_FORMATS[-1], *(base64.urlsafe_b64encode(part).decode() for part in parts)])
    return f"{text}.{_checksum(text)}"


def _unpack(state: str) -> tuple[Saved, _Carried]:
    text, _, checksum = state.rpartition(".")
    version, *parts = text.split(".")
    try:
        monitor, receipts, latest = map(base64.urlsafe_b64decode, parts)
        if version in _FORMATS and checksum == _checksum(text) and _are_possible(receipts):
            carried = _Carried.model_validate_json(latest)
            return Saved(monitor, receipts, type=carried.type, dated=carried.dated), carried
    except ValueError:
        pass
    raise CellgaugeError("state: is damaged or from a newer release. Send the last reply's state unchanged, or none.")


def _are_possible(receipts: bytes) -> bool:
    """Only the counts are used to index. They may have gone on from the largest offset."""
    own = np.frombuffer(upgrade_receipts(receipts), RECEIPTS)[0]
    counts = [int(own["samples"]), int(own["samples"]) - int(own["origin"]), *own["missing"].ravel().tolist()]
    return all(0 <= count <= 2 * LARGEST_COUNT for count in counts)


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
