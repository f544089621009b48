"""A file's units and sign, settled from its header and its first rows.

What the user gives is final. What a fixed format prescribes is questioned but kept. Anything else is corrected, with
a notice, where the readings leave no doubt, and refused where they show a fault but not its remedy.
"""

from dataclasses import dataclass, field

import numpy as np

from cellgauge._types import Floats
from cellgauge.data.logs import evidence
from cellgauge.data.logs.clocks import within
from cellgauge.data.logs.formats import GENERIC
from cellgauge.data.logs.timing import Timing
from cellgauge.data.tables.names import (
    AMPERE,
    FRACTION,
    MILLIVOLT,
    PERCENT,
    VOLT,
    in_base_unit,
)
from cellgauge.errors import CellgaugeError

HIGHEST_V = 1000.0
HIGHEST_CELL_V = 5.5
DOUBTFUL_CELL_A, HIGHEST_CELL_A = 400.0, 1500.0
_DERIVED = ("later_date", "current")
"""Roles that need no column of their own."""
COUNTERS = ("net_capacity", "charged", "discharged")

# Levels
HIGH_VOLTAGE_QUANTILE = 0.9
VOLTS_READ_AS_MV = (0.001, 0.005)
"""Where a cell's voltage lands if a column in volts is headed mV."""
NEGATIVE_VOLTAGE_SHARE = 0.05
SMALL_BATTERY_V = 20
DOUBTFUL_BESIDE_MV_A = 20
"""A logger that writes mV without saying so probably writes mA too, so far less current raises doubt."""
LIKE_KELVIN, LIKE_FAHRENHEIT = (230, 350), (60, 230)
FULLEST_SOC = 1.5
"""An SOC that is usually above this is in another unit."""

# Sign. Agreement and step response run from -1 to 1, and drift is a share of the voltage: see `evidence`.
CLEAR_AGREEMENT = 0.9
REVERSED_RESPONSE, CONFIRMING_RESPONSE = -0.8, 0.5
FEWEST_CURRENT_STEPS = 3
TELLING_CORRELATION = 0.7
DRIFT_DOMINANCE = 5
"""Drift one way shows the sign only if it is this many times that the other way."""
CONFIRMING_DRIFT = 0.005
DRIFT_WITH_STEPS, DRIFT_ALONE = 0.002, 0.04
"""The drift against the current that shows a reversed sign, with a few steps that say so too and without."""
STATED_DRIFT_WITH_STEPS, STATED_DRIFT_ALONE = 0.02, 0.1
"""The same where the format or the user states the sign, which takes more to question."""

_USUAL_SIGN = "Positive current discharges, as is usual in this format."

COUNTER_AGREEMENT = (0.8, 1.25)
"""How far a charge counter may move per Ah of integrated current."""


