"""Install the last commit outside the checkout, read-only, and use it as a user would.

A wheel with `[all]` runs every command. A git URL with no extras estimates, fits a cell and exports C. Whether the
answers are right is the tests' business: this finds what was left out of the package or of its dependencies.
"""

import argparse
import csv
import json
import math
import os
import random
import re
import shlex
import shutil
import stat
import subprocess
import sys
import tempfile
import time
import urllib.request
import zipfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PATIENCE_S = 1200  # only a hang should reach it
ADDRESS = re.compile(r"http://127\.0\.0\.1:\d+(?=\s)")
PIP = ["-m", "pip", "--disable-pip-version-check", "--quiet"]

IMPORT_EVERYTHING = """
import importlib, pkgutil, cellgauge, distributed, NewareNDA
for module in pkgutil.walk_packages(cellgauge.__path__, "cellgauge."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
"""
FIND_HEAVY_PACKAGES = """
from importlib.util import find_spec
print(*filter(find_spec, ["torch", "mlflow", "sklearn", "onnx", "fastapi"]), end="")
"""
LIST_COMMANDS = "import typer, cellgauge.cli; print(*typer.main.get_command(cellgauge.cli.app).commands)"

failures: list[str] = []


def check(holds: object, what: str, detail: object = "") -> None:
    """Record a failure and carry on, since one run is too slow to find only one fault."""
    if not holds:
        failures.append(what)
        print(f"FAILED {what}\n{detail}", flush=True)


def must(*command: object) -> str:
    """Run a step that the others depend on, and return its output."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE_S)
    if done.returncode:
        print(done.stdout[-3000:], done.stderr[-3000:], flush=True)  # now, as the exit waits for the other threads
        sys.exit(f"{shlex.join(done.args)} failed.")
    return done.stdout


def fetch(url: str) -> bytes:
    """Raises unless the address is served."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=PATIENCE_S) as reply:
        return reply.read()


def is_ready(url: str) -> bool:
    try:
        fetch(f"{url}/v2/health/ready")
    except OSError:
        return False
    return True


class Install:
    """A new environment whose cellgauge is read-only, and a folder to work in."""

    def __init__(self, root: Path, requirement: str) -> None:
        self.name, self.work, self.programs = root.name, root / "work", root / "venv/bin"
        self.commands: set[str] = set()
        self.environment = {
            **{
                key: value for key, value in os.environ.items() if not key.startswith(("CELLGAUGE", "MLFLOW", "PYTHON"))
            },
            "PATH": f"{self.programs}{os.pathsep}{os.environ['PATH']}",
            "XDG_CACHE_HOME": str(root / "cache"),
            "OMP_NUM_THREADS": "1",
        }
        python, constraints = self.programs / "python", root.parent / "source/constraints.txt"
        must(sys.executable, "-m", "venv", root / "venv")
        must(python, *PIP, "install", "--no-compile", "--constraint", constraints, requirement)
        (self.package,) = root.glob("venv/lib/*/site-packages/cellgauge")
        must(python, "-m", "compileall", "-q", self.package)
        must("chmod", "-R", "a-w", self.package)
        self._installed = self._listing()
        write_inputs(self.work, self.package / "pipelines/demo_cells")
        print(f"{self.name}: installed", flush=True)

    def _listing(self) -> set[tuple[Path, int]]:
        return {(path, path.stat().st_mtime_ns) for path in [self.package, *self.package.rglob("*")]}

    def check_untouched(self) -> None:
        """Permissions do not stop root, so look for what was written."""
        changed = self._listing() ^ self._installed
        check(not changed, f"{self.name}: the installed package stays as it was", changed)

    def run(self, *command: str, status: int = 0) -> subprocess.CompletedProcess[str]:
        started_s = time.monotonic()
        done = subprocess.run(
            command, cwd=self.work, env=self.environment, capture_output=True, text=True, timeout=PATIENCE_S
        )
        what = f"{self.name}: {' '.join(' '.join(command).split())[:110]}"
        print(f"{what} ({time.monotonic() - started_s:.0f} s)\n{done.stderr if not status else ''}".strip(), flush=True)
        check(done.returncode == status, what, f"Status {done.returncode}\n{done.stdout}{done.stderr}")
        return done

    def cellgauge(self, line: str, writes: str = "", status: int = 0) -> subprocess.CompletedProcess[str]:
        self.commands.add(line.split()[0])
        done = self.run("cellgauge", *line.split(), status=status)
        check((self.work / writes).exists(), f"{self.name}: {line} writes {writes}")
        return done

    @contextmanager
    def serving(self, bundle: str) -> Iterator[str]:
        """Serve on a free port of this machine, and give the address."""
        self.commands.add("serve")
        log, command = self.work / "serve.log", ["cellgauge", "serve", bundle, "--port", "0"]
        with log.open("w") as output:
            server = subprocess.Popen(command, cwd=self.work, env=self.environment, stdout=output, stderr=output)
        try:
            deadline_s = time.monotonic() + PATIENCE_S
            while not ((address := ADDRESS.search(log.read_text())) and is_ready(address[0])):
                if server.poll() is not None or time.monotonic() > deadline_s:
                    sys.exit(f"The service did not start:\n{log.read_text()}")
                time.sleep(1)
            yield address[0]
        finally:
            server.terminate()
            server.wait(PATIENCE_S)


