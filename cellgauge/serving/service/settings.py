"""How a service is set up, and the limits on what it takes."""

from dataclasses import dataclass, field

MAX_BODY_BYTES = 32 * 2**20
MAX_SAMPLES = 500_000
MAX_CELLS = 10_000
MAX_ID_LENGTH = 128
MAX_GROUPS = 1000
MAX_GROUP_SAMPLES = 4_000_000
MAX_TYPE_LENGTH = 64
MAX_LABELS, MAX_LABEL_NAME_LENGTH, MAX_LABEL_VALUE_LENGTH = 32, 64, 256
MAX_PAGE_CELLS = 1000
LARGEST_COUNT = 2**53  # JavaScript counts exactly up to here


@dataclass(frozen=True)
class ServiceSettings:
    """What each worker needs.

    Attributes
    ----------
    bundle
        What `cellgauge.load` takes, or that for each type by its name. A reload reads it again.
    store
        A SQLite file, or the URL of a SQLite or PostgreSQL database.
    token
        The bearer token that requests must carry.
    local_only
        Whether a service without a token refuses requests that are addressed to any name but loopback's.
    poll_s
        How often a registry alias is looked up again. 0 is never.
    keep_s
        How long raw samples are kept, so that late ones can be worked in. 0 keeps none.
    alert_soh, silence_s
        The SOH below which a battery has an alert, and the time without samples after which it has one. 0 is never.
    """

    bundle: str | dict[str, str]
    store: str = field(default="cellgauge.db", repr=False)
    token: str | None = field(default=None, repr=False)
    local_only: bool = True
    poll_s: float = 30.0
    keep_s: float = 0.0
    alert_soh: float = 0.8
    silence_s: float = 86400.0

    @property
    def sources(self) -> dict[str, str]:
        """Each type's bundle. A single one without a name is of the type ""."""
        return self.bundle if isinstance(self.bundle, dict) else {"": self.bundle}
