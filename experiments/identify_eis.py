"""The fits of `identify eis` beside those of impedance.py, on the measured Panasonic spectra.

The peer starts from its own plain guess and weights by the modulus, which is the closest of its costs to ours.
"""

from typing import NamedTuple

import numpy as np
from impedance.models.circuits import CustomCircuit

from cellgauge.training.identify import Spectrum, identify_eis, read_spectrum
from cellgauge.training.identify.eis import FILTER_BAND_HZ
from cellgauge.training.identify.least_squares import Fit

LADDER = "R0-p(R1,C1)-p(R2,C2)", {"r0_ohm": 0.02, "r1_ohm": 0.01, "c1_f": 10, "r2_ohm": 0.02, "c2_f": 1000}
RANDLES = (
    "L0-R0-p(C1,R1-CPE1)",
    {"l_h": 1e-7, "rs_ohm": 0.02, "cdl_f": 1, "rct_ohm": 0.02, "cpe_q": 300, "cpe_n": 0.5},
)


class Difference(NamedTuple):
    """The largest difference in a determined parameter, as a share and in standard errors, and both RMSEs."""

    share: float
    stds: float
    rmse: float
    peer_rmse: float


def difference(fit: Fit, spectrum: Spectrum, circuit: str, guess: dict[str, float]) -> Difference:
    peer = CustomCircuit(circuit, initial_guess=list(guess.values()))
    peer.fit(spectrum.frequency_hz, spectrum.impedance_ohm, weight_by_modulus=True)
    values, stds = np.array([fit.parameters[name] for name in guess]).T
    apart = np.abs(peer.parameters_ - values) * [fit.parameters[name].determined for name in guess]
    error = np.abs(np.log(spectrum.impedance_ohm / peer.predict(spectrum.frequency_hz)))
    return Difference((apart / values).max(), (apart / stds).max(), fit.rmse, np.sqrt(np.mean(error**2) / 2))


def differences(spectrum: Spectrum) -> tuple[Difference, Difference]:
    """For the ladder of two branches, and for the Randles circuit."""
    fits, band = identify_eis(spectrum, branches=2).fits, spectrum.within(*FILTER_BAND_HZ)
    return difference(fits["ladder"], band, *LADDER), difference(fits["randles"], spectrum, *RANDLES)


def main() -> None:
    from harness import data_path, print_table

    def row(name: str, spectrum: Spectrum) -> list[str]:
        pairs = [
            (f"{one.rmse:.2%} / {one.peer_rmse:.2%}", f"{one.share:.1%} ({one.stds:.2f})")
            for one in differences(spectrum)
        ]
        return [name, *pairs[0], *pairs[1]]

    apart = "Largest difference (standard errors)"
    print_table(
        ["Spectrum", "2 RC: RMSE, ours / peer", apart, "Randles: RMSE, ours / peer", apart],
        (row(path.stem, read_spectrum(path)) for path in sorted(data_path("eis").glob("panasonic_*.csv"))),
    )


if __name__ == "__main__":
    main()
