"""One spectrum, as each potentiostat exports it."""

import csv
import json
import warnings
from contextlib import nullcontext

import numpy as np
import pytest

from cellgauge import CellgaugeError, CellgaugeWarning, ReadOptions
from cellgauge.training.identify import read_spectrum
from experiments.sample_spectra import FREQUENCY_HZ, IMPEDANCE_OHM, SPECTRA, lines

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "z.txt"


def assert_is_the_spectrum(spectrum):
    np.testing.assert_allclose(spectrum.frequency_hz, FREQUENCY_HZ[::-1])
    np.testing.assert_allclose(spectrum.impedance_ohm, IMPEDANCE_OHM[::-1])


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_each_export_gives_the_spectrum(path, name, ending):
    path.write_text(SPECTRA[name], encoding="utf-8", newline=ending)
    with pytest.warns(CellgaugeWarning, match="holds no measurement") if name == "versastudio" else nullcontext():
        assert_is_the_spectrum(read_spectrum(path))


@pytest.mark.parametrize("name", ["gamry_long_rest", "gamry_aborted", "zplot", "autolab", "biologic"])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("padded", [False, True])
def test_an_export_may_have_been_through_a_spreadsheet(path, name, delimiter, padded):
    rows = list(csv.reader(SPECTRA[name].splitlines(), delimiter="," if name == "autolab" else "\t"))
    width = max(map(len, rows)) + 1 if padded else 0
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(row + [""] * (width - len(row)) for row in rows)
    assert_is_the_spectrum(read_spectrum(path))


def test_an_aborted_run_ends_although_a_line_was_put_above_its_header(path):
    path.write_text(SPECTRA["gamry_aborted"].replace("ZCURVE\tTABLE\n", "ZCURVE\tTABLE\n\n"), encoding="utf-8")
    assert_is_the_spectrum(read_spectrum(path))


def test_numbers_without_names_are_refused_with_the_header_that_reads_them(path):
    path.write_text(rows := lines(lambda f, z: f"{f},{z.real},{z.imag}"))
    with pytest.raises(CellgaugeError, match="no line of names was found") as caught:
        read_spectrum(path)
    path.write_text(",".join(str(caught.value).split("'")[1:6:2]) + "\n" + rows)
    assert_is_the_spectrum(read_spectrum(path))


@pytest.mark.parametrize("unit", ["Ohm.cm²", "Ω·cm²", "ohm*cm^2", "Ohm cm2"])
def test_impedance_per_area_needs_the_area(path, unit):
    rows = lines(lambda f, z: f"{f}\t{2.5 * z.real}\t{2.5 * z.imag}")
    for head in f"Freq(Hz)\tZ'({unit})\tZ''({unit})", f"Freq\tZreal\tZimag\nHz\t{unit}\t{unit}":
        path.write_text(f"{head}\n{rows}", encoding="utf-8")
        with pytest.raises(CellgaugeError, match=r"z\.txt: .* is per area.*--area"):
            read_spectrum(path)
        assert_is_the_spectrum(read_spectrum(path, area_cm2=2.5))


@pytest.mark.parametrize("head", ["'freq','re_z','im_z'", "Freq,Re z',Im z''", "f,z',z''", "f,(z'),(z'')"])
def test_a_small_z_may_stand_before_a_quote(path, head):
    path.write_text(f"{head}\n" + lines(lambda f, z: f"{f},{z.real},{z.imag}"))
    assert_is_the_spectrum(read_spectrum(path))


def test_the_area_is_a_flag(cli, path):
    warnings.simplefilter("default", CellgaugeWarning)  # the Randles circuit has more parameters than this cell
    path.write_text("f,Z' (ohm cm2),Z'' (ohm cm2)\n" + lines(lambda f, z: f"{f},{4 * z.real},{4 * z.imag}"))
    found = json.loads(cli("identify", "eis", path, "--area", 4, "--band", 0.01, 1000, "--json").out)
    assert found["r0_ohm"] == pytest.approx(0.02, rel=1e-3)
    assert "positive" in cli("identify", "eis", path, "--area", 0).err


def test_options_that_do_not_apply_are_named(path):
    path.write_text(SPECTRA["nova"], encoding="utf-8")
    with pytest.warns(CellgaugeWarning, match="--area has no effect"):
        assert_is_the_spectrum(read_spectrum(path, area_cm2=2))
    with pytest.warns(CellgaugeWarning, match="sign has no effect"):
        assert_is_the_spectrum(read_spectrum(path, ReadOptions(sign="charge-positive")))


def test_a_bare_phase_that_may_be_radians_is_questioned(path):
    rows = lines(lambda f, z: f"{f},{abs(z)},{np.angle(z)}")
    path.write_text("f,|Z|,Phase\n" + rows)
    with pytest.warns(CellgaugeWarning, match="name it 'Phase / rad'"):
        read_spectrum(path)
    path.write_text("f,|Z|,Phase / rad\n" + rows)
    assert_is_the_spectrum(read_spectrum(path))


@pytest.mark.parametrize(
    ("head", "message"),
    [("f,Z' (S),Z'' (S)\n", 'the unit of "Z\' .S." is not known'), ("", "has no column frequency.*Name its columns")],
)
def test_a_refusal_names_the_file_and_its_own_labels(path, head, message):
    path.write_text(head + lines(lambda f, z: f"{f},{z.real},{z.imag}"))
    with pytest.raises(CellgaugeError, match=rf"z\.txt.* {message}"):
        read_spectrum(path)
