"""Estimating on workers that may have disks of their own, where the client's paths mean other files or none."""

import socket
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from cellgauge.data.datasets.sources import CellFiles
from cellgauge.errors import CellgaugeError
from cellgauge.pipelines.estimate import EstimateJob, LogSummary

_REMEDY = "Mount it at the same path on every worker, or leave out --scheduler."

Sizes = Sequence[int | None]


def sizes_of(source: CellFiles) -> Sizes:
    """The size of each of a source's files, as this machine sees them."""
    return [_size(file) for file in source.files]


@dataclass(frozen=True)
class RemoteJob:
    """A job that first makes sure of its worker's view. `marker` is a file that the client put among the results."""

    job: EstimateJob
    marker: Path | None

    def __call__(self, source: CellFiles, result: Path | None, sizes: Sizes) -> list[LogSummary]:
        problem = self._problem(source, sizes)
        if problem is None:
            return self.job(source, result)
        return [LogSummary(source.name, error=f"{source.path}: the worker on {socket.gethostname()} {problem}")]

    def _problem(self, source: CellFiles, sizes: Sizes) -> str | None:
        if self.marker and _size(self.marker) is None:
            return f"does not share {self.marker.parent}, so its results would never arrive. {_REMEDY}"
        for file, wanted, found in zip(source.files, sizes, sizes_of(source), strict=True):
            if wanted is not None and (found is None or found < wanted):  # a log may have grown since
                return f"{'cannot see' if found is None else 'has a shorter copy of'} {file}. {_REMEDY}"
        return None


@contextmanager
def remote_job(job: EstimateJob, out: Path | None) -> Iterator[RemoteJob]:
    """The job for workers in other working directories. Its marker lasts as long as the block."""
    job = replace(job, inputs=[file.absolute() for file in job.inputs])
    if out is None:
        yield RemoteJob(job, None)
        return
    marker = out.absolute() / f".cellgauge-{uuid.uuid4().hex}.shared"
    try:
        out.mkdir(parents=True, exist_ok=True)
        marker.touch()
    except OSError as error:
        raise CellgaugeError(f"{out} cannot be written ({error.strerror}). Give --out another place.") from error
    try:
        yield RemoteJob(job, marker)
    finally:
        marker.unlink(missing_ok=True)


def _size(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except OSError:
        return None
