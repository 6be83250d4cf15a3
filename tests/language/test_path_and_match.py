from decimal import Decimal
from itertools import count
from types import SimpleNamespace

import pytest

from relay import MISSING, Frame, Match, Path
from relay.language.match import FrameMatch
from relay.language.path import FramePath
from relay.language.scope import Scope

VALUE = {"a": [{"b": None}, 5], "x.y": 1, "0": "zero", "$type": "t", "$id": "own", 'q"': 2}


def scope(value, parent=None):
    return Scope(value, Frame(b"text", "name", "7"), count(1), parent)


@pytest.mark.parametrize(
    ("path", "found"),
    [
        ("a.0.b", None),
        ("a.1", 5),
        ("a.2", MISSING),
        ("a.-1", MISSING),
        ("a.1.c", MISSING),
        ('"x.y"', 1),
        (r'"q\""', 2),
        (0, "zero"),
        ("$type", "t"),
        ("$id", "7"),
        ('"$id"', "own"),
        ("$event", "name"),
        ("$text", "text"),
        ("$count", 1),
        ("$parent.a.1", 5),
    ],
)
def test_frame_paths(path, found):
    assert FramePath(path).get(scope(VALUE)) == found


def test_parent_climbs_one_level_each_time():
    inner = scope(3, scope({"n": 2}, scope({"n": 1})))
    assert [FramePath(p).get(inner) for p in ("$parent.n", "$parent.$parent.n")] == [2, 1]


@pytest.mark.parametrize("path", ["", "a.", "a..b", "a b", '"a', "{a}", None, ["a"]])
def test_what_is_no_path(path):
    with pytest.raises(ValueError, match="is not a path"):
        FramePath(path)


@pytest.mark.parametrize(("path", "guess"), [("price", "data.price"), ("sorce", "source")])
def test_an_event_path_names_the_likely_field(path, guess):
    with pytest.raises(ValueError, match=f"did you mean '{guess}'"):
        Path(path)


@pytest.mark.parametrize(
    ("condition", "holding", "failing"),
    [
        ("a", ["a"], ["A", MISSING, ["a"]]),
        (None, [None], [MISSING, 0, ""]),
        (True, [True], [1, "true"]),
        (1, [1, Decimal("1.0"), "1"], [True, "1.0", [1]]),
        (0.1, [Decimal("0.1")], [Decimal("0.10000001")]),
        (["a", 2], ["a", 2], ["b"]),
        ([], [], ["a", None]),
        ({"ne": ["a", "b"]}, ["c", MISSING], ["a", "b"]),
        ({"gt": 9, "lte": "10.5"}, ["10", Decimal("10.5")], [9, "11", "x", "NaN", None, True]),
        ({"gte": "2026-01-01"}, ["2026-06-01T00:00:00Z"], ["2025-12-31", 5]),
        ({"lt": 1}, ["-1e999999999"], ["1e999999999"]),
        ({"exists": True}, [None, 0], [MISSING]),
        ({"exists": "no"}, [MISSING], [None]),
        ({"prefix": ["a.", "b"]}, ["a.1", "bc"], ["ax", "cb", 1]),
        ({"glob": "X?U-*"}, ["XAU-USD", "XAU-\n"], ["xau-usd", "XXAU-"]),
    ],
)
def test_conditions(condition, holding, failing):
    holds = FrameMatch({"v": condition}).holds
    passed = [v for v in holding + failing if holds(scope({} if v is MISSING else {"v": v}))]
    assert list(map(repr, passed)) == list(map(repr, holding))


def test_a_mapping_means_all_and_a_list_any():
    holds = Match([{"type": "tick", "data.p": {"gt": 1}}, {"type": "news"}]).holds
    events = [("tick", 2), ("tick", 1), ("news", 0), ("other", 2)]
    found = [holds(SimpleNamespace(type=type, data={"p": p})) for type, p in events]
    assert found == [True, False, True, False]


@pytest.mark.parametrize(
    ("match", "words"),
    [
        ("type", "a match is a mapping"),
        ([], "a match is a mapping"),
        ({"a": {}}, "is empty"),
        ({"a": {"exist": True}}, "did you mean 'exists'"),
        ({"arg": {"channel": "x"}}, "did you mean 'arg.channel'"),
        ({"a": {"gt": "many"}}, "need a number"),
        ({"a": {"exists": "maybe"}}, "true or false"),
        ({"a": {"glob": []}}, "take text"),
        ({"a": [{"b": 1}]}, "cannot compare"),
    ],
)
def test_a_wrong_match_says_why(match, words):
    with pytest.raises(ValueError, match=words):
        FrameMatch(match)


def test_matches_compare_by_source():
    assert FrameMatch({"a": 1}) == FrameMatch({"a": 1}) != FrameMatch({"a": True})
