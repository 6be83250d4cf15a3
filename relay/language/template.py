"""Templates: a string with `{path}` or `{path|fallback}`, or a structure of such strings."""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

from relay.language import escapes
from relay.language.compiled import Compiled, Substituted
from relay.language.exact_json import as_text, decode_json, encode_json
from relay.language.path import MISSING, PATH_PATTERN, FramePath, Getter, Path

_PLACEHOLDER = rf"\{{\s*(?P<path>{PATH_PATTERN})\s*(?:\|(?P<fallback>[^{{}}]*))?\}}"
_TOKEN = re.compile(rf"\{{\{{|\}}\}}|{_PLACEHOLDER}|\{{")
# JSON written out as a string keeps its own braces without doubling them.
_JSON_OPENING = re.compile(r'[\s\d]*(?:\[[^{}]*)?\{\s*"[^"]*"\s*:')
_JSON_TOKEN = re.compile(rf'(?!\{{\s*"){_PLACEHOLDER}')

_CACHED_FIELDS = {"source", "type", "key"}
_CACHE_ENTRIES = 2048
_CACHE_TEXT_LENGTH = 256


class _Slot(NamedTuple):
    path: Path
    fallback: str | None
    before: str
    """The template's text up to here, with a digit for each earlier slot."""

    def value(self, subject: Any) -> Any:
        value = self.path.get(subject)
        if value is not MISSING and value is not None:
            return value
        return None if self.fallback is None else _scalar(self.fallback)

    def text(self, subject: Any) -> str | None:
        value = self.path.get(subject)
        return self.fallback if value is MISSING or value is None else as_text(value)


def _scalar(text: str) -> Any:
    try:
        return decode_json(text)
    except ValueError:
        return text


def _parse(source: str, path: type[Path]) -> tuple[list[str | _Slot], str]:
    """The literal pieces and slots in order, and the whole text with a digit for each slot."""
    pieces = source.pieces if isinstance(source, Substituted) else ((source, False),)
    tokens = _JSON_TOKEN if _JSON_OPENING.match(pieces[0][0] if pieces else "") else _TOKEN
    parts: list[str | _Slot] = []
    outline = ""

    def add(part: str | _Slot) -> None:
        nonlocal outline
        if part:
            parts.append(part)
            outline += part if isinstance(part, str) else "0"

    for text, inserted in pieces:
        position = 0
        for token in () if inserted else tokens.finditer(text):
            add(text[position : token.start()])
            position = token.end()
            if token["path"]:
                add(_Slot(path(token["path"]), token["fallback"], outline))
            elif token[0] == "{":
                raise ValueError(
                    "a { must open a placeholder like {path} or {path|fallback}; "
                    "write {{ for a brace"
                )
            else:
                add(token[0][0])
        add(str(text[position:]))
    return parts, outline


def _join(parts: list[str | _Slot], subject: Any, escape: escapes.Escape) -> str:
    return "".join(
        [
            part if isinstance(part, str) else escape(part.text(subject) or "", part.before)
            for part in parts
        ]
    )


def _inside_quotes(before: str) -> bool:
    return re.sub(r"\\.", "", before).count('"') % 2 == 1


