"""The record, in a results folder, of which logs are finished and from what they were made."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cellgauge import __version__
from cellgauge.data.datasets.sources import CellFiles
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.estimate import EstimateJob, LogSummary
from cellgauge.pipelines.files.outputs import whole_file
from cellgauge.serving.gauge.estimate import columns_of, from_columns

JOURNAL_FILE = ".cellgauge-finished.jsonl"


class Journal:
    """A line is appended for each finished log, so a run that is killed loses only the logs in progress."""

    def __init__(self, folder: Path, job: EstimateJob) -> None:
        self._folder, self._path = folder, folder / JOURNAL_FILE
        self._settings = [__version__, job.bundle.id, asdict(job.reading), job.monitor_options, str(job.pack)]
        self._entries = _read_entries(self._path)
        self._tidy = not self._path.exists()

    def fingerprint(self, source: CellFiles) -> str:
        """A hash of all that decides a source's results. Take it before reading, in case the files still grow."""
        files = [(str(file.resolve()), _stamp(file)) for file in source.files]
        return hashlib.sha256(json.dumps([self._settings, files], sort_keys=True, default=repr).encode()).hexdigest()

    def finished(self, result: Path, fingerprint: str) -> list[LogSummary] | None:
        """The summaries of an earlier run from the same input, if its result files are still as it left them."""
        entry = self._entries.get(result.name, {})
        with suppress(KeyError, TypeError):  # a damaged entry only means that the log is done again
            summaries = [
                LogSummary(**fields | {"last": from_columns(fields["last"]), "resumed": True})
                for fields in entry["cells"]
            ]
            stamps = self._stamps(summaries)
            if all(stamps) and (entry["fingerprint"], entry["stamps"]) == (fingerprint, stamps):
                return summaries
        return None

    def add(self, result: Path, fingerprint: str, summaries: Sequence[LogSummary]) -> None:
        """Record a source that ended without an error."""
        if not self._tidy:  # drop superseded lines, and a last one that was cut short
            with whole_file(self._path, "--out") as partial:
                partial.write_text("".join(json.dumps(entry) + "\n" for entry in self._entries.values()))
            self._tidy = True
        entry = {
            "result": result.name,
            "fingerprint": fingerprint,
            "stamps": self._stamps(summaries),
            "cells": [asdict(cell) | {"last": cell.last and columns_of(cell.last)} for cell in summaries],
        }
        try:
            with self._path.open("a") as file:
                file.write(json.dumps(entry) + "\n")
        except OSError as error:
            raise CellgaugeError(
                f"{self._path} cannot be written ({error.strerror}). Give --out another place."
            ) from error

    def _stamps(self, summaries: Sequence[LogSummary]) -> list[list[int] | None]:
        return [_stamp(self._folder / summary.result) for summary in summaries]


def _read_entries(path: Path) -> dict[str, dict[str, Any]]:
    entries = {}
    with suppress(OSError), path.open("rb") as file:
        for line in file:
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                entries[entry["result"]] = entry
    return entries


def _stamp(path: Path) -> list[int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]
