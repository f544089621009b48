"""The public surface, as short facts under headings. After adding to it, record the additions:

    python -m tests.surface.describe

That never takes a fact out of surface.txt, since a released one holds for ever.
"""

import inspect
import io
import json
import tempfile
import warnings
from collections import defaultdict
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pandas as pd
from typer.main import get_command

import cellgauge
import cellgauge.models
import cellgauge.training.identify
from cellgauge.analysis.forecast import CellForecast
from cellgauge.cell.identified import IdentifiedCircuit, RcBranch
from cellgauge.cli import app
from cellgauge.data.screening import FLAG_NAMES
from cellgauge.estimators.power.limits import LIMIT_NAMES
from cellgauge.estimators.soc.filters.names import FILTERS
from cellgauge.estimators.soc.filters.noise import FilterNoise
from cellgauge.training.identify.least_squares import Parameter
from cellgauge.training.scoring.evaluation import Evaluation
from cellgauge.training.settings import Settings
from tests.local_service import service
from tests.stand_ins import write_stand_ins

RECORD = Path(__file__).with_name("surface.txt")
BUNDLE = Path(__file__).parents[1] / "formats/format_1/trained.bundle"

PACKAGES = (cellgauge, cellgauge.models, cellgauge.training.identify)
RETURNED = (Evaluation, CellForecast, FilterNoise, IdentifiedCircuit, RcBranch, Parameter)
"""Users get these from functions, and never import them."""
ONLY_RETURNED = {"Bundle", "Estimate", "Forecast", "Identification", "PackEstimate", *(c.__name__ for c in RETURNED)}
"""Their constructors are not public."""
INTERNAL = {
    "Bundle": {"manifest", "circuits", "graphs", "characterised"},
    "CellForecast": {"curves", "to_dict"},
    "Evaluation": {"cells", "seen", "unseen"},
    "FilterNoise": {"read", "state_stds", "to_json"},
    "Identification": {"fits"},
    "IdentifiedCircuit": {"read"},
    "Log": {"cell_temperature_c", "columns"},
    "ReadOptions": {"unit"},
}
"""Members that the package's own modules share, and that docs/api.md leaves out."""

RUNS = (
    "estimate nmc.bundle drive.csv --out OUT --summary OUT/summary.csv",
    "estimate-pack nmc.bundle pack/drive.csv --pack 2s1p --out OUT",
    "simulate nmc.bundle drive.csv --initial-soc 1 --out OUT",
    "simulate nmc.bundle drive.csv --initial-soc 1 --pack 2s1p --groups --out OUT",
    "convert drive.csv --out OUT/log.bdf.csv",
    "drive-profile udds.csv --capacity 5 --out OUT/load.bdf.csv",
    "inspect B0005.csv --json",
    "evaluate nmc.bundle cells --json",
    "forecast capacity.csv --json",
    "indicators B0005.csv --rated-capacity 5 --bundle nmc.bundle --json",
    "rest-voltage pulses.csv --capacity 3 --json",
    "identify eis spectrum.csv --branches 2 --json",
    "identify prbs recorded.csv --branches 1 --json",
    "identify pulse pulses.csv --json",
    "identify rolling recorded.csv --json",
    "hev udds.csv --strategy on-off --out OUT --json",
)


def python_facts():
    for package in PACKAGES:
        for name in package.__all__:
            yield from _object_facts(f"{package.__name__}.{name}", getattr(package, name))
    for kind in RETURNED:
        yield from _object_facts(f"returned {kind.__name__}", kind)


def _object_facts(heading, thing):
    if not inspect.isclass(thing):
        yield from _signature_facts(heading, thing)
        return
    if issubclass(thing, Exception):
        yield heading, f"is a {thing.__base__.__name__}"
        return
    if thing.__name__ not in ONLY_RETURNED:
        yield from _signature_facts(heading, thing)
    if issubclass(thing, tuple):
        yield heading, f"unpacks as {', '.join(thing._fields)}"
    own = [base for base in thing.__mro__ if base.__module__.startswith("cellgauge")]
    for name in sorted({name for base in own for name in (*vars(base), *inspect.get_annotations(base))}):
        if name.startswith(("_", "set_")) or name.endswith("_") or name in INTERNAL.get(thing.__name__, ()):
            continue
        if inspect.isroutine(member := getattr(thing, name, None)) and not hasattr(member, "attrname"):
            yield from _signature_facts(f"{heading}.{name}", member)
        else:
            yield heading, f"has .{name}"


def _signature_facts(heading, function):
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    named = [one for one in parameters if one.kind is not one.VAR_KEYWORD]
    yield heading, _requires(one.name for one in named if one.default is one.empty)
    for place, one in enumerate(parameters, 1):
        text = str(one.replace(annotation=one.empty))
        yield heading, f"argument {place}: {text}" if one.kind is one.POSITIONAL_OR_KEYWORD else f"keyword {text}"