@dataclass
class Conventions(Timing):
    """How a table's numbers become a log's: its time, and then its readings. `settle` fills it in."""

    sign: float = 1.0
    sign_by_state: bool = False
    counter_sign: float = 1.0
    questioned: set[str] = field(default_factory=set)
    """The roles whose readings as a whole have had a notice, so that single ones need none."""
    _may_be_unsigned: bool = True

    def settle(self, head: dict[str, Floats]) -> None:
        """Decide from the first rows of one cell."""
        head = self._settle_time(head)
        self._settle_levels(head)
        self._settle_soc(head)
        readings = self.convert(head)
        self._settle_sign(readings)
        self._settle_temperatures(readings)
        self._settle_counters(readings)
        unstated = [
            role for role in ("time", "current", "voltage") if role in self.sources and not self.sources[role].unit
        ]
        if unstated:
            listed = ", ".join(f"{self.sources[role].label!r} in {self.units[role].symbol}" for role in unstated)
            if self.known is GENERIC:
                self._warn(f"some columns state no unit. Read: {listed}. If not, give --unit ROLE=UNIT.")
            else:
                self.assumed.append(f"Units are the format's usual ones: {listed}.")

    def convert(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """The columns that are in use, in base units."""
        used = {role: column for role, column in values.items() if role in self.sources or role in _DERIVED}
        return {role: in_base_unit(column, self.units.get(role)) for role, column in used.items()}

    def signed_current(self, readings: dict[str, Floats]) -> Floats:
        """The current, positive on charge. A long file may reach its first discharge late, so this keeps watch."""
        current = readings["current"] if self.sign > 0 else 0.0 - readings["current"]
        if self._may_be_unsigned and evidence.has_both_signs(current):
            self._may_be_unsigned = False
        state = readings.get("state")
        if (
            state is not None
            and not self.sign_by_state
            and min(evidence.state_agreement(current, state)) < -CLEAR_AGREEMENT
        ):
            self._follow_state()
        if state is not None and self.sign_by_state:
            return np.where(state == 0, current, state * np.abs(current)) + 0.0
        if self._may_be_unsigned and "voltage" in readings and evidence.is_unsigned(current, readings["voltage"]):
            self._report_unsigned()
        return current

    def _follow_state(self) -> None:
        label = self.sources["state"].label
        if self.known.fixed or self.options.sign == "charge-positive" or not self._may_be_unsigned:
            self._warn(f"the current's sign contradicts column {label!r}. It was kept: check it.")
            self.sources.pop("state")
            return
        self.sign_by_state = True
        if self.known.logger:
            self._warn(f"the current's sign does not follow column {label!r}, so it was taken from that column.")
        else:
            self.assumed.append(f"The current is unsigned, and takes its sign from {label!r}.")

    def _report_unsigned(self) -> None:
        remedy = "name the column of the step's type with --column state=NAME"
        if "state" in self.options.columns and "state" in self.sources:
            remedy = f"write 'charge' and 'discharge' in column {self.sources['state'].label!r}"
        message = (
            "the voltage both rises and falls under a current of one sign, so the current looks unsigned. Make it "
            f"negative on discharge, or {remedy}."
        )
        if not (self.known.fixed or self.options.sign):
            raise CellgaugeError(f"{self.source}: {message} If it really flows one way, say which with --sign.")
        self._warn(message)
        self._may_be_unsigned = False

    def _settle_levels(self, head: dict[str, Floats]) -> None:
        if "voltage" not in head:
            return
        label, voltage_v = self.sources["voltage"].label, in_base_unit(head["voltage"], self.units["voltage"])
        high_v, rescaled = evidence.level(voltage_v, HIGH_VOLTAGE_QUANTILE), False
        if high_v > HIGHEST_V and self.units["voltage"] == VOLT and "voltage" not in self.options.units:
            if rescaled := self._is_open("voltage"):
                self._warn(f"{label!r} reaches {high_v:g}, so it was read as mV. If not, give --unit voltage=V.")
                self.units["voltage"], high_v = MILLIVOLT, high_v / 1000
            else:
                self._warn(f"{label!r} reaches {high_v:g}. If that is mV, give --unit voltage=mV.")
        elif (
            self.units["voltage"] == MILLIVOLT
            and within(high_v, VOLTS_READ_AS_MV)
            and "voltage" not in self.options.units
        ):
            self._warn(f"{label!r} is only about {1000 * high_v:.3g} mV. If that is volts, give --unit voltage=V.")
        if np.count_nonzero(voltage_v < 0) > NEGATIVE_VOLTAGE_SHARE * len(voltage_v):
            self._warn(f"{label!r} is negative. That is usual in a half cell; otherwise check the leads.")
            self.questioned.add("voltage")
        if "current" not in self.sources:
            self._warn("it is a rest at open circuit, with no column of current, so the current is 0.")
            return
        source, high_a = self.sources["current"], evidence.peak(head["current"])
        if self.units["current"] != AMPERE or "current" in self.options.units:
            return
        problem = f"{source.label!r} reaches {high_a:g}, which may be mA. Give --unit current=mA or --unit current=A."
        if (
            source.unit is None
            and self.known is GENERIC
            and (high_a > DOUBTFUL_BESIDE_MV_A if rescaled else high_a > DOUBTFUL_CELL_A and high_v < SMALL_BATTERY_V)
        ):
            raise CellgaugeError(f"{self.source}: {problem}")
        if high_a > HIGHEST_CELL_A or (high_a > DOUBTFUL_CELL_A and high_v < HIGHEST_CELL_V):
            self._warn(problem)

    def _settle_soc(self, head: dict[str, Floats]) -> None:
        if "soc" not in self.sources:
            return
        label, usual = self.sources["soc"].label, evidence.level(head["soc"], HIGH_VOLTAGE_QUANTILE)
        if not self.sources["soc"].unit and "soc" not in self.known.units:
            self.units["soc"] = PERCENT if usual > FULLEST_SOC else FRACTION
        if in_base_unit(evidence.level(head["soc"]), self.units["soc"]) > FULLEST_SOC:
            self._warn(f"{label!r} is about {usual:g}, and was left out. To read it as SOC, give --unit soc=UNIT.")
            del self.sources["soc"]

    def _settle_sign(self, readings: dict[str, Floats]) -> None:
        if self.options.sign:
            self.sign = -1.0 if self.options.sign == "discharge-positive" else 1.0
        elif self.known.sign < 0:
            self.sign = -1.0
            self.assumed.append(_USUAL_SIGN)
        current = self.sign * readings["current"]
        charge, discharge = evidence.state_agreement(current, readings["state"]) if "state" in readings else (0, 0)
        if charge < -CLEAR_AGREEMENT and discharge < -CLEAR_AGREEMENT:
            self._reverse(f"column {self.sources['state'].label!r} says that positive current discharges")
        if max(abs(charge), abs(discharge)) > CLEAR_AGREEMENT or "voltage" not in readings:
            return
        present = np.isfinite(current + readings["voltage"]) & ~evidence.spikes(current)
        current, voltage = current[present], readings["voltage"][present]
        if not current.any() or evidence.is_unsigned(current, voltage):
            return
        response, steps = evidence.step_response(current, voltage)
        if abs(fit := evidence.step_correlation(current, voltage)) > TELLING_CORRELATION:
            response, steps = np.sign(fit), max(steps, FEWEST_CURRENT_STEPS)
        along, against = evidence.drift(current, voltage)
        open_to_doubt = self.known is GENERIC and not self.options.sign
        with_steps = DRIFT_WITH_STEPS if open_to_doubt else STATED_DRIFT_WITH_STEPS
        alone = DRIFT_ALONE if open_to_doubt else STATED_DRIFT_ALONE
        plain_drift = max(along, against) > max(DRIFT_DOMINANCE * min(along, against), alone)
        if plain_drift and not evidence.has_both_signs(current):
            # In a log of charges alone, a rise in load leads from one session's taper to the next one's emptier cell.
            # So steps outweigh the drift, which may be the recovery after pulses, only if the falls in load agree.
            agreed = response * evidence.release_response(current, voltage) > 0
            response = response if agreed else np.sign(along - against)
        by_steps = response < REVERSED_RESPONSE and (steps >= FEWEST_CURRENT_STEPS or against > max(along, with_steps))
        by_drift = response <= 0 and against > max(DRIFT_DOMINANCE * along, alone)
        if by_steps or by_drift:
            self._reverse("the voltage falls when the current is positive")
        elif (
            open_to_doubt
            and response < CONFIRMING_RESPONSE
            and along < max(DRIFT_DOMINANCE * against, CONFIRMING_DRIFT)
        ):
            self._warn(
                "the voltage does not show whether positive current charges, as was assumed. "
                "Give --sign charge-positive or --sign discharge-positive."
                + ("" if evidence.has_both_signs(current) else " If it flows both ways, make it negative on discharge.")
            )

    def _reverse(self, reason: str) -> None:
        if self.known is GENERIC and not self.options.sign:
            self.sign = -1.0
            self._warn(f"{reason}, so the current's sign was reversed. To keep it, give --sign charge-positive.")
        elif self.known.logger and not self.options.sign:
            self.sign = 1.0
            self.assumed.remove(_USUAL_SIGN)
            self._warn(
                "positive current charges here, unlike in most such logs. If not, give --sign discharge-positive."
            )
        else:
            other = "discharge-positive" if self.sign > 0 else "charge-positive"
            self._warn(f"{reason}. If the sign is wrong, give --sign {other}.")

    def _settle_temperatures(self, readings: dict[str, Floats]) -> None:
        for role in {"temperature", "ambient"} & set(readings):
            label, usual = self.sources[role].label, evidence.level(readings[role])
            if (
                not (self.known.fixed or self.known is GENERIC or role in self.options.columns)
                and (readings[role] == 0).all()
            ):
                self.assumed.append(f"{label!r} reads exactly 0, as it does with no sensor, and was left out.")
                del self.sources[role]
            elif within(usual, LIKE_KELVIN) or (within(usual, LIKE_FAHRENHEIT) and not self.sources[role].unit):
                self._warn(f"{label!r} is about {usual:g}, which is odd in degC. Check it, or give --unit {role}=UNIT.")
                self.questioned.add(role)

    def _settle_counters(self, readings: dict[str, Floats]) -> None:
        """A counter is trusted over the current later on, so it has to agree with the current here."""
        if "net_capacity" in readings:
            roles, counter_ah = ["net_capacity"], readings["net_capacity"]
        elif "charged" in readings and "discharged" in readings and not self.sign_by_state:
            roles, counter_ah = ["charged", "discharged"], np.abs(readings["charged"]) - np.abs(readings["discharged"])
        else:
            roles = []
        for role in (set(COUNTERS) - set(roles)) & set(self.options.columns) & set(self.sources):
            self._warn(f"--column {role} has no effect: the counter is net_capacity, or else charged with discharged.")
        if roles:
            ratio = evidence.counter_ratio(readings[self.clock], self.signed_current(readings), counter_ah)
            if within(-ratio, COUNTER_AGREEMENT) and (self.options.sign or not self.known.fixed):
                self.counter_sign = -1.0
            elif not (np.isnan(ratio) or within(ratio, COUNTER_AGREEMENT)):
                problem = f"{self.sources[roles[0]].label!r} moves {ratio:.3g} times as fast as the current implies"
                outcome = "" if self.known.fixed else ", and was left out"
                self._warn(f"{problem}{outcome}. Check the units of time, current and charge.")
                roles = roles if self.known.fixed else []
        for role in set(COUNTERS) - set(roles):
            self.sources.pop(role, None)
