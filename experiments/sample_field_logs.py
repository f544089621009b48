"""One simulated spell of a 48 V battery, written as each field logger exports it. The tests and the fuzzer use it."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

START = datetime(2023, 8, 17, 6, 30, tzinfo=UTC)
LOADS_A = (0.0, -12.0, -31.0, -0.6, 18.0, -22.0, 0.0, 9.0)
LOAD_ROWS, STEP_S, CAPACITY_AH, RESISTANCE_OHM = 25, 10.0, 20.0, 0.03


class Sample(NamedTuple):
    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    percent: int

    @property
    def date(self) -> datetime:
        return START + timedelta(seconds=self.time_s)

    @property
    def stamp(self) -> str:
        return f"{self.date:%Y-%m-%d %H:%M:%S}"

    def iso(self, late_ms: int = 0) -> str:
        return f"{self.date:%Y-%m-%dT%H:%M:%S}.{late_ms:03}Z"


def duty(rows: int = 200) -> list[Sample]:
    """Loads and charges in turn, with noise on the current."""
    number = np.arange(rows)
    load_a = np.array(LOADS_A)[number // LOAD_ROWS % len(LOADS_A)]
    current_a = np.round(load_a * np.random.default_rng(0).normal(1, 0.01, rows), 2)
    soc = 0.8 + np.cumsum(current_a) * STEP_S / 3600 / CAPACITY_AH
    voltage_v = np.round(44 + 10 * soc + RESISTANCE_OHM * current_a, 2)
    columns = (STEP_S * number, current_a, voltage_v, 21 + number // 20 / 2, np.round(100 * soc).astype(int))
    return list(map(Sample._make, zip(*(column.tolist() for column in columns), strict=True)))


class FieldLog(NamedTuple):
    """The text above the rows, how a sample is written, and the optional fields of a log that it fills."""

    head: str
    line: Callable[[Sample], str]
    has: str = ""
    order: Callable[[list[str]], list[str]] = list

    def write(self, samples: list[Sample]) -> bytes:
        lines = "\n".join(map(self.line, samples)).split("\n")
        return "\n".join([self.head, *self.order(lines), ""]).encode()


def _newest_first(lines: list[str]) -> list[str]:
    return lines[::-1]


def _scaled(current_a: float) -> str:
    return f"{1000 * current_a:.0f} mA" if 0 < abs(current_a) < 1 else f"{current_a} A"


def _flux_tables(lines: list[str]) -> list[str]:
    """Series whose types differ each get their own annotations and header."""
    *tables, last = ([*_FLUX_HEAD.split("\n"), *lines[series::3], ""] for series in range(3))
    return [line for table in (*tables, last) for line in table][len(_FLUX_HEAD.split("\n")) :]


_FLUX_HEAD = (
    "#group,false,false,false,false,true,true,true\n"
    "#datatype,string,long,dateTime:RFC3339,double,string,string,string\n"
    "#default,_result,,,,,,\n,result,table,_time,_value,_field,_measurement,host"
)
_BOTH = "temperature_c bms_soc"
FIELD_LOGS = {
    "home_assistant": FieldLog(
        "entity_id,state,last_changed",
        lambda s: (
            f"sensor.van_battery_voltage,{s.voltage_v},{s.iso()}\nsensor.van_battery_current,{s.current_a},{s.iso(4)}\n"
            f"sensor.van_battery_temperature,{s.temperature_c},{s.iso(9)}\nsensor.van_solar_voltage,71.5,{s.iso(11)}\n"
            f"sensor.van_battery_state_of_charge,{s.percent},{s.iso(15)}\nswitch.van_heater,off,{s.iso(20)}"
        ),
        _BOTH,
        lambda lines: sorted(lines, key=lambda line: line.split(",")[0]),
    ),
    "home_assistant_two_currents": FieldLog(
        "entity_id,state,last_changed",
        lambda s: (
            f"sensor.batteriespannung,{s.voltage_v},{s.iso()}\nsensor.grid_current,2,{s.iso(2)}\n"
            f"sensor.battery_charge_current,{max(s.current_a, 0)},{s.iso(3)}\n"
            f"sensor.battery_discharge_current,{max(-s.current_a, 0)},{s.iso(6)}"
        ),
    ),
    "shunt_chip": FieldLog(
        "Time,INA226 Shunt Voltage,INA226 Bus Voltage,INA226 Current",
        lambda s: f"{s.stamp},{s.current_a / 1000},{s.voltage_v},{s.current_a}",
    ),
    "grafana_tags": FieldLog(
        'Time,"voltage {host=""pi"", site=""2""}","current {host=""pi"", site=""2""}"',
        lambda s: f"{s.stamp},{s.voltage_v} V,{s.current_a} A",
    ),
    "influx_flux": FieldLog(
        _FLUX_HEAD,
        lambda s: "\n".join(
            f",,{table},{s.iso()},{value},{name},battery,pi"
            for table, (name, value) in enumerate(
                {"current": s.current_a, "soc": s.percent, "voltage": s.voltage_v}.items()
            )
        ),
        "bms_soc",
        _flux_tables,
    ),
    "influx_from_home_assistant": FieldLog(
        ",result,table,_time,_value,_field,_measurement,domain,entity_id",
        lambda s: (
            f",,0,{s.iso()},{s.voltage_v},value,V,sensor,bms_total_voltage\n"
            f",,1,{s.iso(30)},{s.current_a},value,A,sensor,bms_current"
        ),
    ),
    "influx_by_measurement": FieldLog(
        ",result,table,_time,_value,_field,_measurement",
        lambda s: f",,0,{s.iso()},{s.voltage_v},value,voltage\n,,1,{s.iso()},{s.current_a},value,current",
    ),
    "influx_ql": FieldLog(
        "name,tags,time,current,voltage",
        lambda s: f"battery,,{s.date.timestamp():.0f}000000000,{s.current_a},{s.voltage_v}",
    ),
    "sensor_rows_with_units": FieldLog(
        "Timestamp;Sensor;Value;Unit",
        lambda s: f"{s.stamp};Voltage;{1000 * s.voltage_v:.0f};mV\n{s.stamp};Current;{s.current_a};A".replace(".", ","),
        order=_newest_first,
    ),
    "grafana": FieldLog(
        'sep=,\n"Time","Battery Voltage","Battery Current","Battery Temperature","SOC"',
        lambda s: f"{s.stamp},{s.voltage_v} V,{_scaled(s.current_a)},{32 + 1.8 * s.temperature_c:.1f} °F,{s.percent}%",
        _BOTH,
    ),
    "grafana_joined": FieldLog(
        '"Time","bms.voltage","bms.current"',
        lambda s: (
            f"{1000 * s.date.timestamp():.0f},{s.voltage_v},undefined\n"
            f"{1000 * s.date.timestamp() + 40:.0f},undefined,{s.current_a}"
        ),
    ),
    "victron": FieldLog(
        "timestamp,Gateway [0],Solar Charger [279],Solar Charger [279],Solar Charger [279],Battery Monitor [288],"
        "Battery Monitor [288],Battery Monitor [288],Battery Monitor [288],Battery Monitor [288],Battery Monitor [288],"
        "System overview [0],System overview [0],System overview [0]\n"
        "Africa/Kigali (+02:00),Log time offset,Voltage,Current,Charge state,Voltage,Starter battery voltage,Current,"
        "Battery temperature,State of charge,Low voltage alarm,Voltage,Current,Battery state\n"
        ",s,V,A,,V,V,A,C,%,,V,A,",
        lambda s: (
            f"{s.date + timedelta(hours=2):%Y-%m-%d %H:%M:%S},0,55.1,3.2,Bulk,{s.voltage_v},12.6,{s.current_a},"
            f"{s.temperature_c},{s.percent},No alarm,{s.voltage_v},{s.current_a},idle"
        ),
        _BOTH,
        _newest_first,
    ),
    "victron_merged_cells": FieldLog(
        "timestamp,Solar Charger [279],,Battery Monitor [288],,\n"
        "UTC (+00:00),Voltage,Current,Voltage,Current,State of charge\n,V,A,V,A,%",
        lambda s: f"{s.stamp},55.1,3.2,{s.voltage_v},{s.current_a},{s.percent}",
        "bms_soc",
    ),
    "leafspy": FieldLog(
        "Date/Time,Lat,Long,Gids,SOC,AHr,Pack Volts,Pack Amps,Max CP mV,Pack T1 F,Pack T1 C,CP1,12v Bat Amps,VIN,"
        "12v Bat Volts,Ambient,BLevel,epoch time,Plug State,Charge Mode",
        lambda s: (
            f"{s.date:%m/%d/%Y %H:%M},51 28.10,0 0.5,210,{10_000 * s.percent},561000,{s.voltage_v},{-s.current_a},4010,"
            f"{32 + 1.8 * s.temperature_c:.1f},{s.temperature_c},4001,na,AZE0-1,12.96V,68,90,"
            f"{s.date.timestamp():.3f},0,0,17"
        ),
        _BOTH,
    ),
    "vesc": FieldLog(
        "ms_today;input_voltage;temp_mos_max;temp_motor;current_motor;current_in;vesc_id;battery_level;",
        lambda s: (
            f"{(86_000_000 + 1000 * s.time_s) % 86_400_000:.0f};{s.voltage_v};"
            f"35;48;60.5;{-s.current_a};7;{s.percent / 100};"
        ),
        "bms_soc",
    ),
    "ardupilot": FieldLog(
        "TimeUS,Instance,Volt,VoltR,Curr,CurrTot,Temp,RemPct",
        lambda s: f"{1.5e9 + 1e6 * s.time_s:.0f},0,{s.voltage_v},52,{-s.current_a},0,{s.temperature_c},{s.percent}",
        _BOTH,
    ),
    "ardupilot_mavlogdump": FieldLog(
        "timestamp,TimeUS,Volt,Curr,CurrTot",
        lambda s: f"{s.date.timestamp():.2f},{9e7 + 1e6 * s.time_s:.0f},{s.voltage_v},{-s.current_a},0",
    ),
    "ardupilot_prefixed": FieldLog(
        "BAT.TimeUS,BAT.Volt,BAT.VoltR,BAT.Curr,BAT.CurrTot",
        lambda s: f"{8e8 + 1e6 * s.time_s:.0f},{s.voltage_v},52,{-s.current_a},0",
    ),
    "px4": FieldLog(
        "timestamp,voltage_v,current_a,current_average_a,discharged_mah,remaining,temperature,voltage_cell_v[0],"
        "serial_number,id",
        lambda s: (
            f"{1.7e9 + 1e6 * s.time_s:.0f},{s.voltage_v},{-s.current_a},-1,0,{s.percent / 100},{s.temperature_c},0,0,1"
        ),
        _BOTH,
    ),
    "betaflight": FieldLog(
        "loopIteration, time (us), axisP[0], vbatLatest (V), amperageLatest (A)",
        lambda s: f"1, {9e7 + 1e6 * s.time_s:.0f}, 3, {s.voltage_v}, {-s.current_a}",
    ),
    "obd_app": FieldLog(
        "GPS Time, Device Time, HV Battery Current(A),HV Battery Voltage(V),State of Charge(%)",
        lambda s: f"-,{s.date:%d-%b-%Y %H:%M:%S}.000,{-s.current_a},{s.voltage_v},{s.percent}",
        "bms_soc",
    ),
    "bms_app": FieldLog(
        "Date & Time,Cell Voltage 1(mV),Cell Voltage 2(mV),SumVoltage(V),Current(A),SOC(%),MOS Temp(℃),Battery T1(℃)",
        lambda s: f"{s.stamp},3301,3302,{s.voltage_v},{s.current_a},{s.percent},40,{s.temperature_c}",
        _BOTH,
    ),
    "two_currents": FieldLog(
        "Time,Battery Voltage (V),Battery Charging Current (mA),Battery Discharge Current (A)",
        lambda s: f"{s.stamp},{s.voltage_v},{1000 * max(s.current_a, 0):.0f},{max(-s.current_a, 0) or ''}",
    ),
    "short_current_names": FieldLog(
        "Time,Voltage (V),I_charge (A),I_discharge (A)",
        lambda s: f"{s.stamp},{s.voltage_v},{max(s.current_a, 0)},{min(s.current_a, 0)}",
    ),
    "charge_and_discharge": FieldLog(
        "Time,BattV,Charge (A),Discharge (A)",
        lambda s: f"{s.stamp},{s.voltage_v},{max(s.current_a, 0)},{max(-s.current_a, 0)}",
    ),
    "percent_as_battery": FieldLog(
        "time,Battery,voltage_V,current_A",
        lambda s: f"{s.stamp},{s.percent},{s.voltage_v},{s.current_a}",
        "bms_soc",
    ),
    "newest_first": FieldLog(
        "Time (s),Voltage (V),Current (A)", lambda s: f"{s.time_s},{s.voltage_v},{s.current_a}", order=_newest_first
    ),
    "own_rows": FieldLog(
        "Time (s),Current (A),Voltage (V),Temperature (C)",
        lambda s: (
            f"{s.time_s},{s.current_a},,\n{s.time_s + 0.02},,{s.voltage_v},\n{s.time_s + 0.05},,,{s.temperature_c}"
        ),
        "temperature_c",
    ),
    "lost_seconds": FieldLog(
        "Date,Time,Voltage (V),Current (A)", lambda s: f"{s.date:%d.%m.%Y,%H:%M},{s.voltage_v},{s.current_a}"
    ),
    "finer_clock": FieldLog(
        "Time,Voltage (V),Current (A),millis",
        lambda s: f"{s.date:%m/%d/%Y %I:%M %p},{s.voltage_v},{s.current_a},{5000 + 1000 * s.time_s:.0f}",
    ),
    "tester_total_time": FieldLog(
        "Test:,12\nStep,Step Time (Seconds),Total Time (Seconds),Voltage (mV),Current (mA),Cell Temp (°C)",
        lambda s: (
            f"1,{min(s.time_s, 500)},{s.time_s},{1000 * s.voltage_v:.0f},{1000 * s.current_a:.0f},{s.temperature_c}"
        ),
        "temperature_c",
    ),
    "wrapped_current": FieldLog(
        "Time,Voltage (V),Current (mA)", lambda s: f"{s.stamp},{s.voltage_v},{round(1000 * s.current_a) % 2**16}"
    ),
    "unnamed_fields": FieldLog(
        "Time,Voltage (V),Current (A)",
        lambda s: f"{s.stamp},{s.voltage_v},{s.current_a}" + (",OK,3" if s.time_s > 5 * STEP_S else ""),
    ),
    "notes_below": FieldLog(
        "Time,Voltage (V),Current (A),Remark",
        lambda s: f"{s.stamp},{s.voltage_v},{s.current_a},",
        order=lambda lines: [
            *lines,
            ",,,",
            "Tested by,the lab,on,3 May",
            "Capacity,19.4,Ah,",
            ",,,0.97",
            ",peak,31.2,",
        ],
    ),
}