def _requires(names):
    """As one fact, so that `compare.py` can tell a new requirement from one that was dropped."""
    return f"requires {', '.join(names) or 'nothing'}"


def commands(group=None, prefix="cellgauge"):
    """Each command, by the words that call it."""
    for name, command in (group or get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def command_facts():
    for heading, command in commands():
        yield heading, _requires(one.opts[0] for one in command.params if one.required)
        for place, one in enumerate(command.params, 1):
            if one.param_type_name == "argument":
                yield heading, f"argument {place}: {one.name}{'...' * (one.nargs < 0)}"
                continue
            value = "" if one.is_flag else " VALUE" * one.nargs + "..." * one.multiple
            default = "" if one.is_flag or one.default in (None, "") else f" = {one.default}"
            yield heading, one.opts[0] + value + default + (f" or ${one.envvar}" if one.envvar else "")


def name_facts():
    lists = {"filters": FILTERS, "flags": FLAG_NAMES, "--config keys": Settings.model_fields, "limits": LIMIT_NAMES}
    return ((f"names of {kind}", name) for kind, names in lists.items() for name in names)


def route_facts():
    with tempfile.TemporaryDirectory() as scratch, service(BUNDLE, Path(scratch, "cells.db")) as client:
        document = client.get("/openapi.json").json()
        yield from (("pages", path) for path in ("/", "/docs") if client.get(path).status_code == 200)
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            heading = f"{method.upper()} {path}"
            query = [one for one in route.get("parameters", ()) if one["in"] == "query"]
            yield heading, _requires(one["name"] for one in query if one.get("required"))
            yield from ((heading, f"query {one['name']}") for one in query)
            replies = {f"reply {code}": reply for code, reply in route["responses"].items() if code.startswith("2")}
            for part, content in ({"body": route.get("requestBody", {})} | replies).items():
                schema = content.get("content", {}).get("application/json", {}).get("schema", {})
                yield from ((heading, f"{part}{fact}") for fact in _schema_facts(schema, document, part == "body"))


def _schema_facts(schema, document, is_request):
    if "$ref" in schema:
        schema = document["components"]["schemas"].get(schema["$ref"].rpartition("/")[2], {})
    for choice in schema.get("anyOf", ()):
        yield from _schema_facts(choice, document, is_request)
    if "items" in schema:
        yield from (f"[]{fact}" for fact in _schema_facts(schema["items"], document, is_request))
    elif "properties" in schema:
        if is_request:
            yield f" {_requires(schema.get('required', ()))}"
        for name, part in schema["properties"].items():
            yield from (f".{name}{fact}" for fact in _schema_facts(part, document, is_request))
    elif "type" in schema:
        yield f": {schema['type']}"


def output_facts():
    """The columns and keys that the commands really write."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), warnings.catch_warnings(action="ignore"):
        write_stand_ins(Path(), BUNDLE)
        _run("simulate nmc.bundle drive.csv --initial-soc 1 --pack 2s1p --groups --out pack")
        for number, line in enumerate(RUNS):
            (out := Path(str(number))).mkdir()
            heading, printed = f"output of {line}", _run(line.replace("OUT", out.name))
            if "--json" in line:
                yield from ((heading, f"key {key}") for key in _keys(json.loads(printed)))
            for file in sorted(out.glob("*.csv")):
                columns = pd.read_csv(file, nrows=0)
                yield from ((heading, f"{file.name} column {place}: {name}") for place, name in enumerate(columns, 1))


def _run(line):
    with redirect_stdout(io.StringIO()) as printed:
        assert not app(line.split(), standalone_mode=False), line
    return printed.getvalue()


def _keys(value, path=""):
    if isinstance(value, dict) and value:
        for name, part in value.items():
            yield from _keys(part, f"{path}.{name}")
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from _keys(value[0], f"{path}[]")
    else:
        yield path


def present():
    """Every fact of today's surface, as (heading, fact)."""
    return [*python_facts(), *command_facts(), *name_facts(), *route_facts(), *output_facts()]


def recorded():
    blocks = (block.splitlines() for block in RECORD.read_text("utf-8").strip().split("\n\n"))
    return [(lines[0], fact.strip()) for lines in blocks for fact in lines[1:]]


if __name__ == "__main__":
    by_heading = defaultdict(list)
    for heading, fact in dict.fromkeys([*recorded(), *present()]):
        by_heading[heading].append(f"    {fact}\n")
    RECORD.write_text("\n".join(f"{heading}\n{''.join(facts)}" for heading, facts in by_heading.items()), "utf-8")
