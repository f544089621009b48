"""The formats of logs. Each says how it is recognised and where it departs from the common names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from cellgauge.data.tables.names import (
    FRACTION,
    HOUR,
    MICROSECOND,
    MILLISECOND,
    MINUTE,
    PARTS_PER_MILLION,
    PERCENT,
    Unit,
)

BDF_NAMES = {
    "time_s": ("Test Time / s", "test_time_second"),
    "current_a": ("Current / A", "current_ampere"),
    "voltage_v": ("Voltage / V", "voltage_volt"),
    "temperature_c": ("Surface Temperature / degC", "surface_temperature_celsius"),
    "ambient_c": ("Ambient Temperature / degC", "ambient_temperature_celsius"),
    "cycle": ("Cycle Count / 1", "cycle_count"),
    "net_capacity_ah": ("Net Capacity / Ah", "net_capacity_ah"),
    "unix_time_s": ("Unix Time / s", "unix_time_second"),
    "bms_soc": ("BMS SOC / 1", "bms_soc"),
}
"""Each field of a log, with its label and its snake-case name in the Battery Data Format, which lacks the last."""

BMS_THERMOMETER_NAMES = (
    "cell temperature 1, cell temp 1, battery temperature 1, battery temp 1, battery t1, pack t1, "
    "max cell temperature, max cell temp, bcell max temp"
)
"""A word in such a column, such as OPEN, is a lost reading."""

COMMON_NAMES = {
    "time": "test time, total time, elapsed time, time elapsed, elapsed, run time, time, relative time, rel time, "
    "uptime, seconds, secs, millis, micros, timeus, timems, time since boot, time boot, t, zeit, "
    "時間, temps, tiempo, 总时间, 测试时间, 时间",
    "step_time": "step time",
    "date": "unix time, date time, timestamp, date and time, absolute time, real time, system time, unix timestamp, "
    "epoch time, time unix, posix time, epoch, unix, utc time, utc, local time, ts, recorded at, "
    "created at, date, zeitstempel, datum, 日時, 绝对时间, 系统时间, 日期, last changed, last updated, device time",
    "current": "current, cell current, battery current, batt current, bat current, pack current, current measured, "
    "measured current, curr, cur, amps, amperes, i, i cell, i batt, i bat, i pack, strom, courant, corriente, "
    "pack amps, battery amps, total current, bms current, hv current, total cur, batt i, bat i, "
    "pack i, amperage latest, 电流, 总电流, 電流",
    "voltage": "voltage, cell voltage, terminal voltage, battery voltage, batt voltage, bat voltage, voltage measured, "
    "measured voltage, pack voltage, potential, volts, volt, vol, v, u, v cell, u cell, v batt, v bat, u batt, u bat, "
    "v pack, spannung, tension, voltaje, pack volts, battery volts, total voltage, total volt, sum voltage, "
    "bms voltage, hv voltage, total vol, batt v, bat v, pack v, vbat latest, 电压, 总电压, 電圧",
    "temperature": "surface temperature, cell surface temperature, "
    "surface temperature t1, temperature t1, cell temperature, cell temp, "
    "battery temperature, battery temp, batt temp, bat temp, surface temp, temperature measured, temperature, temp, "
    "temperature 1, temp 1, pack temperature, pack temp, t cell, t batt, t bat, t1, t, temperatur, temperatura, "
    f"{BMS_THERMOMETER_NAMES}, 温度",
    "ambient": "ambient temperature, ambient temp, environment temperature, chamber temperature, chamber temp, "
    "ambient, t ambient, t amb, t env, 环境温度",
    "cycle": "cycle count, cycle index, cycle number, cycle no, cycle num, cycle id, cycle, cyc, zyklus, 循环号, 循环",
    "net_capacity": "net capacity",
    "charged": "charge capacity, charging capacity",
    "discharged": "discharge capacity, discharging capacity",
    "soc": "bms soc, soc, state of charge, battery soc, batt soc, bat soc, pack soc, battery state of charge, rsoc, "
    "relative state of charge, battery level, battery percent, battery percentage, bcell soc, ladezustand, 荷电状态",
    "state": "step type, state, status, mode, step name, step mode, direction, 状态, 工步类型, 工步状态",
    "cell": "cell id, cell name, battery id, battery name, cell, battery, cell no, cell number, serial number, serial, "
    "device id, pack id, module id, unit id, asset id, vehicle id, vin, device, id",
}
"""The names of each role, best first. Case, spaces, punctuation and a unit at the end do not matter."""

DOUBTFUL_ID_NAMES = (
    "battery, address, addr, bms address, pack address, slave, slave id, node, node id, bms, bms id, pack, pack no, "
    "pack number, battery no, battery number, module, module no, string, bank, rack, instance, channel, slot, "
    "unit, unit no, inst, batt, bat, batt id, bat id, battery index, pack index, string id, bank id, rack id, sn"
)
"""A column with such a name holds the cells' IDs only if its values behave so."""


