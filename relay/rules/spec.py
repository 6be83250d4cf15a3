"""The declarative description of a feed, checked and compiled at load."""

import re
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from relay.api.options import Options
from relay.api.units import Interval
from relay.language.match import FrameMatch
from relay.language.path import MISSING, FramePath, Getter
from relay.language.template import FrameBody, FrameTemplate
from relay.rules.codes import Codes, fatal_by_default
from relay.rules.outgoing import Outgoing

HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")

_ACTIONS_THAT_TAKE = {
    **dict.fromkeys(("split", "type", "key", "time", "data"), ("emit",)),
    "send": ("reply",),
    "message": ("warn", "reconnect", "fatal", "reset_cursor", "malformed"),
}


class SplitPath(FramePath):
    """A path to an array, where `.` is the value itself."""

    def __init__(self, source: Any) -> None:
        if source == ".":
            self.source, self.get = source, self._compile([])
        else:
            super().__init__(source)


class _DedupePath(FramePath):
    def _compile(self, segments: list[str]) -> Getter:
        get = super()._compile(segments)
        if segments != ["$id"]:
            return get
        return lambda scope: MISSING if scope.frame.inherits_id else get(scope)


class DedupeTemplate(FrameTemplate):
    """Here `$id` is missing when the event only inherits it, since it then names another event."""

    _path = _DedupePath


class Rule(Options):
    match: FrameMatch | None = None
    """Which frames this rule takes. Without it, all that reach it."""
    action: Literal[
        "emit", "ignore", "reply", "warn", "reconnect", "fatal", "reset_cursor", "malformed"
    ] = "emit"
    """What to do with the frame."""
    parse: FramePath | None = None
    """A path to a string that holds JSON. That JSON takes the frame's place, before `split`."""
    split: list[SplitPath] = []
    """A path to an array whose elements become events, or several paths for nested arrays."""
    type: FrameTemplate | None = None
    """The event's type. By default, the SSE event name or `message`."""
    key: FrameTemplate | None = None
    """The event's key. It is null when a field is missing."""
    time: FrameTemplate | None = None
    """The event's time, as ISO text or an epoch number. By default, the time received."""
    data: FrameBody | None = None
    """The event's data, as a template or a structure. By default, the item itself."""
    send: Outgoing | None = None
    """The answer, for `action: reply`."""
    message: FrameTemplate | None = None
    """What the log and status say about this frame. By default, the frame itself."""

    @model_validator(mode="after")
    def _fields_fit_the_action(self) -> Self:
        if self.action == "reply" and self.send is None:
            raise ValueError("action: reply needs send, the frame to answer with")
        for field, actions in _ACTIONS_THAT_TAKE.items():
            if getattr(self, field) and self.action not in actions:
                raise ValueError(
                    f"{field} has no effect with action: {self.action}; "
                    f"it needs action: {' or '.join(actions)}"
                )
        return self


class Step(Options):
    send: Outgoing | None = None
    """A frame to send. Its placeholders read the frame that the last `expect` matched."""
    expect: FrameMatch | None = None
    """A frame to wait for, after sending. It is consumed."""
    timeout: Interval = 10.0
    """How long to wait for it."""

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if self.send is None and self.expect is None:
            raise ValueError("a handshake step needs send, expect or both")
        return self


class Keepalive(Options):
    every: Interval
    """How often to send, whatever else flows."""
    send: Outgoing | None = None
    """The frame. By default, a WebSocket protocol ping."""


class Resume(Options):
    query: str | None = Field(default=None, min_length=1)
    """The query parameter that carries the cursor."""
    header: str | None = None
    """The header that carries the cursor. For SSE, `Last-Event-ID` by default."""
    confirmed_by: str | None = None
    """A response header that repeats the cursor. When it differs, a gap is recorded."""
    enabled: bool = True
    """Set to false for an SSE feed that sends ids but cannot resume, so that gaps are recorded."""

    @field_validator("header", "confirmed_by")
    @classmethod
    def _is_a_header_name(cls, name: str | None) -> str | None:
        if name is not None and not HEADER_NAME.fullmatch(name):
            raise ValueError(f"{name!r} is not a header name")
        return name

    @model_validator(mode="after")
    def _has_one_carrier(self) -> Self:
        if self.query and self.header:
            raise ValueError("give query or header, not both")
        return self


class Rules(Options):
    """How to talk to a feed. In Python, write `Rules.of(...)` with the same keys as in YAML."""

    handshake: list[Step] = []
    """Steps to take in order after connecting. `frames` stay active meanwhile."""
    keepalive: Keepalive | None = None
    """A frame to send on a timer, once the handshake is done."""
    decompress: Literal["gzip", "zlib", "deflate"] | None = None
    """How binary frames are compressed. `max_frame_size` bounds the result."""
    split_arrays: bool = False
    """Count a frame that is a JSON array as one frame per element."""
    frames: list[Rule] = []
    """What to do with each frame. The first match wins; a frame that none matches is emitted."""
    dedupe: DedupeTemplate | None = None
    """What makes an item the same as an earlier one. An item that lacks a field of it passes."""
    cursor: FrameTemplate | None = None
    """Where to resume, read from emitted items. For SSE, the last event id by default."""
    resume: Resume = Field(default_factory=Resume)
    """How the cursor goes back to the feed."""
    fatal: Codes = Field(default_factory=Codes)
    """Codes that stop the source, besides the defaults."""
    transient: Codes = Field(default_factory=Codes)
    """Codes that reconnect, although the defaults or `fatal` name them."""
    reset_cursor: Codes = Field(default_factory=Codes)
    """Codes with which the feed refuses a cursor. relay forgets it and reconnects."""

    @classmethod
    def of(cls, **rules: Any) -> Self:
        """Strings are templates. A `Secret` inside a `send` structure is sent as it is."""
        return cls.model_validate(rules)

    @field_validator("frames")
    @classmethod
    def _every_rule_can_match(cls, rules: list[Rule]) -> list[Rule]:
        for number, rule in enumerate(rules[:-1], 1):
            if rule.match is None:
                raise ValueError(
                    f"rule {number} has no match, so it takes every frame and the rules after it "
                    "never run; move it to the end"
                )
        return rules

    @field_validator("dedupe", "cursor")
    @classmethod
    def _varies(cls, template: FrameTemplate | None) -> FrameTemplate | None:
        if template is not None and template.constant:
            raise ValueError(
                "this is the same for every event; put the path in braces, as in "
                f'"{{{template.source or "id"}}}"'
            )
        return template

    def is_fatal(self, code: int) -> bool:
        """Whether an HTTP status or a close code stops the source."""
        return code not in self.transient and (code in self.fatal or fatal_by_default(code))
