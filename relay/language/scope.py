"""What a source's paths look at: a frame, and the place in its JSON that a rule has reached."""

from collections.abc import Iterator
from typing import Any

import msgspec


class Frame(msgspec.Struct, gc=False):
    """One upstream message: a WebSocket message, or the `data` of one SSE event."""

    data: bytes
    event: str | None = None
    """The SSE event name."""
    id: str | None = None
    """The SSE stream's last event id, as of this frame."""
    binary: bool = False
    inherits_id: bool = False
    """Whether the SSE event had no id of its own, so that `id` is an earlier one's."""


class Scope(msgspec.Struct, gc=False):
    value: Any
    """The frame's JSON, or one item of it after a split. `MISSING` when there is none."""
    frame: Frame
    counter: Iterator[int]
    """The connection's `$count`."""
    parent: "Scope | None" = None
