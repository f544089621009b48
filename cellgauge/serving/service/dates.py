"""Between ISO 8601 dates and Unix seconds, which are a dated battery's `time_s`."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DATE_DIGITS = len("YYYYMMDD")
_LONGEST_LIFE_S = 20 * 365 * 86400.0


def unix_s(text: str | None) -> float | None:
    """The seconds of a date. One without a zone is in UTC, so the server's own zone changes nothing."""
    if text is None:
        return None
    try:
        if text[: _DATE_DIGITS + 1].isdecimal() and len(text) > _DATE_DIGITS:
            raise ValueError(text)  # Unix time as text. Python would take a digit for the T, and read some as dates.
        date = datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError("must be an ISO 8601 date such as 2026-03-01T14:30:00Z") from None
    return ((date if date.tzinfo else date.replace(tzinfo=UTC)) - _EPOCH).total_seconds()


def iso(time_s: float | None) -> str | None:
    """The date in UTC, or None if there is none."""
    try:
        return None if time_s is None else (_EPOCH + timedelta(seconds=time_s)).isoformat().replace("+00:00", "Z")
    except OverflowError:
        return None


def earlier_iso(time_s: float | None, latest_s: float | None) -> str | None:
    """`iso` for a dated battery's past. Seconds that it counted from its own start, before it sent dates, have none."""
    counted = time_s is not None and latest_s is not None and time_s < _LONGEST_LIFE_S < latest_s
    return None if counted else iso(time_s)
