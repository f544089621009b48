"""One simulated test, written the way that each cycler exports it. The tests, the fuzzer and the benchmark use it."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

START = datetime(2024, 2, 27, 23, 10)
STEP_ROWS, STEP_S = 30, 10.0
STEP_CURRENTS_A = (0.0, 1.25, 0.0, -1.25)


class Row(NamedTuple):
    number: int
    time_s: float
    step_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    cycle: int
    step: int
    charged_ah: float
    discharged_ah: float
    net_ah: float

    @property
    def date(self) -> datetime:
        return START + timedelta(seconds=self.time_s)

    def state(self, rest: str, charge: str, discharge: str) -> str:
        return charge if self.current_a > 0 else discharge if self.current_a < 0 else rest


def cycling(rows: int = 360) -> list[Row]:
    """Rest, charge, rest and discharge, over and over. The two one-way counters restart at each step."""
    number = np.arange(rows)
    step, step_s = number // STEP_ROWS, STEP_S * (1 + number % STEP_ROWS)
    current_a = np.array(STEP_CURRENTS_A)[step % 4]
    net_ah = np.cumsum(current_a) * STEP_S / 3600
    voltage_v = 3.4 + 5 * net_ah + 0.04 * current_a
    flows_ah = (np.maximum(sign * current_a, 0) * step_s / 3600 for sign in (1, -1))
    columns = (number + 1, STEP_S * (number + 1), step_s, current_a, voltage_v.round(4), 24.5 + step % 4 / 4)
    rest = (1 + step // 4, 1 + step % 4, *(np.round(values, 7) for values in (*flows_ah, net_ah)))
    return list(map(Row._make, zip(*(column.tolist() for column in (*columns, *rest)), strict=True)))


def clock(seconds: float) -> str:
    return f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}:{seconds % 60:06.3f}"


def _nested(row: Row) -> str:
    summary = f"{row.cycle},0.104,0.104," if row.step == 1 else ","
    summary += f"{row.step},{row.state('Rest', 'CC Chg', 'CC DChg')},00:05:00\n"
    record = f",,{row.number},{clock(row.step_s)},{clock(row.time_s)},{row.current_a},{row.voltage_v},{row.date}"
    return summary + record if row.step_s == STEP_S else record


class Export(NamedTuple):
    """The format that should be recognised, the text above the rows, and how a row is written."""

    format: str
    head: str
    line: Callable[[Row], str]
    encoding: str = "utf-8"

    def write(self, rows: list[Row]) -> bytes:
        return "\n".join([self.head, *map(self.line, rows), ""]).encode(self.encoding)


EXPORTS = {
    "bdf": Export(
        "Battery Data Format",
        "Test Time / s,Current / A,Voltage / V,Surface Temperature / degC,Cycle Count / 1",
        lambda r: f"{r.time_s},{r.current_a},{r.voltage_v},{r.temperature_c},{r.cycle}",
    ),
    "bdf_older": Export(
        "Battery Data Format",
        "test_time_millisecond,voltage_volt,current_ampere,cycle_dimensionless,date_time_millisecond",
        lambda r: f"{1000 * r.time_s:.0f},{r.voltage_v},{r.current_a},{r.cycle},{1709075400000 + 1000 * r.time_s:.0f}",
    ),
    "arbin": Export(
        "Arbin",
        "Data_Point,Date_Time,Test_Time(s),Step_Time(s),Step_Index,Cycle_Index,Current(A),Voltage(V),"
        "Charge_Capacity(Ah),Discharge_Capacity(Ah),Aux_Temperature_1(C)",
        lambda r: (
            f"{r.number},\t{r.date:%m/%d/%Y %H:%M:%S}.000,{r.time_s},{r.step_s},{r.step},{r.cycle},{r.current_a},"
            f"{r.voltage_v},{r.charged_ah},{r.discharged_ah},{r.temperature_c}"
        ),
    ),
    "maccor_minutes": Export(
        "Maccor",
        "Name:\tcell 7\nProcedure\tlife.000\n\nRec\tCycle P\tCycle C\tStep\tTestTime\tStepTime\tCurrent [A]\t"
        "Voltage [V]\tMd\tES\tDPT Time\n",
        lambda r: (
            f"{r.number}\t0\t{r.cycle}\t{r.step}\t{r.time_s / 60:.8f}\t{r.step_s / 60:.8f}\t{abs(r.current_a)}\t"
            f"{r.voltage_v}\t{r.state(*'RCD')}\t1\t{r.date:%m/%d/%Y %I:%M:%S %p}\t"
        ),
    ),
    "maccor_days": Export(
        "Maccor",
        "Today's Date\t03/01/2024\nRec#\tCyc#\tStep\tTestTime\tStepTime\tmAmp-hr\tmAmps\tVolts\tState\tES\tDPt Time",
        lambda r: (
            f"{r.number}\t{r.cycle}\t{r.step}\t  {r.time_s // 86400:.0f}d {clock(r.time_s % 86400)}\t"
            f"  0d {clock(r.step_s)}\t0\t{1000 * r.current_a}\t{1000 * r.voltage_v:.1f}\t{r.state(*'RCD')}\t0\t"
            f"{r.date:%d-%b-%y %I:%M:%S %p}"
        ),
    ),
    "maccor_seconds": Export(
        "Maccor",
        "Today's Date 03/01/2024  Date of Test:\t02/27/2024\n"
        "Rec#\tCyc#\tStep\tTest (Sec)\tStep (Sec)\tAmps\tVolts\tState",
        lambda r: (
            f"{r.number}\t{r.cycle}\t{r.step}\t{r.time_s}\t{r.step_s}\t{r.current_a}\t{r.voltage_v}\t{r.state(*'RCD')}"
        ),
    ),
    "neware": Export(
        "Neware",
        "DataPoint,Cycle Index,Step Type,Time,Total Time,Current(µA),Voltage(mV),Chg. Cap.(mAh),DChg. Cap.(mAh),Date,",
        lambda r: (
            f"{r.number},{r.cycle},{r.state('Rest', 'CC Chg', 'CC DChg')},{clock(r.step_s)},{clock(r.time_s)},"
            f"{1e6 * r.current_a:.0f},{1000 * r.voltage_v:.1f},{1000 * r.charged_ah:.4f},{1000 * r.discharged_ah:.4f},"
            f"{r.date},"
        ),
        "cp1252",
    ),
    "neware_nested": Export(
        "Neware",
        "Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah)\n,Step Index,Step Type,Step Time\n"
        ",,DataPoint,Time,Total Time,Current(A),Voltage(V),Date",
        _nested,
    ),
    "neware_chinese": Export(
        "Neware",
        "记录序号,状态,循环,电流(mA),电压(V),相对时间(h:min:s.ms),绝对时间",
        lambda r: (
            f"{r.number},{r.state('搁置', '恒流充电', '恒流放电')},{r.cycle},{1000 * abs(r.current_a)},{r.voltage_v},"
            f"{clock(r.step_s)},{r.date:%Y/%m/%d %H:%M:%S}"
        ),
        "gbk",
    ),
    "biologic": Export(
        "BioLogic",
        "EC-Lab ASCII FILE\nNb header lines : 5\n\nGalvanostatic Cycling with Potential Limitation\n"
        "mode\tox/red\ttime/s\tcontrol/mA\tEwe/V\t<I>/mA\t(Q-Qo)/mA.h\tcycle number\tTemperature/°C\t",
        lambda r: (
            f"1\t0\t{r.time_s:.9E}\t0\t{r.voltage_v:.7E}\t{1000 * r.current_a:.7E}\t{1000 * r.net_ah:.7E}\t"
            f"{r.cycle:.3E}\t{r.temperature_c:.4E}"
        ).replace(".", ","),
        "cp1252",
    ),
    "basytec": Export(
        "BaSyTec",
        "~Resultfile from Basytec Battery Test System\n~\n~Time[h] DataSet Command U[V] I[A] Ah[Ah] T1[°C] Cyc-Count",
        lambda r: (
            f"{r.time_s / 3600:.10f} {r.number} {r.state('Pause', 'Charge', 'Discharge')} {r.voltage_v} {r.current_a} "
            f"{r.net_ah} {r.temperature_c} {r.cycle}"
        ),
        "cp1252",
    ),
    "novonix": Export(
        "Novonix",
        "[Summary]\nNovonix HPC data file\n[End Summary]\n[Data]\n"
        '"Date and Time,Cycle Number,Step Type,Run Time (h),Current (A),Potential (V),Temperature (°C)"',
        lambda r: (
            f'"{r.date:%Y-%m-%d %I:%M:%S %p},{r.cycle},7,{r.time_s / 3600:.10f},{r.current_a},{r.voltage_v},'
            f'{r.temperature_c}"'
        ),
    ),
    "digatron": Export(
        "Digatron",
        "\nBattery Name;cell 7\nNominal Current; 2\n\0\nTime Stamp;Step;Status;Prog Time;Step Time;Cycle;Voltage;"
        "Current;AhAccu;\n;;;;;;[V];[A];[Ah];",
        lambda r: (
            f"{r.date:%d.%m.%Y %H:%M:%S};{r.step};{r.state('PAU', 'CHA', 'DCH')};{clock(r.time_s)};{clock(r.step_s)};"
            f"{r.cycle};{r.voltage_v};{r.current_a};{r.charged_ah - r.discharged_ah};"
        ),
    ),
    "landt": Export(
        "Landt",
        "cell model:,,,,,,\ncycle_index,step_index,date_time_iso_string,test_time_s,current_A,voltage_V,step_name",
        lambda r: (
            f"{r.cycle},{r.step},{r.date:%m/%d/%Y %H:%M:%S},{r.time_s},{r.current_a},{r.voltage_v},"
            f"{r.state('rest', 'charge CC', 'discharge CC')},"
        ),
    ),
    "landt_older": Export(
        "Landt",
        "Record\tTestTime/Sec\tStepTime/Sec\tCurrent/mA\tVoltage/V\tCycle-Index\tStep-Index\tState",
        lambda r: (
            f"{r.number}\t{r.time_s}\t{r.step_s}\t{1000 * r.current_a}\t{r.voltage_v}\t{r.cycle}\t{r.step}\t"
            f"{r.state('R', 'C_CC', 'D_CC')}"
        ),
    ),
    "battery_archive": Export(
        "Battery Archive",
        "Date_Time,Test_Time (s),Cycle_Index,Current (A),Voltage (V),Environment_Temperature (C),Cell_Temperature (C)",
        lambda r: f"{r.date},{r.time_s},{r.cycle}.0,{r.current_a},{r.voltage_v},,{r.temperature_c}",
    ),
    "logger": Export(
        "Table",
        "timestamp,device_id,batt_voltage_mV,I_batt [mA],temp (°F)",
        lambda r: (
            f"{r.date:%Y-%m-%dT%H:%M:%S}Z,unit 4,{1000 * r.voltage_v:.1f},{-1000 * r.current_a},"
            f"{32 + 1.8 * r.temperature_c:.2f}"
        ),
    ),
}
