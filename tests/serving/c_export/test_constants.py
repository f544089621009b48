"""The header that carries Python's constants into C."""

import re
import subprocess

import pytest

from cellgauge.estimators.soc import spkf
from cellgauge.estimators.soh import counting
from cellgauge.serving.c_export.constants import constants_header
from cellgauge.serving.c_export.export import library_files

MODULE = """
from math import pi as IMPORTED
SIZE, BELOW = 3, -0.25
WHOLE: float = 2.0
BANDS = tuple(range(60))
NAMES, _PRIVATE, lower = ("a", "b"), 1, 2
"""
PROGRAM = """
#if T_SIZE != 3 || defined T_IMPORTED || defined T_NAMES || defined T__PRIVATE || defined T_lower
#error
#endif
static const int bands[] = T_BANDS;
int main(void) { return !(1-T_BELOW == 1.25f && 1 / T_WHOLE == 0.5f && sizeof T_WHOLE == 4 && bands[59] == 59); }
"""


@pytest.mark.usefixtures("built")
def test_a_modules_own_numbers_reach_c_with_their_types(tmp_path, monkeypatch):
    (tmp_path / "tuning.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    source = constants_header({__import__("tuning"): "T_"}) + PROGRAM
    subprocess.run(["cc", "-std=c99", "-xc", "-", "-o", tmp_path / "check"], input=source, text=True, check=True)
    assert subprocess.run(tmp_path / "check").returncode == 0


def test_two_constants_cannot_share_a_name():
    with pytest.raises(ValueError, match="both define CG_COUNT_STD"):
        constants_header({spkf: "CG_", counting: "CG_"})


def test_the_library_defines_no_number_that_python_should_give():
    sources = "".join(path.read_text() for path in library_files())
    numbers = re.findall(r"^#define (?!CELLGAUGE_|FPU_)(\w+) \(?-?\d", sources, re.MULTILINE)
    assert set(numbers) == {"CG_HOUR_S", "CG_STATE_VERSION"}
