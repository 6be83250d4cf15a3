"""A YAML file as plain values, with the line and the typed text of each.

The values are built from PyYAML's parser events, because its own loader turns `NO` into false and
`0123` into 83, lets a duplicate key win silently, and leaves aliases unbounded.
"""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from relay.config.errors import ConfigError, KeyPath, Problem
from relay.config.yaml_errors import UNQUOTED_BRACES, explain_yaml_error

MAX_DEPTH = 64
MAX_VALUES = 100_000
MAX_CHARACTERS = 8_000_000

_WORDS = {"true": True, "True": True, "false": False, "False": False, "null": None, "~": None}
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,399})(?P<real>(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,3})?)")
_TYPOGRAPHIC_QUOTES = re.compile("[\u201c\u201e\u2018].*[\u201d\u201c\u2019]", re.DOTALL)
_CORE_TAG = re.compile(r"tag:yaml\.org,2002:(str|int|float|bool|null|map|seq)")


def resolve(text: str) -> Any:
    """What unquoted text means, by JSON's rules."""
    if number := _NUMBER.fullmatch(text):
        return Decimal(text) if number["real"] else int(text)
    return _WORDS.get(text, text)


@dataclass
class Document:
    file: Path
    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    typed: dict[KeyPath, str] = field(default_factory=dict)
    """How each scalar was typed."""
    problems: list[Problem] = field(default_factory=list)
    reported: set[KeyPath] = field(default_factory=set)
    """Values that are known to be wrong, so that one mistake gives one message."""

    def report(self, path: KeyPath, cause: str, line: int | None = None) -> None:
        if path in self.reported:
            return
        known = (path[:length] for length in range(len(path), -1, -1))
        line = line or next((self.lines[start] for start in known if start in self.lines), 1)
        self.problems.append(Problem(cause, self.file, line, path))

    def give_up_on(self, path: KeyPath, *causes: str) -> None:
        """Report these problems with a value, and none of those that follow from them."""
        for cause in causes:
            self.report(path, cause)
        self.reported.add(path)

    def get(self, path: KeyPath) -> Any:
        value = self.data
        for key in path:
            if not holds(value, key):
                return None
            value = value[key]
        return value

    def text(self, path: KeyPath) -> str | None:
        """The scalar at `path`, read as text."""
        value = self.get(path)
        return value if isinstance(value, str | None) else self.typed.get(path)

    def elements(self, path: KeyPath) -> list[KeyPath]:
        """The path of each element of a list, for which one value also serves."""
        value = self.get(path)
        if isinstance(value, list):
            return [(*path, index) for index in range(len(value))]
        return [] if value is None else [path]


def holds(container: Any, key: str | int) -> bool:
    if isinstance(container, list):
        return isinstance(key, int) and key < len(container)
    return isinstance(container, dict) and key in container


def parse_document(text: str, file: Path) -> Document:
    """Raises `ConfigError` when the text is not YAML. Lesser problems stay in the document."""
    document = Document(file)
    try:
        _Builder(document, text).build()
    except yaml.YAMLError as error:
        line, cause = explain_yaml_error(error, text)
        raise ConfigError([*document.problems, Problem(cause, file, line)], [file]) from None
    return document


@dataclass
class _Node:
    event: Any
    children: list["_Node"] = field(default_factory=list)

    @property
    def line(self) -> int:
        return int(self.event.start_mark.line) + 1

    @property
    def text(self) -> str | None:
        return self.event.value if isinstance(self.event, yaml.ScalarEvent) else None

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.event, yaml.MappingStartEvent)

    @property
    def is_empty(self) -> bool:
        return self.text == "" and not self.event.style and not self.event.tag


