"""One cell's whole state: a record of fixed size, and its saved form.

The saved form is a header and the record. A filter other than the default adds its name and a record of its own, whose
layout that name decides. So a new filter changes no existing state.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellgauge.bundle.migrations import STATE_LAYOUTS, upgrade_state
from cellgauge.data.screening import CLOCK
from cellgauge.errors import CellgaugeError
from cellgauge.estimators.power.capability import POWER_STATE
from cellgauge.estimators.soc.belief import BELIEF
from cellgauge.estimators.soc.state import SPKF_STATE
from cellgauge.estimators.soh.counting import COUNT_STATE
from cellgauge.estimators.soh.ocv_points import OCV_POINTS
from cellgauge.estimators.soh.plausibility import PLAUSIBILITY
from cellgauge.estimators.soh.polarisation import POLARISATION
from cellgauge.estimators.soh.resistance import RESISTANCE_STATE
from cellgauge.estimators.soh.tracker import HEALTH_STATE
from cellgauge.features.windows import WINDOWING
from cellgauge.serving.gauge.possible import Possible

STATE_VERSION = 2
"""A change to any saved record needs a new version, and a migration from the old one."""

STATE = np.dtype(
    [
        ("bundle_id", "u8"),
        ("rated_capacity_ah", "f8"),
        ("initial_soc", "f8"),  # NaN to take it from the first voltage
        ("initial_soc_std", "f8"),
        ("horizon_s", "f8"),  # of the power limits; 0 for the bundle's
        ("out_of_range", "i8"),  # the latest sample is,
        ("run_left_range", "i8"),  # some sample of the present run was,
        ("unfamiliar", "i8"),  # and the latest window was
        ("strangeness", "f8", (2,)),  # the share of recent windows that were novel, in discharge and in charge
        ("circuit_fits", "i8"),  # the latest OCV fit was close
        ("thermometer_failed", "i8"),
        ("epoch_unix_s", "f8"),  # the date at time 0, or 0 if no log had dates
        ("clock", CLOCK),
        ("polarisation", POLARISATION),
        ("plausibility", PLAUSIBILITY),
        ("ocv_points", OCV_POINTS),
        ("windowing", WINDOWING),
        ("count", COUNT_STATE),
        ("health", HEALTH_STATE),
        ("resistance", RESISTANCE_STATE),
        ("spkf", SPKF_STATE),
        ("belief", BELIEF),
        ("power", POWER_STATE),
    ]
)

_POSSIBLE = Possible(STATE)
_MAGIC = b"CGST"
_HEADER = struct.Struct("<4sII")  # magic, version, CRC-32 of the rest

DAMAGED = "The state is damaged. Restore an earlier one, or start the cell with a new monitor."


class SavedFilter(NamedTuple):
    """What a filter other than the default adds to a saved state."""

    name: str
    record: bytes


def encode_state(state: NDArray[np.void], chosen: SavedFilter | None = None) -> bytes:
    """The saved form of an array that holds one state."""
    record = state.tobytes()
    if chosen:
        record += chosen.name.encode() + b"\0" + chosen.record
    return _HEADER.pack(_MAGIC, STATE_VERSION, zlib.crc32(record)) + record


def decode_state(saved: bytes) -> NDArray[np.void]:
    """Check a saved state of the default filter, and return it as an array of one."""
    state, chosen = decode_any_state(saved)
    if chosen:
        raise CellgaugeError(f"The state is of the filter {chosen.name!r}. Carry on with Monitor(bundle, state=...).")
    return state


def decode_any_state(saved: bytes) -> tuple[NDArray[np.void], SavedFilter | None]:
    """The same for a state of any filter, with that filter's part."""
    if not isinstance(saved, bytes | bytearray | memoryview) or len(saved) < _HEADER.size or saved[:4] != _MAGIC:
        raise CellgaugeError("This is not a monitor's state. Give the bytes that Monitor.save_state returned.")
    _, version, checksum = _HEADER.unpack_from(saved)
    if version > STATE_VERSION:
        raise CellgaugeError(
            f"The state has format {version}, which is newer than the {STATE_VERSION} that this release reads. "
            "Upgrade cellgauge."
        )
    record, layout = bytearray(saved[_HEADER.size :]), STATE if version == STATE_VERSION else STATE_LAYOUTS.get(version)
    if layout is None or len(record) < layout.itemsize or zlib.crc32(record) != checksum:
        raise CellgaugeError(DAMAGED)
    if version != STATE_VERSION:
        record[: layout.itemsize] = upgrade_state(np.frombuffer(bytes(record), layout, 1), STATE).tobytes()
    _POSSIBLE.check(record[: STATE.itemsize])
    if len(record) == STATE.itemsize:
        return np.frombuffer(record, STATE), None
    name, _, own = bytes(record[STATE.itemsize :]).partition(b"\0")
    return np.frombuffer(record, STATE, 1), SavedFilter(name.decode(errors="replace"), own)
