"""Which of a file's columns gives the time, in what unit, and whether its numbers are dates."""

from dataclasses import dataclass, field

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.logs import clocks, evidence
from cellgauge.data.logs.arranging import shares_stamps
from cellgauge.data.logs.clocks import FEWEST_PACE_ROWS, within
from cellgauge.data.logs.columns import SourceColumn
from cellgauge.data.logs.formats import GENERIC, Format
from cellgauge.data.options import ReadOptions
from cellgauge.data.tables.names import CLOCK_FACE, ROLE_UNITS, TIME_UNITS, Unit, in_base_unit
from cellgauge.errors import CellgaugeError, notice

BRIEF_S, BRIEF_FIXED_FORMAT_S = 300, 60
FULL_SWING = 0.2
"""The drift, as a share of the voltage, of a cell that fills or empties. None does so in a brief time."""
DOUBTFUL_STEP_S = 1000
DOUBTFUL_DATE_STEP_S = 100
"""Numbers with longer steps are taken for dates only if nothing else speaks against it."""
CURRENT_CHANGE = 0.01
"""The share of the peak current by which a new step differs from the last."""
RESTARTS_AT_CHANGES = 0.6
"""Time is a step's own if more than this share of its restarts come with a change of current."""


@dataclass
class Timing:
    """The part of a file's `Conventions` that is settled first, since the rest depends on it."""

    source: str
    known: Format
    options: ReadOptions
    sources: dict[str, SourceColumn]
    assumed: list[str]
    units: dict[str, Unit] = field(default_factory=dict)
    clock: str = "time"
    """The role whose column gives the time. `step_time` restarts and is summed; `date` counts from the first row."""
    renamed: dict[str, str] = field(default_factory=dict)

    @property
    def has_spreadsheet_days(self) -> bool:
        """Whether the dates are a spreadsheet's numbers, which follow the local clock as Unix time does not."""
        return "date" in self.sources and self.units.get("date") == clocks.SPREADSHEET_DAYS

    def by_role(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """Move columns to the roles that their content showed."""
        moved = {new: values[old] for old, new in self.renamed.items()}
        return {role: column for role, column in values.items() if role not in self.renamed} | moved

    def _settle_time(self, head: dict[str, Floats]) -> dict[str, Floats]:
        """Decide from a cell's first rows, and return them under the roles that they turned out to have."""
        self._settle_clock(head)
        for role, source in self.sources.items():
            if ROLE_UNITS.get(role):
                self.units.setdefault(
                    role, source.unit or self.known.units.get(role) or next(iter(ROLE_UNITS[role].values()))
                )
        self._settle_time_unit(self.by_role(head))
        head = self.by_role(head)
        self._question_resolution(in_base_unit(head[self.clock], self.units[self.clock]))
        return head

    def _settle_clock(self, head: dict[str, Floats]) -> None:
        """Find out whether numbers under a time's name are dates, and the reverse."""
        sources = self.sources
        alone = not {"time", "step_time"} & set(sources)
        if "date" in sources and "later_date" not in head and not alone:
            unit = self._stated_date_unit() or clocks.date_unit(head["date"], spreadsheet=not self.known.fixed)
            if unit:
                self.units["date"] = unit
            else:
                tell = self._warn if "date" in self.options.columns else self.assumed.append
                tell(f"{sources.pop('date').label!r} holds no dates that are known, and was left out.")
        elif "date" in sources and "later_date" not in head:
            if unit := self._stated_date_unit() or self._unit_as_dates("date", head["date"]):
                self.units["date"] = unit
            else:
                self._rename("date", "time")
                unit = self.options.unit("time") or sources["time"].unit
                sources["time"] = sources["time"]._replace(unit=unit if unit in TIME_UNITS.values() else None)
        elif "time" in sources and "date" not in sources and not self.known.fixed:
            unit = self._unit_as_dates("time", head["time"])
            if unit:
                self._rename("time", "date")
                self.units["date"] = unit
                self.assumed.append(f"{sources['date'].label!r} holds dates, in {unit.symbol}.")
        self.clock = next(role for role in ("time", "step_time", "date") if role in sources)
        if self.clock == "step_time":
            self.assumed.append(f"{sources['step_time'].label!r} restarts at each step, and is summed.")

    def _stated_date_unit(self) -> Unit | None:
        labelled = self.sources["date"].unit
        return self.options.unit("date") or (labelled if self.known.fixed and labelled in TIME_UNITS.values() else None)

    def _unit_as_dates(self, role: str, values: Floats) -> Unit | None:
        """The unit in which the only clock's numbers are dates. A count since boot can be as large as a date is."""
        label, labelled = self.sources[role].label, self.sources[role].unit
        labelled = labelled if labelled in TIME_UNITS.values() else None
        given = self.options.unit("time") or self.known.units.get("time")
        if not (given or labelled) and (form := clocks.packed_format(values)):
            raise CellgaugeError(
                f"{self.source}: {label!r} skips from 59 to 00, so {evidence.level(values):.0f} looks like a date's "
                f"digits. Give their format, such as --date-format {form}. If they are seconds, give --unit time=s."
            )
        unit = clocks.date_unit(values, spreadsheet=not self.known.fixed and (role == "date" or not labelled))
        if unit is None or (stated := given or labelled) == unit:
            return unit
        date_s = in_base_unit(values, unit)
        if given or (stated and role == "time") or clocks.is_too_sparse(date_s):
            return None
        step_s, likely = clocks.usual_step(date_s), within(evidence.level(date_s), clocks.LIKELY_DATES_S)
        if stated and stated.over > unit.over and not (likely and step_s < DOUBTFUL_DATE_STEP_S):
            return None
        if stated or not likely or (step_s >= DOUBTFUL_STEP_S and step_s % clocks.MINUTE_S):
            self._warn(
                f"{label!r} was read as dates, in {unit.symbol} and {step_s:g} s apart. "
                "If it counts from a start, such as a boot, give --unit time=UNIT."
            )
        return unit

    def _question_resolution(self, time_s: Floats) -> None:
        if len(time_s) > FEWEST_PACE_ROWS and shares_stamps(time_s):
            self._warn(
                f"many rows share each value of {self.sources[self.clock].label!r}, so charge is counted wrongly. "
                "Export the log with seconds, or name a finer column with --column time=NAME."
            )

    def _rename(self, old: str, new: str) -> None:
        self.sources[new], self.renamed[old] = self.sources.pop(old), new

    def _settle_time_unit(self, head: dict[str, Floats]) -> None:
        if self.clock == "date":
            return
        role, label, unit = self.clock, self.sources[self.clock].label, self.units[self.clock]
        date_s = in_base_unit(head["date"], self.units["date"]) if "date" in self.sources else None
        shown, pace = (None, np.nan) if date_s is None else clocks.time_unit_by_clock(head[role], date_s)
        if shown and shown[1:] != unit[1:]:
            if self._is_open(role) and unit != CLOCK_FACE:
                self.units[role] = shown
                if self.sources[role].unit:
                    self._warn(f"by the wall clock, {label!r} is in {shown.symbol}, and was read so.")
            else:
                self._warn(
                    f"by the wall clock, {label!r} is in {shown.symbol}. If so, give --unit {role}={shown.symbol}."
                )
        elif not shown and np.isfinite(pace):
            self._warn(f"{label!r} does not keep pace with the wall clock: {pace:.3g} s pass per count. Check both.")
        elif not shown and role not in self.options.units:
            self._question_pace(in_base_unit(head[role], unit), head)
        if shown and not self.sources[role].unit:
            self.sources[role] = self.sources[role]._replace(unit=self.units[role])
            self.assumed.append(f"By the wall clock, {label!r} is in {shown.symbol}.")
        if role == "time" and not self.known.fixed and self._is_step_time(head, date_s):
            self._warn(f"{label!r} restarts at each step, so the steps' times were summed.")
            self.units["step_time"], self.clock = self.units["time"], "step_time"
            self.renamed = dict.fromkeys(self.renamed or ["time"], "step_time")
            self.sources["step_time"] = self.sources.pop("time")

    def _question_pace(self, time_s: Floats, head: dict[str, Floats]) -> None:
        """Without a wall clock, only a pace that no battery keeps gives a wrong unit away."""
        label, step_s = self.sources[self.clock].label, evidence.level(np.diff(time_s))
        remedy = f"Check the unit of {label!r}, and give --unit {self.clock}=UNIT."
        has_pace, brief_s = len(time_s) > FEWEST_PACE_ROWS, BRIEF_FIXED_FORMAT_S if self.known.fixed else BRIEF_S
        is_brief = "voltage" in head and has_pace and 0 < step_s * len(time_s) < brief_s
        unlabelled = not self.sources[self.clock].unit
        if unlabelled and self.known is GENERIC and clocks.is_too_sparse(time_s):
            raise CellgaugeError(
                f"{self.source}: {label!r} moves by {step_s:g} from row to row, which can hardly be seconds. "
                f"Give --unit {self.clock}=us or --unit {self.clock}=ms, or --unit {self.clock}=s if it is."
            )
        if unlabelled and self.clock in self.known.units and not self.known.logger:
            self._warn(f"no wall clock confirms that time is in {self.units[self.clock].symbol}. {remedy}")
        elif has_pace and step_s >= DOUBTFUL_STEP_S:
            self._warn(f"samples are {step_s:g} s apart, as if time were in milliseconds. {remedy}")
        elif (
            is_brief
            and evidence.level(head["voltage"]) > evidence.LOWEST_CELL_V
            and max(evidence.drift(head["current"], head["voltage"])) > FULL_SWING
        ):
            self._warn(f"the cell fills or empties within {step_s * len(time_s):.3g} s. {remedy}")

    @staticmethod
    def _is_step_time(head: dict[str, Floats], date_s: Floats | None) -> bool:
        """Time restarts while the wall clock runs on, or, without one, again and again just as the current changes."""
        rows, current = clocks.restarts(head["time"]), head["current"]
        if date_s is not None:
            return len(rows) > 0 and bool(np.all(date_s[rows] >= date_s[rows - 1]))
        peak_a = evidence.peak(current)
        changes = np.abs(current[rows + 1] - current[rows - 1]) > CURRENT_CHANGE * peak_a
        return len(rows) > 1 and changes.mean() > RESTARTS_AT_CHANGES

    def _is_open(self, role: str) -> bool:
        return not self.known.fixed and role not in self.options.units

    def _warn(self, message: str) -> None:
        notice(f"{self.source}: {message}")
