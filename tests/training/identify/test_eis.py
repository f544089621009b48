import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError, CellgaugeWarning
from cellgauge.training.identify import Spectrum, identify_eis, read_spectrum
from cellgauge.training.identify.spectrum_fit import fit_ladder

FREQUENCY_HZ = np.geomspace(0.005, 5, 46)
TRUTH = {"r0_ohm": 0.0245, "r1_ohm": 0.0114, "tau1_s": 0.092, "r2_ohm": 0.0184, "tau2_s": 31.3}


def noisy(frequency_hz, impedance_ohm, seed=0, share=0.003):
    real, imaginary = np.random.default_rng(seed).normal(0, share, (2, len(frequency_hz)))
    return Spectrum(frequency_hz, impedance_ohm * (1 + real + 1j * imaginary))


def two_branches(seed=0):
    s = 2j * np.pi * FREQUENCY_HZ
    return noisy(FREQUENCY_HZ, 0.0245 + 0.0114 / (1 + 0.092 * s) + 0.0184 / (1 + 31.3 * s), seed)


def test_the_order_and_the_parameters_are_recovered():
    result = identify_eis(two_branches())
    assert "r3_ohm" not in result.parameters
    for name, truth in TRUTH.items():
        assert result.parameters[name].value == pytest.approx(truth, rel=0.03)
    assert result.tables["sensitivities"].set_index("parameter")["mean"].idxmax() == "r0_ohm"


def test_standard_errors_match_the_scatter():
    fits = [fit_ladder(two_branches(seed), 2).parameters for seed in range(30)]
    misses = np.array([[(fit[name].value - truth) / fit[name].std for name, truth in TRUTH.items()] for fit in fits])
    assert 0.75 < misses.std() < 1.25


def test_a_branch_that_is_not_there_is_reported():
    result = identify_eis(two_branches(), branches=3)
    assert any("do not determine" in warning and "ladder" in warning for warning in result.warnings)


def test_the_randles_circuit_is_recovered_and_reduced():
    frequency_hz = np.geomspace(1e-3, 1e5, 41)
    s = 2j * np.pi * frequency_hz
    impedance_ohm = 0.0011 + 1 / (0.3385 * s + 1 / (0.0045 + 1 / (3647 * s**0.53)))
    result = identify_eis(noisy(frequency_hz, impedance_ohm), circuit="randles", band_hz=(1e-3, 1))
    truth = {"rs_ohm": 0.0011, "rct_ohm": 0.0045, "cdl_f": 0.3385, "cpe_q": 3647, "cpe_n": 0.53}
    assert {name: result.fits["randles"].values[name] for name in truth} == pytest.approx(truth, rel=0.03)
    assert result.parameters == result.fits["reduced"].parameters
    assert result.parameters["r0_ohm"].value == pytest.approx(0.0011 + 0.0045, rel=0.04)


@pytest.mark.parametrize("name", ["25degC_soc50", "25degC_soc100", "0degC_soc50"])
def test_measured_spectra_agree_with_impedance_py(measured, name):
    from experiments.identify_eis import differences

    ladder, randles = differences(read_spectrum(measured / "eis" / f"panasonic_{name}.csv"))
    assert max(ladder.stds, randles.stds) < 1
    assert ladder.rmse <= ladder.peer_rmse and randles.rmse <= randles.peer_rmse


def test_the_original_export_is_read_in_milliohms(measured):
    original = read_spectrum(measured / "eis" / "digatron_25degC_original.csv")
    converted = read_spectrum(measured / "eis" / "panasonic_25degC_soc50.csv")
    np.testing.assert_allclose(original.frequency_hz, converted.frequency_hz)
    np.testing.assert_allclose(original.impedance_ohm, converted.impedance_ohm)


@pytest.mark.parametrize(
    "text",
    [
        "Frequency / Hz,Real Impedance / ohm,Imaginary Impedance / ohm\n2,0.04,-0.03\n",
        "Freq (kHz);Zreal (mΩ);Zimag (mΩ)\n0,002;40,0;-30,0\n",
        "Freq (Hz),Z' (ohm),Z'' (ohm)\n2,0.04,-0.03\n",
        "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\n2\t0.04\t0.03\n",
        "Frequency,Magnitude,Phase\n2,0.05,-36.8699\n",
        "Type;NCR\n\nStep;Status;Zreal1;Zimg1;ActFreq;\n;;[EIS];[EIS];[EIS];\n4;EIS;40.0;-30.0;2.0;\n",
    ],
)
def test_instruments_spellings(tmp_path, text):
    (tmp_path / "z.csv").write_text(text, encoding="utf-8")
    spectrum = read_spectrum(tmp_path / "z.csv")
    assert [*spectrum.frequency_hz, *spectrum.impedance_ohm] == pytest.approx([2, 0.04 - 0.03j], rel=1e-5)


def test_a_reversed_imaginary_part_and_blank_rows_are_noticed():
    frame = pd.DataFrame({"f": [1, 2, 3, 4], "real": [0.04, 0.04, 0.04, np.nan], "imag": 0.01})
    with pytest.warns(CellgaugeWarning) as caught:
        assert list(read_spectrum(frame).impedance_ohm) == [0.04 - 0.01j] * 3
    assert len(caught) == 2


def test_too_few_frequencies_are_refused():
    with pytest.raises(CellgaugeError, match="under 5 frequencies"):
        identify_eis(Spectrum([1.0, 2.0], [0.03 - 0.01j] * 2))
