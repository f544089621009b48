"""`register`, `promote` and `rollback`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from cellgauge.cli.console import printable, show_progress, show_table
from cellgauge.cli.reading import reads_logs

if TYPE_CHECKING:
    from cellgauge.data.options import ReadOptions
    from cellgauge.pipelines.promote import Promotion

DECLINED = 3
"""The exit status of a promotion that found the candidate worse."""

_FIGURE_NAMES = {
    "life_soh_rmse": "SOH, life",
    "piece_soh_rmse": "SOH, pieces",
    "life_soc_rmse": "SOC, life",
    "join_soc_rmse": "SOC, joined",
}
Name = Annotated[str, Argument(help="The model's name in the MLflow registry.")]


def register(bundle: Annotated[str, Argument(help="A bundle from `train` or `fit-cell`.")], name: Name) -> None:
    """Add a bundle to the MLflow registry as a model's newest version."""
    from cellgauge.pipelines import register as job

    print(f"Registered as {job.register(bundle, name).uri}")


@reads_logs
def promote(
    name: Name,
    dataset: Annotated[Path, Argument(help="Labelled cells. Those that either version was trained on are left out.")],
    version: Annotated[int | None, Option(metavar="N", min=1, help="Default: the newest, unless rolled back.")] = None,
    tolerance: Annotated[float, Option(metavar="POINTS", help="How much larger each RMSE may be.")] = 0.0,
    *,
    reading: "ReadOptions",
) -> None:
    """Make a version the champion if it is no worse. If it is worse, the exit status is 3."""
    with show_progress() as progress:
        from cellgauge.pipelines import promote as job

        promotion = job.promote(name, dataset, version, tolerance, progress, reading)
    if promotion.comparisons:
        show_table(
            f"RMSE in points on {', '.join(promotion.cells)}",
            ["Test", "Champion", "Candidate", "Worse"],
            [
                (_FIGURE_NAMES[row.figure], _points(row.champion), _points(row.candidate), "yes" if row.worse else "no")
                for row in promotion.comparisons
            ],
        )
        print()
    print(printable(_verdict(promotion)))
    if promotion.declined:
        raise Exit(DECLINED)


def rollback(name: Name) -> None:
    """Undo a model's last promotion."""
    from cellgauge.pipelines.promote import roll_back

    former, restored = roll_back(name)
    print(printable(f"{restored.uri} is the champion again" + (f", in place of {former.uri}." if former else ".")))


def _points(rmse: float) -> str:
    return f"{rmse:.4f}".replace("nan", "-")


def _verdict(promotion: "Promotion") -> str:
    candidate, champion = promotion.candidate, promotion.champion
    if champion is None:
        return f"{candidate.uri} is now the champion. There was none before."
    if candidate == champion:
        return f"{candidate.uri} is already the champion."
    if promotion.declined:
        return f"Declined: {candidate.uri} is worse, so {champion.uri} stays the champion."
    return f"{candidate.uri} is now the champion, in place of {champion.uri}."
