"""`replay`."""

import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cellgauge.cli.console import printable, show_progress
from cellgauge.cli.reading import reads_logs
from cellgauge.errors import CellgaugeError

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions

LINE_INTERVAL_S = 30.0
"""How often progress is printed where each report takes a line of its own."""


@reads_logs
def replay(
    logs: Annotated[
        list[Path] | None, Argument(metavar="[LOG...]", help="Default: simulated cells of many ages.")
    ] = None,
    url: Annotated[str, Option(help="Where `cellgauge serve` listens.")] = "http://127.0.0.1:8000",
    token: Annotated[str | None, Option(envvar="CELLGAUGE_TOKEN", help="The service's token, if it has one.")] = None,
    speed: Annotated[float, Option(metavar="X", help="Times faster than life. With inf, nothing waits.")] = 600.0,
    copies: Annotated[
        int | None, Option(metavar="N", min=1, max=100_000, help="Cells per log. Default: 1, or 8 if simulated.")
    ] = None,
    type_name: Annotated[
        str | None, Option("--type", metavar="NAME", help="Which of the service's types the batteries are.")
    ] = None,
    pack: Annotated[str | None, Option(metavar="96s2p", help="The logs are of packs with this layout.")] = None,
    retry: Annotated[float, Option(metavar="S", help="How long to keep trying while the service is away.")] = 300.0,
    *,
    reading: "ReadOptions",
) -> None:
    """Stream logs into a running service, as if their batteries were live."""
    if not speed > 0:
        raise CellgaugeError(f"--speed is {speed:g}. Give a positive number: 1 is real time, and inf never waits.")
    if not retry >= 0:
        raise CellgaugeError(f"--retry is {retry:g}. Give seconds: 0 never tries again, and inf never gives up.")
    if pack is not None and not logs:
        raise CellgaugeError("--pack describes logs, and none is given. Name a pack's log, or leave --pack out.")
    from cellgauge.cell.layout import PackLayout
    from cellgauge.pipelines.replay import prepare_feeds, replay_feeds
    from cellgauge.pipelines.service_client import ServiceClient

    client, layout = ServiceClient(url, token, retry), None if pack is None else PackLayout.parse(pack)
    feeds = prepare_feeds(client, logs or [], copies, reading, type_name, layout)
    batteries = f"{len(feeds):,} {'pack' if pack else 'cell' if logs else 'simulated cell'}{'s' * (len(feeds) != 1)}"
    print(f"Replaying {batteries}. Watch at {printable(client.url)}/ and stop with Ctrl+C.", flush=True)
    totals: Counter[str] = Counter()
    shown = time.monotonic()
    with suppress(KeyboardInterrupt), show_progress() as progress:
        progress("Sending")
        for counts in replay_feeds(client, feeds, speed):
            totals += counts
            if sys.stderr.isatty() or time.monotonic() - shown > LINE_INTERVAL_S:
                progress(_summary(totals))
                shown = time.monotonic()
    print(f"{_summary(totals)}.")


def _summary(totals: Counter[str]) -> str:
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in totals.most_common())
    return f"Sent {totals.total():,} samples{': ' if outcomes else ''}{outcomes}"
