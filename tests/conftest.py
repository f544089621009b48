import os
from pathlib import Path

import pytest

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"


@pytest.fixture(scope="session")
def measured():
    """The folder of measured public data."""
    folder = os.environ.get("CELLGAUGE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CELLGAUGE_DATA to a folder of measured data")
    return Path(folder).resolve()
