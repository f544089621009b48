"""Circuit parameters from an impedance spectrum, a PRBS or sine test, current pulses, or a moving window."""

from cellgauge.training.identify.eis import identify_eis
from cellgauge.training.identify.prbs import identify_prbs
from cellgauge.training.identify.prbs_design import Prbs
from cellgauge.training.identify.pulse import identify_pulse
from cellgauge.training.identify.result import Identification
from cellgauge.training.identify.rolling import identify_rolling
from cellgauge.training.identify.spectrum import Spectrum, read_spectrum

__all__ = [
    "Identification",
    "Prbs",
    "Spectrum",
    "identify_eis",
    "identify_prbs",
    "identify_pulse",
    "identify_rolling",
    "read_spectrum",
]
