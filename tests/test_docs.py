"""The examples in the README and the docs work, on simulated files that stand in for the ones that they name.

An example that names a new input file needs a stand-in for it in stand_ins.py.
"""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from typer.main import get_command

import cellgauge
from cellgauge.cli import app
from cellgauge.data.logs import formats
from tests.local_service import service
from tests.stand_ins import write_stand_ins

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]

ONLY_PARSED = re.compile(
    r"^cellgauge (demo|train|fit-cell|evaluate|serve|replay|register|promote|rollback)\b"
    r"|models:/|--scheduler|\.xlsx|\.toml"
)
"""Lines that are slow, or need a registry, a cluster, a service or a file of the reader's own. Each has its tests."""
PLACEHOLDER = re.compile(r"[A-Z][A-Z_,]*(\.\w+)*(\.\.\.)?")
SERVICE_ADDRESS = "127.0.0.1:8000"

pytestmark = [
    pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name),
    pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning"),
]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def blocks(page, *languages):
    return [token for token in tokens(page) if token.type == "fence" and token.info in languages]


def command_lines(page):
    """The words of each call of cellgauge, with the optional parts of a synopsis put in."""
    for block in blocks(page, "", "sh", "bash", "console"):
        for line in block.content.replace("\\\n", " ").splitlines():
            for call in re.findall(r"(?:^(?:\$ )?|&& |bin/)(cellgauge [^|&;<>]*)", line):
                yield shlex.split(re.sub(r"[\[\]]", "", call), comments=True)


def parse(words):
    """Raise unless the command line's own parser takes these words."""
    command, (name, *rest) = get_command(app), ["1" if PLACEHOLDER.fullmatch(word) else word for word in words]
    while hasattr(command, "commands") and not rest[0].startswith("-"):
        name = rest.pop(0)
        command = command.commands[name]
    if rest not in (["--help"], ["--version"]):
        command.make_context(name, rest)


def test_commands(page, cli, bundle_path):
    if lines := list(command_lines(page)):
        write_stand_ins(Path(), bundle_path)
    for words in lines:
        parse(words)
        if not (ONLY_PARSED.search(" ".join(words)) or any(map(PLACEHOLDER.fullmatch, words))):
            done = cli(*(found for word in words[1:] for found in (Path().glob(word) if "*" in word else [word])))
            assert done.status == 0, f"{shlex.join(words)}\n{done.err}"


def test_python(page, bundle, bundle_path, tmp_path, monkeypatch):
    """A page's blocks run in order. Training takes too long, so its arguments are checked and the demo's stands in."""
    monkeypatch.chdir(tmp_path)
    signature = inspect.signature(cellgauge.train)
    monkeypatch.setattr(cellgauge, "train", lambda *given, **named: signature.bind(*given, **named) and bundle)
    names = {"cellgauge": cellgauge, "bundle": bundle, "Format": formats.Format, "MINUTE": formats.MINUTE}
    if examples := blocks(page, "python"):
        write_stand_ins(tmp_path, bundle_path)
    for block in examples:
        source = "\n" * (block.map[0] + 1) + block.content  # so that a traceback gives the page's line
        code = compile(source, page, "exec")
        if SERVICE_ADDRESS in source:
            with service(bundle_path, "cells.db") as client:
                address = client.base_url.netloc.decode()
                exec(compile(source.replace(SERVICE_ADDRESS, address), page, "exec"), names)
        elif not re.search(
            r"^[^#\n]*models:/", source, re.MULTILINE
        ):  # tests/pipelines/test_registry.py has a registry
            exec(code, names)


def anchors(page):
    found = tokens(page)
    titles = (found[place + 1].content for place, token in enumerate(found) if token.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links(page):
    inline = (child for token in tokens(page) for child in token.children or ())
    for link in filter(None, (child.attrGet("href") or child.attrGet("src") for child in inline)):
        if ":" not in link:
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), link
