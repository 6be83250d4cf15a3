"""Running frames through a source with no socket, and an `Intake` that only takes notes."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from relay.api.errors import Fatal, Retry
from relay.api.event import Item
from relay.language.scope import Frame
from relay.testing.feeds import Close, Drop, Refuse, as_frame
from relay.transports.connection import Closed, Refused
from relay.transports.feed import FeedSource
from relay.transports.replay import Exhausted, Replay


@dataclass
class RecordingIntake:
    """Pass it to `Source.run`. It keeps repeats: the real one drops them by `Item.dedupe`."""

    cursor: str | None = None
    memory: dict[str, str] = field(default_factory=dict)
    items: list[Item] = field(default_factory=list)
    live: bool = False
    signs_of_life: int = 0
    duplicates: int = 0
    malformed_frames: list[tuple[bytes, str]] = field(default_factory=list)
    """Each with its reason."""
    warnings: list[str] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    reconnect_wait: float | None = None

    def connected(self) -> None:
        self.live = True

    def alive(self) -> None:
        self.signs_of_life += 1

    async def emit(self, items: Sequence[Item], *, cursor: str | None = None) -> None:
        self.live = self.live or bool(items)
        self.items += items
        for position in (*(item.cursor for item in items), cursor):
            if position is not None:
                self.cursor = position or None

    async def flush(self) -> None:
        pass

    def duplicate(self) -> None:
        self.duplicates += 1

    def malformed(self, frame: bytes, reason: str) -> None:
        self.malformed_frames.append((frame, reason))

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def clear_warnings(self) -> None:
        self.warnings.clear()

    def gap(self, reason: str) -> None:
        self.gaps.append(reason)

    def reconnect_after(self, seconds: float) -> None:
        self.reconnect_wait = seconds


@dataclass
class Outcome(RecordingIntake):
    """All that a source did with some frames."""

    url: str = ""
    headers: dict[str, str] = field(default_factory=dict)
    sent: list[str] = field(default_factory=list)
    error: Fatal | Retry | None = None
    """What ended the connection, unless the frames just ran out."""


def _as_step(step: Any) -> Frame | Exception:
    if isinstance(step, Refuse):
        headers = {name.lower(): text for name, text in step.headers.items()}
        return Refused(step.status, headers, as_frame(step.body).data)
    if isinstance(step, Close):
        return Closed(step.code, step.reason)
    return Closed(1006) if isinstance(step, Drop) else as_frame(step)


def run_frames(
    source: type[FeedSource],
    options: Mapping[str, Any],
    frames: Iterable[Any],
    *,
    cursor: str | None = None,
    memory: dict[str, str] | None = None,
) -> Outcome:
    """One connection of a source that has these options, from a sync or an async test.

    `frames` are written as in a scripted feed, and may hold `Refuse`, `Close` and `Drop`. To
    reconnect, call this again with the outcome's `cursor` and `memory`.
    """
    outcome = Outcome(cursor, {} if memory is None else memory)
    instance = source(source.Options.model_validate(options))
    replay = Replay(map(_as_step, frames), lambda text: outcome.sent.append(text.decode()))
    try:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, instance.run_over(replay.connect, outcome)).result()
    except Exhausted:
        pass
    except (Fatal, Retry) as error:
        outcome.error = error
    if replay.route is not None:
        outcome.url, outcome.headers = replay.route.url.geturl(), replay.route.headers({})
    return outcome