@dataclass(frozen=True)
class Format:
    """A family of files.

    Attributes
    ----------
    signature
        A pattern that is sought in the text above the header, followed by the header with one label on each line.
    names
        Names by role, which go before the common ones. None leaves a role unread.
    units
        The unit of a column that states none, by role. Otherwise it is s, A, V, degC or Ah.
    date_order
        How the maker writes dates, for files whose dates do not show it.
    fixed
        The format prescribes sign and units, so the checks warn and change nothing.
    cutoff_v
        The voltage down to which the publisher counts capacity.
    logger
        It is a field logger's, not a cycler's. Its sign yields to the voltage, and its no-data codes are decoded.
    sign
        -1 if positive current usually discharges.
    daily
        Its time starts again at midnight.
    no_current
        What it writes for a current that it does not know.
    rest
        A pattern, sought as the signature is, that marks a file without a current column as one at open circuit.
    """

    name: str
    signature: str
    names: Mapping[str, str | None] = field(default_factory=dict)
    units: Mapping[str, Unit] = field(default_factory=dict)
    date_order: str | None = None
    fixed: bool = False
    cutoff_v: float | None = None
    logger: bool = False
    sign: float = 1.0
    daily: bool = False
    no_current: float | None = None
    rest: str | None = None


_NO_COUNTERS = {"charged": None, "discharged": None}
GENERIC = Format("Table", "", logger=True)
FORMATS = (
    Format("NASA ageing set", r"\ANASA set", fixed=True, cutoff_v=2.7),
    Format(
        "Battery Data Format",
        r"\A(?=.*^(current / a|current_ampere)$)(?=.*^((test|unix) time / m?s|(test|unix)_time_(milli)?second)$)",
        _NO_COUNTERS,
        fixed=True,
    ),
    Format("cellgauge's own names", r"\A(?=.*^(?-i:current_a)$)(?=.*^time_s$)", _NO_COUNTERS, fixed=True),
    Format("Kollmeyer set", r"\AMATLAB file.*^battery_temp_degc$", {"net_capacity": "ah"}, date_order="mdy"),
    Format("Battery Archive", r"^environment_temperature ?\(c\)$"),
    Format(
        "BioLogic",
        r"(EC|BT)-Lab ASCII FILE|^<?(ewe|ecell)>?/m?v$",
        {
            "voltage": "ecell, ewe-ece, ewe",
            "current": "i",
            "cycle": "cycle number, z cycle",
            "net_capacity": "q-qo",
            "state": None,
        },
        date_order="mdy",
        rest=r"^Open Circuit Voltage\s*$|\A(?!.*^(ox/red|control|dq|\(q))(?=.*^mode$).*^error$",
    ),
    Format(
        "BaSyTec",
        r"basytec|^~time ?\[",
        {"cycle": "cyc-count", "net_capacity": "ah", "state": "command", "date": "date time, date and time"},
        {"time": HOUR},
        date_order="dmy",
    ),
    Format("Novonix", r"novonix|^run time \(h\)$.*^potential", {"state": None}, {"time": HOUR}),
    Format(
        "Digatron",
        r"^(prog(ram)?\.? ?(time|duration)|progr\. ?zeit|ahaccu)",
        {
            "time": "prog time, program time, program duration, progr zeit",
            "step_time": "step time, step duration",
            "temperature": "temperature, t1, logtemp001",
            "ambient": "tenv, chambert",
            "net_capacity": "ahaccu, capacity",
        },
        date_order="mdy",
    ),
    Format(
        "Maccor",
        r"^(dpt time|rec#|cyc#|cycle [pc]|m?amp-hr)$",
        {
            "time": "test time, test",
            "step_time": "step time",
            "date": "dpt time",
            "current": "current, amps, mamps",
            "voltage": "voltage, volts, mvolts",
            "cycle": "cyc, cycle c, cycle p, cycle",
            "state": "state, md, mode",
            "temperature": "temp 1, aux 1 temp, temperature",
            "ambient": "ev temp",
        },
        {"time": MINUTE},
        date_order="mdy",
    ),
    Format(
        "Landt",
        r"^(date.time.iso.string|testtime(/\w+)?|systime|step-index|测试时间(/\w+)?)$",
        {"date": "date time iso string, systime, dpt-time", "state": "step name, step-state, state, 工作模式, 状态"},
        date_order="mdy",
    ),
    Format(
        "Neware",
        r"\ANeware binary|^(datapoint|record (id|index|number)|记录序号|数据序号"
        r"|d?chg\. cap\..*|[^\n]*\(h:min:s\.ms\))$",
        {
            "time": "total time, cumulative time, test time, 总时间",
            "step_time": "time, relative time, step time, 相对时间, 时间",
            "temperature": "t1, aux t1, temperature, auxiliary channel tu1 t",
            "charged": "chg cap, charge capacity",
            "discharged": "dchg cap, discharge capacity",
        },
    ),
    Format(
        "Arbin",
        r"^data[ _]point$|^test[ _]time.*^(step|cycle)[ _]index$",
        {"temperature": "aux temperature 1, aux temperature, temperature c 1, aux temperature c 1, temperature"},
        date_order="mdy",
    ),
    Format(
        "LeafSpy",
        r"^gids$",
        {"date": "epoch time, date time", "temperature": "pack t1 c", "ambient": None, "cell": None},
        {"soc": PARTS_PER_MILLION},
        logger=True,
        sign=-1.0,
    ),
    Format(
        "VESC Tool",
        r"^ms.today$",
        {"time": "ms today", "voltage": "input voltage", "current": "current in"},
        {"time": MILLISECOND},
        logger=True,
        sign=-1.0,
        daily=True,
    ),
    Format(
        "ArduPilot",
        r"\A(?=.*^time[um]s$)(?=.*^volt$).*^curr$|^(?-i:BAT)(\[0\])?\.volt$",
        {
            "time": "timeus, bat timeus",
            "voltage": "volt, bat volt, bat 0 volt",
            "current": "curr, bat curr, bat 0 curr",
            "temperature": "temp, bat temp, bat 0 temp",
            "soc": "rem pct, bat rem pct, bat 0 rem pct",
            "cell": "inst, instance, bat inst, bat instance",
        },
        {"soc": PERCENT},
        logger=True,
        sign=-1.0,
    ),
    Format(
        "PX4",
        r"\A(?=.*^timestamp$)(?=.*^voltage.v$)"
        r"((?=.*^remaining$).*^(discharged.mah|cell.count)$|.*^(voltage|current).(filtered|average).[av]$)",
        {"time": "timestamp", "soc": "remaining"},
        {"time": MICROSECOND, "soc": FRACTION},
        logger=True,
        sign=-1.0,
        no_current=-1.0,
    ),
)


def recognise(preamble: str, header: tuple[str, ...]) -> Format:
    """The first format whose signature fits."""
    return next((entry for entry in FORMATS if fits(entry.signature, preamble, header)), GENERIC)


def fits(pattern: str, preamble: str, header: tuple[str, ...]) -> bool:
    """Whether a pattern is found in the text above the header, followed by the header with a label on each line."""
    text = "\n".join([preamble[:2000], *(label.strip()[:80] for label in header)])
    return bool(re.search(pattern, text, re.IGNORECASE | re.MULTILINE | re.DOTALL))