def write_inputs(work: Path, demo_cells: Path) -> None:
    """Small simulated inputs for every command."""
    for folder, cells in {"cells": ("sim1", "sim2", "sim3"), "unseen": ("sim6",)}.items():
        (work / folder).mkdir(parents=True)
        for cell in cells:
            shutil.copyfile(demo_cells / f"{cell}.bdf.parquet", work / folder / f"{cell}.bdf.parquet")
        header, *labels = (demo_cells / "capacity.csv").read_text().splitlines(keepends=True)
        (work / folder / "capacity.csv").write_text(header + "".join(row for row in labels if row.startswith(cells)))
    (work / "town.csv").write_text("Time (s),Speed (km/h)\n0,0\n4,0\n16,45\n30,40\n40,0\n")
    pulses_a = [0.0] * 20 + ([-6.0] * 85 + [0.0] * 150) * 10
    write_response(work / "pulses.csv", ((2.0 * row, current_a) for row, current_a in enumerate(pulses_a)))
    frequencies_hz = [0.002 * 1.32**index for index in range(40)]
    spectrum = [(hz, 0.03 + 0.015 / (1 + 2j * math.pi * hz * 8)) for hz in frequencies_hz]
    rows = "".join(f"{hz},{ohm.real:.5f},{ohm.imag:.5f}\n" for hz, ohm in spectrum)
    (work / "spectrum.csv").write_text(f"Frequency,Zreal,Zimag\n{rows}")


def write_response(path: Path, load: Iterable[tuple[float, float]]) -> None:
    """The log of a 3 Ah cell with one RC branch that follows a load of times and currents, from full."""
    noise, soc, branch_v, last_s = random.Random(0), 1.0, 0.0, 0.0
    lines = ["Test Time / s,Current / A,Voltage / V"]
    for time_s, current_a in load:
        soc += current_a * (time_s - last_s) / (3.0 * 3600)
        branch_v += (0.015 * current_a - branch_v) * -math.expm1((last_s - time_s) / 8.0)
        lines.append(f"{time_s},{current_a},{3.3 + 0.85 * soc + 0.03 * current_a + branch_v + noise.gauss(0, 2e-4)}")
        last_s = time_s
    path.write_text("\n".join(lines) + "\n")


def start_base(root: Path) -> Install:
    base = Install(root / "base", f"git+{CHECKOUT.as_uri()}")
    heavy = base.run("python", "-c", FIND_HEAVY_PACKAGES).stdout
    check(not heavy, "base: brings no package of an extra", heavy)
    base.cellgauge("inspect pulses.csv")
    base.cellgauge("fit-cell pulses.csv --capacity 3 --out cell.bundle", writes="cell.bundle/manifest.json")
    base.cellgauge("simulate cell.bundle pulses.csv --initial-soc 1 --out open", writes="open/pulses.csv")
    base.cellgauge("estimate cell.bundle pulses.csv --out results", writes="results/pulses.csv")
    for line, extra in {
        "demo": "train",
        "train cells --rated-capacity 5 --out own.bundle": "train",
        "register cell.bundle gauge": "train",
        "serve cell.bundle --port 0": "serve",
        "hev town.csv": "hev",
    }.items():
        said = base.cellgauge(line, status=2).stderr
        check(len(said.splitlines()) == 1 and f"[{extra}]" in said, f"base: {line} names its extra in one line", said)
    return base


def finish_base(base: Install) -> None:
    base.cellgauge("estimate demo.bundle unseen/sim6.bdf.parquet --out results", writes="results/sim6.csv")
    base.cellgauge("export-c demo.bundle --out gauge", writes="gauge/cellgauge.h")
    base.run("make", "-C", "gauge", "CFLAGS=-O0", "replay", "check")
    locked = [path for path in base.work.rglob("*") if not path.stat().st_mode & stat.S_IWUSR]
    check(not locked, "base: copies of read-only files can be edited", locked)
    base.check_untouched()


