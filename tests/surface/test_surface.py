import re
from pathlib import Path

from tests.surface.compare import broken
from tests.surface.describe import PACKAGES, commands, present, recorded

ROOT = Path(__file__).parents[2]


def test_nothing_public_is_removed_or_changed():
    promised = recorded()
    lost = [f"{heading}: {fact}" for heading, fact in broken(promised, present())]
    assert promised and not lost, "Users' programs rely on these. Keep them, and add beside them:\n" + "\n".join(lost)


def test_no_other_package_exports_names():
    exporting = {
        ".".join(file.parent.relative_to(ROOT).parts)
        for file in (ROOT / "cellgauge").rglob("__init__.py")
        if re.search(r'^__all__.* = \[\s*"', file.read_text("utf-8"), re.MULTILINE)
    }
    assert exporting == {package.__name__ for package in PACKAGES}


def test_the_api_page_lists_every_name_and_command():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = [name for package in PACKAGES for name in package.__all__]
    names += [words.removeprefix("cellgauge ") for words, _ in commands()]
    assert not [name for name in names if not re.search(rf"`{name}[`( ]", page)]


def test_help_gives_every_command_a_whole_line(cli):
    for arguments in (["--help"], ["identify", "--help"]):
        assert not re.search(r"\w\.\.\.$", cli(*arguments).out, re.MULTILINE)
    listed = re.findall(r"^  ([a-z-]+)  +[A-Z]", cli("--help").out, re.MULTILINE)
    assert set(listed) >= {words.split()[1] for words, _ in commands()}
