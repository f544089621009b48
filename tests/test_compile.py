import shutil
from pathlib import Path

import pytest

from cellgauge import _compile


@pytest.mark.parametrize(("edited", "recompiles"), [("data/log.py", False), ("cell/circuit.py", True)])
def test_the_gauge_recompiles_only_when_code_that_it_runs_changes(tmp_path, monkeypatch, edited, recompiles):
    package = shutil.copytree(_compile._PACKAGE, tmp_path / "cellgauge", ignore=shutil.ignore_patterns("demo_cells"))
    monkeypatch.setattr(_compile, "_PACKAGE", package)

    def digest():
        _compile._digest.cache_clear()
        return _compile._digest(Path(package, "serving/gauge/health_passes.py"))

    before = digest()
    with Path(package, edited).open("a") as source:
        source.write("# edited\n")
    assert (digest() != before) == recompiles
