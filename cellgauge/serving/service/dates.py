"""Between ISO 8601 dates and Unix seconds, which are a dated battery's `time_s`."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def unix_s(text: str | None) -> float | None:
    """The seconds of a date. One without a zone is in UTC, so the server's own zone changes nothing."""
    if text is None:
        return None
    try:
        date = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("must be an ISO 8601 date such as 2026-03-01T14:30:00Z") from None
    return ((date if date.tzinfo else date.replace(tzinfo=UTC)) - _EPOCH).total_seconds()


def iso(time_s: float | None) -> str | None:
    """The date in UTC, or None if there is none."""
    try:
        return None if time_s is None else (_EPOCH + timedelta(seconds=time_s)).isoformat().replace("+00:00", "Z")
    except OverflowError:
        return None
