import io
import shutil
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import csv

import cellgauge
from cellgauge.serving.c_export.export import export_c


@dataclass
class Export:
    bundle: cellgauge.Bundle
    folder: Path
    variables: tuple[str, ...]

    def make(self, *arguments):
        """What make printed. A warning fails the test."""
        command = ["make", "--silent", "-C", self.folder, *self.variables, *arguments]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300)
        assert (done.returncode, done.stderr) == (0, ""), done.stdout
        return done.stdout

    def run(self, text, *options):
        self.make()
        return subprocess.run([self.folder / "replay", *map(str, options)], input=text, capture_output=True)

    def replay(self, log, *options):
        columns = {name: getattr(log, name) for name in ("time_s", "current_a", "voltage_v")}
        columns["temperature_c"] = log.cell_temperature_c()
        table = pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})
        csv.write_csv(table, text := io.BytesIO())
        done = self.run(text.getvalue(), *options)
        assert (done.returncode, done.stderr) == (0, b"")
        return pd.read_csv(io.BytesIO(done.stdout), dtype={"flags": str}).fillna({"flags": ""})


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """Export a bundle, once for each setting of make's variables. Its `replay` is built when first run."""
    if not (shutil.which("cc") and shutil.which("make")):
        pytest.skip("install gcc and make to test the C export")

    @cache
    def build(bundle, *variables):
        export = Export(bundle, tmp_path_factory.mktemp("export"), variables)
        export_c(bundle, export.folder, "test")
        return export

    return build


@pytest.fixture(scope="session")
def cell_bundle(cell_bundle_path):
    return cellgauge.load(cell_bundle_path)


@pytest.fixture(scope="session")
def untrained_bundle(unseen_log):
    """A `fit-cell` bundle of the first cycles of a cell that goes on to age."""
    return cellgauge.fit_cell([unseen_log[unseen_log.cycle <= 2]], 5.0)
