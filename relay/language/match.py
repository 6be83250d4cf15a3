"""Matches: a mapping of path to condition, all of which must hold. A list of them means any."""

import fnmatch
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from difflib import get_close_matches
from functools import partial
from typing import Any, ClassVar

from relay.language.compiled import Compiled, Substituted
from relay.language.exact_json import as_decimal, as_text
from relay.language.path import MISSING, FramePath, Getter, Path

Test = Callable[[Any], bool]


def _all(tests: Sequence[Test]) -> Test:
    return tests[0] if len(tests) == 1 else lambda value: all(test(value) for test in tests)


def _any(tests: Sequence[Test]) -> Test:
    return tests[0] if len(tests) == 1 else lambda value: any(test(value) for test in tests)


def _equals(expected: Any) -> Test:
    if isinstance(expected, list):
        return _any([_equals(choice) for choice in expected])
    if expected is None or isinstance(expected, bool):
        return partial(operator.is_, expected)
    if isinstance(expected, Substituted):  # a variable has no type, so it may mean either
        spelled = str(expected)
        return lambda value: value is not MISSING and as_text(value) == spelled
    if isinstance(expected, str):
        return partial(operator.eq, str(expected))
    number = as_decimal(expected)
    if number is None:
        raise ValueError(f"a condition cannot compare with {expected!r}")
    # YAML reads `code: 60009` and `key: 700` as numbers, but the feed may send them as text.
    text = as_text(number)
    return lambda value: value == text or (type(value) in (int, Decimal) and value == number)


def _differs(expected: Any) -> Test:
    equals = _equals(expected)
    return lambda value: not equals(value)


def _order(compare: Callable[[Any, Any], bool], bound: Any) -> Test:
    limit = as_decimal(bound)
    if limit is not None:
        return lambda value: (number := as_decimal(value)) is not None and compare(number, limit)
    if isinstance(bound, str) and re.match(r"\d{4}-\d\d-\d\d", bound):
        return lambda value: isinstance(value, str) and compare(value, bound)
    raise ValueError(f"gt, gte, lt and lte need a number or an ISO time, not {bound!r}")


def _exists(wanted: Any) -> Test:
    word = str(wanted).lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"exists takes true or false, not {wanted!r}")
    return partial(operator.is_not if word in ("true", "yes", "on") else operator.is_, MISSING)


def _pattern(translate: Callable[[str], str], patterns: Any) -> Test:
    choices = patterns if isinstance(patterns, list) else [patterns]
    if not choices or any(isinstance(choice, dict | list | None) for choice in choices):
        raise ValueError("prefix and glob take text, or a list of texts")
    compiled = re.compile("|".join(translate(as_text(choice)) for choice in choices))
    return lambda value: isinstance(value, str) and compiled.match(value) is not None


_OPERATORS: dict[str, Callable[[Any], Test]] = {
    "ne": _differs,
    "gt": partial(_order, operator.gt),
    "gte": partial(_order, operator.ge),
    "lt": partial(_order, operator.lt),
    "lte": partial(_order, operator.le),
    "exists": _exists,
    "prefix": partial(_pattern, re.escape),
    "glob": partial(_pattern, fnmatch.translate),
}


def _condition(path: Any, condition: Any) -> Test:
    if not isinstance(condition, Mapping):
        return _equals(condition)
    if not condition:
        raise ValueError(f"the condition on {path} is empty")
    for name in condition:
        if name not in _OPERATORS:
            guesses = [*get_close_matches(str(name), _OPERATORS, 1), f"{path}.{name}"]
            raise ValueError(
                f"unknown condition {name!r}; did you mean {guesses[0]!r}? "
                f"The conditions are {', '.join(_OPERATORS)}"
            )
    return _all([_OPERATORS[name](argument) for name, argument in condition.items()])


def _at(get: Getter, test: Test) -> Test:
    return lambda subject: test(get(subject))


class Match(Compiled):
    """A test of an event: `holds(event)`."""

    json_schema = {"type": ["object", "array"], "items": {"type": "object"}, "title": "match"}
    _path: ClassVar[type[Path]] = Path

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        choices = source if isinstance(source, list) else [source]
        if not choices or not all(isinstance(choice, Mapping) for choice in choices):
            raise ValueError(
                "a match is a mapping of path to condition, like {type: tick}, or a list of those"
            )
        self.holds: Test = _any([self._compile(choice) for choice in choices])

    def _compile(self, conditions: Mapping[Any, Any]) -> Test:
        return _all(
            [
                _at(self._path(path).get, _condition(path, condition))
                for path, condition in conditions.items()
            ]
        )


class FrameMatch(Match):
    """A test of a frame: `holds(scope)`."""

    _path = FramePath
