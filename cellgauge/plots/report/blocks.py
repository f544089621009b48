"""What a page is made of. All text is plain, and the template escapes it."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from matplotlib import rc_context

from cellgauge.plots.style import new_figure


@dataclass(frozen=True)
class PageTable:
    """Rows whose first entry names them. `bar` is a column to draw bars in; `shaded` is a matrix's side to shade."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    bar: int | None = None
    shaded: int = 0

    def weight(self, row: int, column: int) -> float:
        """An entry's size beside the largest that is drawn with it, from 0 to 1. It is 0 if it is not drawn."""
        if column == self.bar:
            peers = [entries[column] for entries in self.rows]
        elif row < self.shaded and 1 <= column <= self.shaded:
            peers = list(self.rows[row][1 : self.shaded + 1])
        else:
            return 0.0
        value, sizes = self.rows[row][column], [peer for peer in peers if isinstance(peer, int | float) and peer > 0]
        return value / max(sizes) if isinstance(value, int | float) and value > 0 else 0.0


@dataclass(frozen=True)
class Plot:
    """One panel. Users' names go in the caption, where they stay text in any script."""

    caption: str
    svg_base64: str

    @classmethod
    def of(cls, caption: str, draw: Callable[..., None], content: object) -> "Plot":
        """Draw at a size whose labels are legible on a phone."""
        figure, (panel,) = new_figure(size=(4.2, 3.0))
        figure.set_layout_engine(None)  # fitting the margins would double the time
        figure.subplots_adjust(left=0.16, right=0.97, bottom=0.16, top=0.97)
        draw(panel, content)
        svg = io.BytesIO()
        with rc_context({"svg.hashsalt": "cellgauge"}):  # so that the same scores give the same page
            figure.savefig(svg, format="svg", metadata={"Date": None})
        return cls(caption, base64.b64encode(svg.getvalue()).decode())


@dataclass(frozen=True)
class Topic:
    """A heading, what it shows, and its tables and plots."""

    title: str
    text: str
    tables: Sequence[PageTable] = field(default_factory=list)
    plots: Sequence[Plot] = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    """Topics that rest on the same evidence. `caution` says what that evidence cannot show."""

    title: str
    topics: Sequence[Topic]
    caution: str = ""
