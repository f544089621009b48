"""Columns whose names put a device or a place around the quantity: ``sensor.shed_bms_voltage``, ``BAT.Curr``."""

import re
import unicodedata
from collections.abc import Collection

from cellgauge.data.tables.names import ROLE_UNITS, Match, name_key, trailing_unit, words

_QUANTITIES = {
    "current": "current curr amps amperage strom",
    "voltage": "voltage volts volt spannung",
    "temperature": "temperature temp temperatur",
    "soc": "soc",
}


def _words(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


_BATTERY = _words("battery batt bat batterie akku pack bms shunt smartshunt monitor total hv")
_OTHER_DEVICE = _words("solar pv panel grid mains ac load input output charger inverter motor phase alternator supply")
CHARGING, DISCHARGING = _words("charge charging chg"), _words("discharge discharging dchg dischg dsg")
_OTHER_QUANTITY = _words(
    "min max minimum maximum lowest highest low high avg average delta diff limit set setpoint target nominal rated "
    "cutoff start end float absorption starter aux auxiliary 12v mid midpoint mos mosfet fet board cpu balance "
    "balancing ambient over under open tube heatsink heater"
)
_STATISTIC = _words("mean last value sensor")
_RESPELLED = (
    (r"(?<=\w) ?\{.*\}$", ""),  # Grafana lists a series' tags after its name
    ("state.of.charge", "soc"),
    ("(batterie|akku)(?=spannung|strom|temp)", r"\1 "),
    (r"^((?:dis)?charge) ?(?=[(\[/] ?m?A\b)", r"\1 current "),
    (r"current[ _]in\b", "charge current"),
    (r"current[ _]out\b", "discharge current"),
    (r"^i[\W_]*(?=(dis|d)?ch(g|arg)|dsg)", "current "),
    ("entladestrom|放电电流|放電電流", " discharge current "),
    ("ladestrom|充电电流|充電電流", " charge current "),
)


def qualified_columns(header: tuple[str, ...], role: str, direction: Collection[str] = ()) -> list[Match]:
    """The columns that may hold a battery's own reading of a role, the likeliest first.

    With `direction`, only those that have one of these words.
    """
    matches, has_bus = [], any("busvoltage" in name_key(label) for label in header)
    for column, label in enumerate(header):
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", label))
        for pattern, plain in _RESPELLED:
            spaced = re.sub(pattern, plain, spaced, flags=re.IGNORECASE)
        parts = words(spaced)
        at = max((place for place, word in enumerate(parts) if word in _QUANTITIES[role].split()), default=None)
        if at is None or (direction and not set(direction) & set(parts)):
            continue
        others = set(parts) - set(direction)
        tail = "".join(word for word in parts[at + 1 :] if word in others - _BATTERY - _STATISTIC)
        numbered = re.search(r"cells? ?\d", " ".join(parts)) or ("cell" in others and tail.isdigit())
        known_tail = tail in ROLE_UNITS[role] or not tail or (tail.isdigit() and "(" not in label)
        if numbered or not known_tail or others & (_OTHER_QUANTITY | CHARGING | DISCHARGING):
            continue
        if has_bus and parts[at - 1 : at + 1] == ("shunt", "voltage"):
            continue  # beside a bus voltage, it is the shunt's own drop
        battery = len(others & _BATTERY)
        other_device = bool(others & _OTHER_DEVICE) or ("system" in others and not battery)
        if battery or not (other_device or role == "temperature"):
            rank = -1 if other_device else -2 * battery
            matches.append(Match(rank, column, trailing_unit(label, ROLE_UNITS[role])))
    return sorted(matches, key=lambda match: match[:2])
