"""The fleet job: estimate many logs on the local cores or a cluster, skip what is finished, and sum them up."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cellgauge.bundle.bundle import Bundle
from cellgauge.cell.layout import PackLayout
from cellgauge.data.datasets.sources import CellFiles, files_under, find_sources
from cellgauge.data.options import OptionsSource, read_options
from cellgauge.errors import CellgaugeError, WorkersDiedError
from cellgauge.pipelines.batch.fleet_summary import write_summary
from cellgauge.pipelines.batch.journal import JOURNAL_FILE, Journal
from cellgauge.pipelines.batch.shared_files import remote_job, sizes_of
from cellgauge.pipelines.batch.workers import Workers, open_workers
from cellgauge.pipelines.estimate import ONE_CELL, EstimateJob, LogSummary
from cellgauge.pipelines.files.outputs import (
    SUMMARY_FOLDER,
    check_result_file,
    file_name,
    remove_partials,
    result_paths,
)
from cellgauge.serving.gauge.monitor import Monitor

PROGRESS_STEPS = 20


@dataclass(frozen=True)
class FleetResult:
    """How each cell ended, in the order of the input, and where the table of them is if one was written."""

    cells: list[LogSummary]
    summary: Path | None


def estimate_fleet(
    bundle: Bundle,
    paths: Sequence[Path],
    out: Path | None,
    file_format: str = "csv",
    reading: OptionsSource = None,
    *,
    summary: Path | None = None,
    resume: bool = False,
    scheduler: str | None = None,
    pack: PackLayout = ONE_CELL,
    progress: Callable[[str], None] = lambda step: None,
    **monitor_options: Any,
) -> FleetResult:
    """Estimate each cell of some files and folders. One bad log does not stop the others."""
    Monitor(bundle, **monitor_options)  # a bad option is one mistake, not one per log
    if resume and not out:
        raise CellgaugeError("--resume looks for finished results in the folder of --out. Give --out DIR.")
    options, folders = read_options(reading), [path for path in paths if path.is_dir()]
    if out:
        _check_out(out, folders)
    sources = find_sources(paths, options, skip=out)
    job = EstimateJob(bundle, options, monitor_options, [file for source in sources for file in source.files], pack)
    results = _result_paths(sources, job.inputs, out, file_format)
    if summary:
        _check_summary(summary, out, folders, job.inputs, results)
    elif out and folders:
        summary = out / SUMMARY_FOLDER / f"summary.{file_format}"
        check_result_file(summary, job.inputs, "--summary")
    journal = Journal(out, job) if out and (resume or folders or len(paths) > 1) else None

    done: dict[int, list[LogSummary]] = {}
    with open_workers(scheduler) as workers, remote_job(job, out) if workers.remote else nullcontext(job) as task:
        for position, summaries in _run(workers, task, sources, results, journal, resume):
            done[position] = [replace(cell, source=str(sources[position].path)) for cell in summaries]
            if len(done) < len(sources) and len(done) % (1 + len(sources) // PROGRESS_STEPS) == 0:
                progress(f"Estimated {len(done)} of {len(sources)} logs")
    cells = [cell for position in sorted(done) for cell in done[position]]
    if out:
        remove_partials([out / cell.result for cell in cells if cell.result])
    if summary:
        write_summary(cells, bundle.id, summary)
    return FleetResult(cells, summary)


def _run(
    workers: Workers,
    job: Callable[..., list[LogSummary]],
    sources: Sequence[CellFiles],
    results: Sequence[Path | None],
    journal: Journal | None,
    resume: bool,
) -> Iterator[tuple[int, list[LogSummary]]]:
    """Yield each source's position and summaries, first of those that an earlier run finished."""
    waiting: list[int] = []
    calls: list[tuple[Any, ...]] = []
    fingerprints = [journal.fingerprint(source) for source in sources] if journal else []
    for position, (source, result) in enumerate(zip(sources, results, strict=True)):
        if resume and journal and result and (earlier := journal.finished(result, fingerprints[position])):
            yield position, earlier
            continue
        waiting.append(position)
        if workers.remote:
            calls.append((source.absolute(), result and result.absolute(), sizes_of(source)))
        else:
            calls.append((source, result))
    for number, outcome in workers.each(job, calls):
        position = waiting[number]
        source, result = sources[position], results[position]
        if isinstance(outcome, WorkersDiedError):
            outcome = [LogSummary(source.name, error=f"{source.path}: {outcome}")]
        elif journal and result and not any(cell.error for cell in outcome):
            journal.add(result, fingerprints[position], outcome)
        yield position, outcome


def _result_paths(
    sources: Sequence[CellFiles], inputs: Sequence[Path], out: Path | None, extension: str
) -> Sequence[Path | None]:
    if out is None:
        return [None] * len(sources)
    # A file's name is known to be usable. One from a partition may hold anything.
    names = [source.name if source.path in source.files else file_name(source.name) for source in sources]
    return result_paths([source.path for source in sources], out, extension, names, inputs)


def _check_out(out: Path, folders: Sequence[Path]) -> None:
    """Results may lie within an input folder, but only in a sub-folder of their own, which is not searched for logs."""
    for folder in folders:
        if not (out.is_dir() and out.resolve().is_relative_to(folder.resolve())):
            continue
        if out.samefile(folder) or (not (out / JOURNAL_FILE).exists() and files_under(out, out / SUMMARY_FOLDER)):
            raise CellgaugeError(
                f"Results in {out} would be mixed with the logs of {folder}. Give --out a folder of its own."
            )


def _check_summary(
    summary: Path, out: Path | None, folders: Sequence[Path], inputs: Sequence[Path], results: Sequence[Path | None]
) -> None:
    if summary.suffix.lower() not in (".csv", ".parquet"):
        raise CellgaugeError(f"{summary} names no format. Give --summary a file that ends in .csv or .parquet.")
    check_result_file(summary, inputs, "--summary")
    place = summary.resolve()
    if out and place.is_relative_to(out.resolve()):
        first = place.relative_to(out.resolve()).parts[0].casefold()
        if any(first in (path.name.casefold(), file_name(path.stem).casefold()) for path in results if path):
            raise CellgaugeError(f"{summary} is where a log's result goes. Give --summary another path.")
    elif within := [folder for folder in folders if place.is_relative_to(folder.resolve())]:
        raise CellgaugeError(f"{summary} would be taken for a log of {within[0]}. Give --summary a path outside it.")
