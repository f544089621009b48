"""One simulated spectrum, written the way that each potentiostat exports it. The tests and the fuzzer use it."""

from collections.abc import Callable

import numpy as np

FREQUENCY_HZ = np.geomspace(1000, 0.01, 26)
IMPEDANCE_OHM = 0.02 + 0.015 / (1 + 2j * np.pi * FREQUENCY_HZ * 0.3)


def lines(line: Callable[[float, complex], str]) -> str:
    return "".join(line(f, z) + "\n" for f, z in zip(FREQUENCY_HZ.tolist(), IMPEDANCE_OHM.tolist(), strict=True))


def _gamry(rest_rows: int, end: str = "") -> str:
    rest = "".join(f"\t{row}\t{row / 4}\t3.6E+000\t..........a\n" for row in range(rest_rows))
    return (
        "EXPLAIN\nTAG\tEISGALV\nFREQINIT\tQUANT\t1.0E+003\tInitial Fre&q. (Hz)\nCONDIT\tTWOPARAM\tF\t15\t0\n"
        f"OCVCURVE\tTABLE\t{rest_rows}\n\tPt\tT\tVf\tOver\n\t#\ts\tV vs. Ref.\tbits\n{rest}EOC\tQUANT\t3.6\tOpen (V)\n"
        "ZCURVE\tTABLE\n\tPt\tTime\tFreq\tZreal\tZimag\tZmod\tZphz\n\t#\ts\tHz\tohm\tohm\tohm\t°\n"
        + lines(lambda f, z: f"\t0\t1\t{f}\t{z.real}\t{z.imag}\t{abs(z)}\t{np.angle(z, deg=True)}")
        + end
    )


_ABORTED = (
    "EXPERIMENTABORTED\tTOGGLE\tT\tExperiment Aborted\nFRACURVE\tTABLE\t1\n\tPt\tT\tV\tI\tAch\n\t0\t1\t3.6\t0.1\t2\n"
)
_ZPLOT_LABELS = ("Freq(Hz)", "Ampl", "Bias", "Time(Sec)", "Z'(a)", "Z''(b)", "GD")
SPECTRA = {
    "gamry": _gamry(5),
    "gamry_long_rest": _gamry(2500),
    "gamry_aborted": _gamry(5, _ABORTED),
    "gamry_decimal_comma": _gamry(5, _ABORTED).replace(".", ","),
    "zplot": "ZPLOT2 ASCII\n  Initial Frequency:  1000\n  Data Points:  26\n  "
    + "\t".join(_ZPLOT_LABELS)
    + "\nEnd Comments\n"
    + lines(lambda f, z: f"{f}\t0.01\t0\t1\t{z.real}\t{z.imag}\t0"),
    "autolab": '"Z60W Data File: Version 1.1"\n""\n0,2,0,1,0.01,1000\n26\n"  '
    + "    ".join(_ZPLOT_LABELS)
    + '"\n'
    + lines(lambda f, z: f"{f},0,0,0,{z.real},{z.imag},0"),
    "nova": "Index;Frequency (Hz);Z' (Ω);-Z'' (Ω);Z (Ω);-Phase (°);Time (s)\n"
    + lines(lambda f, z: f"1;{f};{z.real};{-z.imag};{abs(z)};{-np.angle(z, deg=True)};0"),
    "biologic": "EC-Lab ASCII FILE\nNb header lines : 5\nf    Re    Im\n1    2    3\n"
    "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\tRe(Y)/Ohm-1\tIm(Y)/Ohm-1\t\n"
    + lines(lambda f, z: f"{f}\t{z.real}\t{-z.imag}\t{abs(z)}\t1\t1"),
    "ch_instruments": "A.C. Impedance\nHigh Frequency (Hz) = 1000\n\nFreq/Hz, Z'/ohm, Z\"/ohm, Z/ohm\n\n"
    + lines(lambda f, z: f"{f}, {z.real}, {z.imag}, {abs(z)}"),
    "versastudio": "<Application>\nName=VersaStudio\n</Application>\n<Segment1>\nType=2\n"
    "Definition=Segment #, Point #, E(V), Frequency(Hz), E Real, E Imag, Z Real, Z Imag, 0\n"
    + lines(lambda f, z: f"0,1,3.6,{f},0.1,0.1,{z.real},{z.imag}")
    + "</Segment1>\n\n<Graph1>\nGraphType=3\n</Graph1>\n",
    "polar_radians": "Frequency (Hz),|Z| (mOhm),θ (rad)\n" + lines(lambda f, z: f"{f},{1000 * abs(z)},{np.angle(z)}"),
    "polar_negated": "freq / Hz,neg. Phase / °,Z / Ohm\n"
    + lines(lambda f, z: f"{f},{-np.angle(z, deg=True)},{abs(z)}"),
}
