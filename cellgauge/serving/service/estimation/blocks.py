"""Raw samples as they are kept: in blocks, some of which hold the state from before them as a checkpoint."""

import zlib
from typing import NamedTuple, Protocol

import numpy as np

from cellgauge._types import Floats
from cellgauge.errors import CellgaugeError
from cellgauge.serving.gauge.state import DAMAGED

CHECKPOINT_SAMPLES, CHECKPOINT_SHARE = 4096, 1 / 16
"""A checkpoint is due after this many samples, after this share of the time for which they are kept, and after a gap.
Its blocks expire together, so a sample may outlive its time by that share."""

SHORTEST_BLOCK = 256
"""Fewer samples than this are not worth a checkpoint, which is larger than they are."""


class Block(NamedTuple):
    """Samples `first` up to `stop` of a battery. The block before ended at `start`, since an offset may skip some.

    `after_s` is the time of the last sample accepted before. `monitor` and `watch` are the checkpoint, or None.
    """

    start: int
    first: int
    stop: int
    after_s: float
    expires_unix_s: float
    readings: bytes
    monitor: bytes | None
    watch: bytes | None


class Kept(Protocol):
    """The blocks in the store, and how long new ones stay there."""

    @property
    def keep_s(self) -> float: ...

    def since(self, battery_id: str, column: str, below: float, end: int, most: int) -> list[Block]:
        """Blocks without a break up to sample `end`, from the last checkpoint whose `column` is below the value.

        They begin at a later one if that has expired, or if they would hold more than `most` samples.
        """


def squeeze(data: bytes) -> bytes:
    """Compress quickly, with a checksum."""
    return zlib.compress(data, 1)


def unsqueeze(data: bytes) -> bytes:
    """The reverse."""
    try:
        return zlib.decompress(data)
    except zlib.error as error:
        raise CellgaugeError(DAMAGED) from error


def pack_readings(readings: Floats) -> bytes:
    """A block's `readings`."""
    return squeeze(readings.astype("<f8").tobytes())


def readings_of(block: Block) -> Floats:
    """A row for each quantity."""
    return np.frombuffer(unsqueeze(block.readings), "<f8").reshape(-1, block.stop - block.first)