def start_full(root: Path) -> Install:
    must(sys.executable, *PIP, "wheel", "--no-deps", "--wheel-dir", root, root / "source")
    (wheel,) = root.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        missing = set(must("git", "-C", root / "source", "ls-files", "cellgauge").split()) - set(archive.namelist())
    check(not missing, "the wheel holds every file of the package", missing)
    full = Install(root / "full", f"{wheel}[all]")
    full.cellgauge("demo --out demo", writes="demo/sim6.png")
    return full


def train_and_serve(full: Install) -> None:
    full.cellgauge("register demo/demo.bundle gauge")
    full.cellgauge("promote gauge unseen")
    full.cellgauge("train cells --rated-capacity 5 --out own.bundle --register gauge", writes="own.bundle")
    full.cellgauge("promote gauge unseen --tolerance 100")
    full.cellgauge("rollback gauge")
    full.cellgauge("evaluate own.bundle unseen")
    full.cellgauge("estimate models:/gauge@champion pulses.csv --out results", writes="results/pulses.csv")
    full.cellgauge("export-c own.bundle --out gauge", writes="gauge/Makefile")
    with full.serving("own.bundle") as url:
        full.cellgauge(f"replay pulses.csv --url {url} --speed inf")
        for route in ("", "docs", "static/main.js", "static/swagger-ui.css", "metrics"):
            fetch(f"{url}/{route}")
        estimate = json.loads(fetch(f"{url}/v1/cells/pulses"))
        check(0 <= estimate["soc"] <= 1, "full: the service knows the replayed cell", estimate)


def study_a_cell(full: Install) -> None:
    full.run("python", "-c", IMPORT_EVERYTHING)
    full.cellgauge("inspect pulses.csv --plot pulses.png", writes="pulses.png")
    full.cellgauge("convert pulses.csv --out pulses.bdf.parquet", writes="pulses.bdf.parquet")
    full.cellgauge("fit-cell pulses.csv --capacity 3 --out cell.bundle", writes="cell.bundle")
    full.cellgauge("tune-noise cell.bundle pulses.csv --out noise.json", writes="noise.json")
    full.cellgauge("drive-profile town.csv --capacity 3 --repeat 10 --out load.bdf.csv", writes="load.bdf.csv")
    full.cellgauge("simulate cell.bundle load.bdf.csv --initial-soc 0.8 --pack 2s1p --groups --out pack")
    full.cellgauge("estimate-pack cell.bundle pack/load.csv --pack 2s1p")
    full.cellgauge("hev town.csv --out study", writes="study")
    full.cellgauge("forecast cells/capacity.csv --rated-capacity 5")
    full.cellgauge("indicators unseen/sim6.bdf.parquet --rated-capacity 5")
    full.cellgauge("rest-voltage pulses.csv --capacity 3")
    full.cellgauge("identify design-prbs --amplitude 1.2 --out design.bdf.csv", writes="design.bdf.csv")
    with (full.work / "design.bdf.csv").open() as design:
        load = [(float(row["Test Time / s"]), float(row["Current / A"])) for row in csv.DictReader(design)]
    write_response(full.work / "prbs.csv", load)
    for arguments in ("eis spectrum.csv", "prbs prbs.csv", "rolling prbs.csv", "pulse pulses.csv"):
        full.cellgauge(f"identify {arguments}")


def together(*jobs: Callable[[], object]) -> list:
    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(lambda job: job(), jobs))


def check_installs(root: Path) -> None:
    must("git", "clone", "--quiet", CHECKOUT, root / "source")
    full, base = together(lambda: start_full(root), lambda: start_base(root))
    shutil.copytree(full.work / "demo/demo.bundle", base.work / "demo.bundle")
    together(lambda: train_and_serve(full), lambda: study_a_cell(full), lambda: finish_base(base))
    untried = set(full.run("python", "-c", LIST_COMMANDS).stdout.split()) - full.commands
    check(not untried, "every command is tried", f"Add to this script: {untried}")
    full.check_untouched()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this new folder, and leave it")
    keep = parser.parse_args().keep
    with tempfile.TemporaryDirectory(prefix="cellgauge-install-") as scratch:
        check_installs((keep or Path(scratch)).resolve())
    if failures:
        sys.exit("\n".join(["These install checks failed:", *failures]))
    print("Both installs work.")


if __name__ == "__main__":
    main()
