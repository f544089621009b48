"""How a service is set up, and the limits on what it takes."""

from dataclasses import dataclass, field

MAX_BODY_BYTES = 32 * 2**20
MAX_SAMPLES = 500_000
MAX_CELLS = 10_000
MAX_ID_LENGTH = 128
MAX_PAGE_CELLS = 1000
LARGEST_COUNT = 2**53  # JavaScript counts exactly up to here


@dataclass(frozen=True)
class ServiceSettings:
    """What each worker needs.

    Attributes
    ----------
    bundle
        What `cellgauge.load` takes. A reload reads it again.
    store
        A SQLite file, or the URL of a SQLite or PostgreSQL database.
    token
        The bearer token that requests must carry.
    local_only
        Whether a service without a token refuses requests that are addressed to any name but loopback's.
    poll_s
        How often a registry alias is looked up again. 0 is never.
    """

    bundle: str
    store: str = field(default="cellgauge.db", repr=False)
    token: str | None = field(default=None, repr=False)
    local_only: bool = True
    poll_s: float = 30.0
