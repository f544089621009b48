"""The words by which a column of states tells charge from discharge."""

import re

from cellgauge.data.tables.names import name_key

_DISCHARGING = re.compile(
    r"^d$|^dch$|dis?ch|dchg|dsg|^(cc|cv|cp|cr|cccv|rate)dc?$|^d(cc|cv|cp|rate)$|entlad|^ela$|^out$|放[电電]"
)
_CHARGING = re.compile(r"^c$|^cha$|charg|chg|chrg|^(cc|cv|cp|cccv|rate)c$|^c(cc|cv|rate)$|^lad|^in$|充[电電]")
_FLAG_LABEL = re.compile(r"(?:is|battery)?((?:dis)?charging)(?:flag)?")
_ANSWERS = dict.fromkeys(("1", "1.0", "true", "yes", "on"), 1.0)
_ANSWERS |= dict.fromkeys(("0", "0.0", "false", "no", "off"), -1.0)


def direction(state: str, label: str) -> float:
    """1 for charge, -1 for discharge and 0 for anything else. Under a label such as `Charging`, a yes or no will do."""
    if (flag := _FLAG_LABEL.fullmatch(name_key(label))) and state.lower() in _ANSWERS:
        return _ANSWERS[state.lower()] * direction(flag[1], "")
    word = name_key(state)
    return -1.0 if _DISCHARGING.search(word) else 1.0 if _CHARGING.search(word) and "not" not in word else 0.0