class Template(Compiled):
    """Text with placeholders that are filled from an event.

    Call the method named for where the text goes: `text`, `topic` (MQTT), `subject` (NATS), `url`
    or `header`. Each keeps an inserted value from meaning anything there.
    """

    json_schema = {"type": ["string", "number"], "title": "template"}
    _path: ClassVar[type[Path]] = Path

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        if isinstance(source, Mapping):
            raise ValueError(
                'YAML reads an unquoted {…} as a mapping; put the template in quotes: "{key}"'
            )
        if not isinstance(source, str | int | float | Decimal):
            raise ValueError("expected text")
        self._parts, self._outline = _parse(as_text(source), self._path)
        self._slots = [part for part in self._parts if isinstance(part, _Slot)]
        self.text = self._renderer(escapes.unchanged)
        self.topic = self._renderer(escapes.in_topic)
        self.subject = self._renderer(escapes.in_subject)
        self.url = self._renderer(escapes.in_url)
        self.header = self._renderer(escapes.in_header)

    @property
    def constant(self) -> bool:
        """Whether there are no placeholders."""
        return not self._slots

    def outline(self, placeholder: str) -> str:
        """The text with `placeholder` for every inserted value, for checking an option at load."""
        return "".join(part if isinstance(part, str) else placeholder for part in self._parts)

    def complete(self, subject: Any) -> str | None:
        """Like `text`, but `None` when a value is absent or null and has no fallback."""
        texts = []
        for part in self._parts:
            text = part if isinstance(part, str) else part.text(subject)
            if text is None:
                return None
            texts.append(text)
        return "".join(texts)

    def value(self, subject: Any) -> Any:
        """Like `text`, but a template that is exactly one placeholder keeps the JSON type."""
        if len(self._parts) == len(self._slots) == 1:
            return self._slots[0].value(subject)
        return self.text(subject)

    def _renderer(self, escape: escapes.Escape) -> Callable[[Any], str]:
        parts, outline = self._parts, self._outline
        fields = [str(slot.path.source) for slot in self._slots]
        if not fields:
            return lambda subject: outline
        if self._path is not Path or not _CACHED_FIELDS.issuperset(fields):
            return lambda subject: _join(parts, subject, escape)

        # Most topics name only the source, type and key, and there are few of those.
        identify = attrgetter(*fields)
        cache: dict[Any, str] = {}

        def render(event: Any) -> str:
            text = cache.get(identify(event))
            if text is None:
                text = _join(parts, event, escape)
                if len(cache) >= _CACHE_ENTRIES:
                    cache.clear()
                if len(text) <= _CACHE_TEXT_LENGTH:
                    cache[identify(event)] = text
            return text

        return render

    def _spells_json(self) -> bool:
        return '"' in self._outline and isinstance(_scalar(self._outline), dict | list)

    def _json_text(self, subject: Any) -> bytes:
        return b"".join(
            part.encode()
            if isinstance(part, str)
            else encode_json(part.text(subject) or "")[1:-1]
            if _inside_quotes(part.before)
            else encode_json(part.value(subject))
            for part in self._parts
        )


class FrameTemplate(Template):
    """Text with placeholders that are filled from a `Scope`."""

    _path = FramePath


class Body(Compiled):
    """A template that may also be a structure: `value(event)`, or `encode(event)` for bytes.

    A structure is encoded as JSON, and so is a string that spells a JSON object or array.
    """

    json_schema = {"title": "template or structure"}
    _template: ClassVar[type[Template]] = Template

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.value: Getter = self._compile(source)
        self.encode: Callable[[Any], bytes] = lambda subject: encode_json(self.value(subject))
        self.is_json = True
        if isinstance(source, str):
            template = self._template(self._escape_inserted(source))
            self.is_json = template._spells_json()
            self.encode = (
                template._json_text
                if self.is_json
                else lambda subject: template.text(subject).encode()
            )

    def _escape_inserted(self, source: str) -> str:
        """In JSON that is written as a string, a `${…}` stays one value too."""
        if not isinstance(source, Substituted):
            return source
        outline = Substituted(
            ("0" if inserted else text, inserted) for text, inserted in source.pieces
        )
        if not self._template(outline)._spells_json():
            return source
        pieces: list[tuple[str, bool]] = []
        for text, inserted in source.pieces:
            if inserted and _inside_quotes("".join(before for before, _ in pieces)):
                text = encode_json(text).decode()[1:-1]
            elif inserted:
                value = _scalar(text)
                text = encode_json(text if isinstance(value, dict | list) else value).decode()
            pieces.append((text, inserted))
        return Substituted(pieces)

    def _compile(self, source: Any) -> Getter:
        if isinstance(source, str):
            return self._template(source).value
        if isinstance(source, Mapping):
            entries = [
                (self._template(name).text, self._compile(value)) for name, value in source.items()
            ]
            return lambda subject: {name(subject): value(subject) for name, value in entries}
        if isinstance(source, list | tuple):
            elements = [self._compile(element) for element in source]
            return lambda subject: [element(subject) for element in elements]
        return lambda subject: source


class FrameBody(Body):
    """A `Body` that is filled from a `Scope`."""

    _template = FrameTemplate
