"""What every picture shares. Figures need no screen and leave pyplot's state alone."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

TRUTH, ESTIMATE = "#222222", "#1f6fb2"


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.8, 3.4)) -> tuple[Figure, list[Axes]]:
    """A grid of panels of the given size, in the product's style."""
    figure = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")