class _Builder:
    def __init__(self, document: Document, text: str) -> None:
        self.document = document
        self.text = text
        self.anchors: dict[str, _Node] = {}
        self.values = 0
        self.characters = 0

    def build(self) -> None:
        roots = [root for root in self._compose() if not root.is_empty]
        if len(roots) > 1:
            raise self._refusal(roots[1], "a second YAML document starts here; remove the ---")
        if roots:
            self.document.data = self._value(roots[0], ())

    def _refusal(self, node: _Node, cause: str) -> ConfigError:
        file = self.document.file
        return ConfigError([*self.document.problems, Problem(cause, file, node.line)], [file])

    def _compose(self) -> list[_Node]:
        open_nodes = [_Node(None)]
        for event in yaml.parse(self.text, Loader=yaml.SafeLoader):
            node = _Node(event)
            if isinstance(event, yaml.CollectionStartEvent):
                open_nodes.append(node)
                self._spend(node, len(open_nodes))
                continue
            if isinstance(event, yaml.CollectionEndEvent):
                node = open_nodes.pop()
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in self.anchors:
                    raise self._refusal(
                        node,
                        "this *alias names no &anchor that ends above it; "
                        "put text that starts with * in quotes",
                    )
                node = self.anchors[event.anchor]
            elif not isinstance(event, yaml.ScalarEvent):
                continue
            if node.event.anchor:
                self.anchors[node.event.anchor] = node
            open_nodes[-1].children.append(node)
        return open_nodes[0].children

    def _spend(self, node: _Node, depth: int) -> None:
        self.values += 1
        self.characters += len(node.text or "")
        if depth > MAX_DEPTH:
            raise self._refusal(node, f"values are nested more than {MAX_DEPTH} deep")
        if self.values > MAX_VALUES or self.characters > MAX_CHARACTERS:
            raise self._refusal(
                node,
                f"with its aliases expanded, the config passes {MAX_VALUES:,} values or "
                f"{MAX_CHARACTERS:,} characters; use fewer aliases of aliases",
            )

    def _value(self, node: _Node, path: KeyPath) -> Any:
        self._spend(node, len(path))
        self.document.lines.setdefault(path, node.line)
        if node.event.tag and not _CORE_TAG.fullmatch(node.event.tag):
            self.document.give_up_on(
                path,
                "relay has no !tags; put text that starts with ! in quotes, "
                "and write a secret as ${VAR} or ${file:PATH}",
            )
        if node.text is not None:
            return self._scalar(node, path)
        if not node.is_mapping:
            return [self._value(child, (*path, at)) for at, child in enumerate(node.children)]
        if self._is_placeholder(node):
            self.document.give_up_on(path, UNQUOTED_BRACES)
            return ""
        mapping = {}
        for name, (key, value) in self._entries(node, path, len(path)).items():
            self.document.lines[(*path, name)] = key.line
            mapping[name] = self._value(value, (*path, name))
        return mapping

    def _scalar(self, node: _Node, path: KeyPath) -> Any:
        event = node.event
        # An escape such as "\ud83d\ude00" gives two halves, which no encoder takes.
        text = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        self.document.typed[path] = text
        if event.tag.endswith(":str") if event.tag else event.style:
            return text
        if event.anchor and not text:
            self.document.give_up_on(path, "put text that starts with & in quotes")
        if _TYPOGRAPHIC_QUOTES.fullmatch(text):
            self.document.give_up_on(path, 'these quotes are typographic; use straight ones: "…"')
        return resolve(text) if text else None

    def _is_placeholder(self, node: _Node) -> bool:
        """Whether this is `{key}`, which YAML reads as `{key: null}`."""
        if not node.event.flow_style or len(node.children) != 2 or not node.children[1].is_empty:
            return False
        key, value = node.children
        between = self.text[key.event.end_mark.index : value.event.end_mark.index]
        return ":" not in between and ":" not in (key.text or "")

    def _entries(self, node: _Node, path: KeyPath, depth: int) -> dict[str, tuple[_Node, _Node]]:
        merged: dict[str, tuple[_Node, _Node]] = {}
        own: dict[str, tuple[_Node, _Node]] = {}
        for key, value in zip(node.children[::2], node.children[1::2], strict=True):
            self._spend(key, depth)
            if key.text is None:
                self.document.report(path, f"a key must be text. {UNQUOTED_BRACES}", key.line)
            elif key.text == "<<" and not key.event.style:
                for base in value.children if value.children and not value.is_mapping else [value]:
                    self._spend(base, depth)
                    if base.is_mapping:
                        merged = self._entries(base, path, depth + 1) | merged
                    else:
                        self.document.report(path, "<< merges mappings, as in <<: *name", key.line)
            elif key.text in own:
                self.document.report(
                    (*path, key.text),
                    f"duplicate key, first set on line {own[key.text][0].line}; keep one",
                    key.line,
                )
            elif not key.event.style and key.text != key.text.strip():
                raise self._refusal(key, "a no-break space is next to this key; use plain spaces")
            else:
                own[key.text] = (key, value)
        return merged | own
