import pytest

from tests.surface.compare import broken

ADDITIONS = [
    ("requires bundle, logs", "requires bundle"),
    ("requires log, --rated-capacity", "requires nothing"),
    ("body.cells[] requires time_s, cell_id", "body.cells[] requires cell_id"),
    ("argument 2: rated_capacity_ah", "argument 2: rated_capacity_ah=None"),
    ("keyword seed", "keyword seed=0"),
    ("keyword seed=0", "argument 3: seed=0"),
    ("argument 1: log", "argument 1: log..."),
    ("--cell VALUE", "--cell VALUE..."),
    ("--port VALUE = 80", "--port VALUE... = 80 or $PORT"),
    ("body.offset: integer", "body.offset: number"),
]
CHANGES = [
    ("requires bundle", "requires logs"),
    ("body requires cells", "body.cells[] requires nothing"),
    ("argument 1: log", "argument 2: log"),
    ("argument 1: log", "argument 1: logs=None"),
    ("keyword seed=1", "keyword seed=10"),
    ("--port VALUE = 80", "--port VALUE = 8080"),
    ("--port VALUE", "--port VALUE = 80"),
    ("--port VALUE or $PORT", "--port VALUE or $OTHER"),
    ("--json", "--json VALUE"),
    ("--range VALUE", "--range VALUE VALUE"),
    ("reply 200.samples: integer", "reply 200.samples: number"),
    ("unpacks as soc, soh", "unpacks as soc, soh, flags"),
]


@pytest.mark.parametrize(("old", "new"), ADDITIONS)
def test_accepting_more_is_an_addition(old, new):
    assert not broken([("f", old)], [("f", new)])


@pytest.mark.parametrize(("old", "new"), [*CHANGES, *(pair[::-1] for pair in ADDITIONS)])
def test_accepting_less_or_something_else_is_a_change(old, new):
    assert broken([("f", old)], [("f", new)]) == [("f", old)]


def test_a_field_may_gain_a_type_but_not_lose_one():
    one, two = [("POST /", "body.soc: number")], [("POST /", "body.soc: number"), ("POST /", "body.soc[]: number")]
    assert (broken(one, two), broken(two, one)) == ([], two[1:])


def test_a_fact_under_another_heading_does_not_count():
    assert broken([("f", "requires log")], [("g", "requires log")]) == [("f", "requires log")]
