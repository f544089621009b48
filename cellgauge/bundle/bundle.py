"""A trained gauge, and its form on disk: a folder of JSON and ONNX files, with no pickle."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from cellgauge import __version__
from cellgauge.bundle.folder import check_replaceable, write_folder
from cellgauge.bundle.manifest import FORMAT_VERSION, Manifest
from cellgauge.bundle.migrations import trusted_limits, without_unused_additions
from cellgauge.bundle.registry import downloaded, is_model_uri
from cellgauge.cell.model import CellModel
from cellgauge.errors import CellgaugeError, notice

MANIFEST_FILE, CIRCUITS_FILE, CHARACTERISED_FILE = "manifest.json", "circuits.json", "characterised.json"


@dataclass(frozen=True, eq=False, repr=False)
class Bundle:
    """Everything that a `Monitor` needs. Get one from `cellgauge.train` or `cellgauge.load`.

    Attributes
    ----------
    manifest
        Rated capacity, class edges, training ranges and the other constants.
    circuits
        A cell model for each SOH class, healthiest first, or a single one in a bundle without learned SOH.
    graphs
        The ONNX models, by name.
    characterised
        The cell model that training started from, if it did.
    """

    manifest: Manifest
    circuits: tuple[CellModel, ...]
    graphs: Mapping[str, bytes] = field(default_factory=dict)
    characterised: CellModel | None = None

    def __repr__(self) -> str:
        models = ", ".join(self.graphs) or "no learned SOH"
        return f"<Bundle {self.id}: {self.manifest.rated_capacity_ah:g} Ah, {models}>"

    @cached_property
    def id(self) -> str:
        """A short hash of all that decides the estimates. The same data and seed give the same one."""
        constants = without_unused_additions(asdict(replace(self.manifest, mlflow_run=None, data_sha256={})))
        return _sha256(json.dumps([constants, _checksums(self._contents())], sort_keys=True).encode())[:16]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bundle whole or not at all. It replaces only an empty folder or another bundle."""
        files = self._contents()
        head = {"format_version": FORMAT_VERSION, "cellgauge_version": __version__}
        manifest = _readable(head | asdict(self.manifest) | {"files": _checksums(files)})
        write_folder(Path(path), files | {MANIFEST_FILE: manifest}, "bundle", _own_files)

    def _contents(self) -> dict[str, bytes]:
        files = {CIRCUITS_FILE: _readable([circuit.to_dict() for circuit in self.circuits])}
        if self.characterised:
            files[CHARACTERISED_FILE] = _readable(self.characterised.to_dict())
        return files | {f"{name}.onnx": graph for name, graph in self.graphs.items()}


def check_destination(path: str | os.PathLike[str]) -> None:
    """Raise now if `Bundle.save` would refuse this path, before minutes go into training."""
    check_replaceable(Path(path), "bundle", _own_files)


def load(path: str | os.PathLike[str]) -> Bundle:
    """Open a bundle and verify its files.

    Parameters
    ----------
    path
        A folder, or a model in the MLflow registry: ``models:/NAME@champion`` or ``models:/NAME/3``.

    Raises
    ------
    CellgaugeError
        If it is missing, damaged, or of a newer format than this release reads.
    """
    if not is_model_uri(path):
        return _load_folder(Path(path))
    with downloaded(os.fspath(path)) as folder:
        try:
            return _load_folder(folder)
        except CellgaugeError as error:  # the scratch folder's name would mean nothing to the user
            raise CellgaugeError(str(error).replace(str(folder), os.fspath(path))) from error


def _load_folder(folder: Path) -> Bundle:
    content = _read_manifest(folder)
    files = {name: _read_verified(folder, name, checksum) for name, checksum in content["files"].items()}
    graphs = {name.removesuffix(".onnx"): file for name, file in files.items() if name.endswith(".onnx")}
    try:
        manifest = _manifest_adapter().validate_python(content)
        circuits = tuple(map(CellModel.from_dict, json.loads(files[CIRCUITS_FILE])))
        characterised = CellModel.from_dict(json.loads(own)) if (own := files.get(CHARACTERISED_FILE)) else None
    except ValidationError as error:
        problem = error.errors()[0]
        raise _damaged(folder, f"{MANIFEST_FILE}: {'.'.join(map(str, problem['loc']))}: {problem['msg']}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(folder, f"{CIRCUITS_FILE} does not hold circuits") from error
    if len(circuits) != (len(manifest.class_edges) + 1 if manifest.regressor else 1):
        raise _damaged(folder, "its circuits do not match its classes")
    if manifest.regressor and not {manifest.regressor, "ann"} <= graphs.keys():
        raise _damaged(folder, f"{MANIFEST_FILE} does not list its models")
    if (trusted := trusted_limits(manifest)) != manifest.power:
        notice(
            f"The bundle's highest voltage, {manifest.power.max_voltage_v:.2f} V, is far above where its cells' "
            f"charges ended, so the power limits keep to {trusted.max_voltage_v:.2f} V. To choose it, train again "
            "with max_voltage_v in the [power] table of --config."
        )
    return Bundle(manifest, circuits, graphs, characterised)


@cache
def _manifest_adapter() -> TypeAdapter[Manifest]:
    return TypeAdapter(Manifest)


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / MANIFEST_FILE).is_file():
        problem = f"is not a bundle: it has no {MANIFEST_FILE}" if folder.exists() else "does not exist"
        raise CellgaugeError(f"{folder} {problem}. Give a folder that `cellgauge train` or `fit-cell` wrote.")
    try:
        content = json.loads((folder / MANIFEST_FILE).read_bytes(), parse_constant=int)  # which refuses NaN
    except (OSError, ValueError, RecursionError) as error:
        raise _damaged(folder, f"{MANIFEST_FILE} is not readable JSON") from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise CellgaugeError(
            f"{folder} has bundle format {version}, which is newer than the {FORMAT_VERSION} that "
            f"cellgauge {__version__} reads. Upgrade cellgauge."
        )
    if version not in range(1, FORMAT_VERSION + 1) or not isinstance(content.get("files"), dict):
        raise _damaged(folder, f"{MANIFEST_FILE} lacks its format version or its list of files")
    return content


def _read_verified(folder: Path, name: str, checksum: str) -> bytes:
    if not re.fullmatch(r"\w+\.\w+", name):
        raise _damaged(folder, f"{MANIFEST_FILE} lists {name!r}, which is not a plain file name")
    try:
        content = (folder / name).read_bytes()
    except OSError as error:
        raise _damaged(folder, f"{name} is missing or unreadable") from error
    if name.endswith(".json"):  # git on Windows rewrites line ends
        content = content.replace(b"\r\n", b"\n")
    if _sha256(content) != checksum:
        raise _damaged(folder, f"{name} does not match its checksum")
    return content


def _own_files(folder: Path) -> list[str]:
    try:
        return [MANIFEST_FILE, *_read_manifest(folder)["files"]]
    except CellgaugeError:
        return []


def _damaged(folder: Path, cause: str) -> CellgaugeError:
    return CellgaugeError(f"The bundle {folder} is damaged ({cause}). Restore it from a copy, or train it again.")


def _readable(content: object) -> bytes:
    """Indented JSON with each list of numbers on one line, so that tables look like tables."""
    text = json.dumps(content, indent=2, allow_nan=False)
    return (re.sub(r"\[\n\s+([-+\d.e,\s]+)\]", lambda row: f"[{' '.join(row[1].split())}]", text) + "\n").encode()


def _checksums(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: _sha256(content) for name, content in files.items()}


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
