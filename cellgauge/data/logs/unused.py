"""The reading options that find nothing to act on in a file."""

from collections.abc import Iterator

from cellgauge.data.logs.columns import CLOCK_ROLES
from cellgauge.data.logs.conventions import Conventions
from cellgauge.data.logs.decoding import Decoder


def unused_options(decoder: Decoder, name: str) -> Iterator[str]:
    """A remark on each. They are no errors, since one set of options may serve files of several kinds."""
    for flag, reason in (*_columns(decoder), *_units(decoder), *_dates(decoder)):
        yield f"{flag} has no effect: {reason}."
    if decoder.options.cell not in (None, name) and "cell" not in decoder.sources:
        yield "--cell has no effect: no column names the cells. If one does, give --column cell=NAME."


def unused_timezone(decoder: Decoder, conventions: Conventions) -> str | None:
    """The remark on a zone that no date needs, which shows only once the numbers are understood."""
    if decoder.options.timezone and not ("date" in decoder.examples or conventions.has_spreadsheet_days):
        return "--timezone has no effect: no dates are written as text or as a spreadsheet's days."
    return None


def _columns(decoder: Decoder) -> Iterator[tuple[str, str]]:
    read = {source.column for source in decoder.sources.values()}
    for role in CLOCK_ROLES:
        if (label := decoder.options.columns.get(role)) and decoder.named[role].column not in read:
            yield f"--column {role}={label}", "another column gives the time. To use this one, leave that role empty"


def _units(decoder: Decoder) -> Iterator[tuple[str, str]]:
    sources = decoder.sources
    for role, unit in decoder.options.units.items():
        only_clock = role == "time" and not {"time", "step_time"} & set(sources)
        read_as, flag = "date" if only_clock else role, f"--unit {role}={unit}"
        if any(key.split()[0] == role for key in decoder.carried):
            continue
        if read_as not in sources:
            yield flag, f"no column is read as {role}. Name one with --column {role}=NAME"
        elif read_as in decoder.examples:
            yield flag, f"{sources[read_as].label!r} holds text such as {decoder.examples[read_as]!r}, not numbers"
        elif role in decoder.amounts and decoder.table.text_example(sources[role].column):
            yield flag, f"the cells of {sources[role].label!r} state their own unit"


def _dates(decoder: Decoder) -> Iterator[tuple[str, str]]:
    options, example = decoder.options, decoder.examples.get("date")
    if not (options.date_order or options.timezone):
        return
    from cellgauge.data.tables.dates import has_order, names_zone  # Arrow's text functions are slow to import

    if options.date_order and options.date_format:
        yield "--date-order", "--date-format gives the order"
    elif options.date_order and not (example and (has_order(example) or options.date_order == "ymd")):
        yield "--date-order", "no dates are written like 01/02/2024"
    if options.timezone and example and names_zone(example):
        yield "--timezone", "the dates name their own zone"
