"""Gould's remapping of the Randles circuit, without self-discharge.

A bulk capacitor in series with an RC branch has the same impedance as two capacitors, Cp at the terminals and Cn behind
a resistance Rn. The two forms are one system in different coordinates.
"""

from cellgauge._compile import kernel


@kernel
def remap(bulk_f: float, surface_f: float, transfer_ohm: float) -> tuple[float, float, float]:
    """Cn, Cp and Rn, from Cb, Cs and Rt."""
    share = bulk_f / (bulk_f + surface_f)
    return share * bulk_f, share * surface_f, transfer_ohm / share**2
