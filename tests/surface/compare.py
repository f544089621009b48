"""Whether today's surface keeps a recorded fact. One that accepts more than was recorded breaks no program."""

import re
from collections import defaultdict

_REQUIRES = re.compile(r"(?P<part>(?:body\S* )?)requires (?P<names>.+)")
_PARAMETER = re.compile(r"(?:argument \d+: |keyword )(?P<name>\w+)")
_OPTION = re.compile(r"(?P<flag>--\S+(?: VALUE)+)(?P<many>\.\.\.)?(?P<default> = .*?)?(?P<variable> or \$\w+)?")


def broken(promised, present):
    """The promised (heading, fact) pairs that no present fact keeps."""
    facts = defaultdict(list)
    for heading, fact in present:
        facts[heading].append(fact)
    return [(heading, old) for heading, old in promised if not any(_keeps(new, old) for new in facts[heading])]


def _keeps(new, old):
    return new == old or any(rule(new, old) for rule in (_requires_less, _wider_parameter, _wider_option, _wider_body))


def _requires_less(new, old):
    now, then = _REQUIRES.fullmatch(new), _REQUIRES.fullmatch(old)
    if not (now and then and now["part"] == then["part"]):
        return False
    return set(now["names"].split(", ")) <= {"nothing", *then["names"].split(", ")}


def _wider_parameter(new, old):
    """It gained a default or takes many values, or a keyword can now be given by position too."""
    if old.startswith("keyword "):
        new = re.sub(r"^argument \d+: ", "keyword ", new)
    return new == old or bool(_PARAMETER.fullmatch(old) and (new == f"{old}..." or new.startswith(f"{old}=")))


def _wider_option(new, old):
    """It can be repeated, or gained a variable. A default that appears or changes alters what old calls do."""
    now, then = _OPTION.fullmatch(new), _OPTION.fullmatch(old)
    if not (now and then and now["default"] == then["default"]):
        return False
    return all(then[part] in (None, now[part]) for part in ("flag", "many", "variable"))


def _wider_body(new, old):
    """Each type of a request's field is a fact of its own, so only one type can take in another."""
    return old.startswith("body") and old.endswith(": integer") and new == old.removesuffix("integer") + "number"
