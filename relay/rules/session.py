"""One connection's protocol, with no I/O: frames in, items and replies out."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cache
from typing import Any, ClassVar, NoReturn

import msgspec

from relay.api.errors import Fatal, Retry
from relay.api.event import Item
from relay.api.explain import excerpt
from relay.api.source import Intake
from relay.language.exact_json import encode_json
from relay.language.path import MISSING
from relay.language.scope import Frame, Scope
from relay.rules import shaping
from relay.rules.decompress import decompress
from relay.rules.handshake import Handshake
from relay.rules.spec import Rule, Rules

# What a provider's code raises when a frame lacks a field or has one of the wrong type.
_BAD_FORMAT = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError)
_BAD_TYPED = (msgspec.DecodeError, ValueError, ArithmeticError, RecursionError)
_INFLATED_PER_BATCH = 1024 * 1024
_EMIT = Rule.model_construct()


class _CursorRefused(Retry):
    """What follows on this connection would bring a cursor back, so it is not read."""


@cache
def _decoder(typed: Any) -> Callable[[bytes], Any]:
    return msgspec.json.Decoder(typed, float_hook=Decimal).decode


class Session:
    """Applies `Rules` to the frames of one connection. Subclass it where rules are not enough.

    A frame goes to the first that takes it: the handshake's `expect`, then `convert` if it decodes
    as `typed`, then `handle`, which by default applies the `frames` rules. `convert` and `handle`
    may call `send`, `emit`, `warn` and the methods of `intake`, and raise `Fatal` or `Retry`. When
    they raise `ValueError`, `KeyError`, `TypeError` or their kin, the frame counts as malformed.
    After any other exception, the frames that were already read still come, and nothing is sent.
    """

    typed: ClassVar[Any] = None
    """The fast path: a `msgspec.Struct`, or a tagged union of them, for the frames that matter.

    msgspec lets a lone Struct's tag be absent, so tell it apart with a `Literal` field instead.
    Follow it with an `action: malformed` rule for frames of its kind that do not decode.
    """
    typed_event: ClassVar[str | None] = None
    """Try `typed` only on SSE events with this name."""

    def __init__(self, rules: Rules, intake: Intake) -> None:
        self.rules = rules
        self.intake = intake
        self.ready = False
        """Whether the handshake is done."""
        self.last_warning: str | None = None
        """A warning with no event after it, which may be why the feed closes."""
        self.trace: Callable[[str], None] | None = None
        """Told what takes each frame."""
        self._counter = itertools.count(1)
        self._handshake = Handshake(
            rules.handshake, Scope(MISSING, Frame(b""), self._counter), self.send
        )
        self._write: Callable[[bytes], None] = lambda data: None
        self._max_frame_size = 0
        self._decode = None if self.typed is None else _decoder(self.typed)
        self._choices = [(rule.match.holds if rule.match else None, rule) for rule in rules.frames]
        self._follows_ids = rules.cursor is None and rules.resume.enabled
        self._items: list[Item] = []
        self._raw = b""
        self._position: str | None = None
        self._handed_position: str | None = None
        self._ending: BaseException | None = None
        self._taking = True

    # For providers to override.

    def on_ready(self) -> None:
        """Called once, when the handshake is done."""

    def convert(self, value: Any, frame: Frame) -> Item | None:
        """The item for a frame that decoded as `typed`, or `None` to drop it.

        Set its `dedupe` here. Its `raw`, and the SSE id as its `cursor`, are filled in.
        """
        raise NotImplementedError(f"{type(self).__name__} sets typed, so it needs convert()")

    def handle(self, value: Any, frame: Frame) -> None:
        """Apply the first rule that matches. `value` is the frame's JSON, or `MISSING`."""
        scope = Scope(value, frame, self._counter)
        rule = _EMIT
        for holds, choice in self._choices:
            if holds is None or holds(scope):
                rule = choice
                break
        if self.trace:
            numbers = [n for n, choice in enumerate(self.rules.frames, 1) if choice is rule]
            self.trace(f"rule {numbers[0]}: {rule.action}" if numbers else "no rule: emit")
        if value is MISSING and _would_hide(rule) and (fault := shaping.json_fault(frame)):
            raise ValueError(fault)
        if rule.parse is not None:
            scope = shaping.parsed(rule, scope)
        if rule.split:
            for inner in shaping.split(rule, scope, self._malformed):
                self.emit(shaping.item_of(self.rules, rule, inner))
        elif rule.action == "emit":
            self.emit(shaping.item_of(self.rules, rule, scope))
        elif rule.send is not None:
            self.send(rule.send.encode(scope))
        elif rule.action != "ignore":
            self._report(rule, scope)

    # For providers to call.

    def emit(self, item: Item) -> None:
        """Add an item of the frame being handled."""
        if item.raw is None:
            item.raw = self._raw
        self._items.append(item)

    def send(self, message: Any) -> None:
        """Send a text frame now: text or UTF-8 bytes as they are, anything else as JSON."""
        if isinstance(message, str):
            message = message.encode()
        self._write(message if isinstance(message, bytes) else encode_json(message))

    def warn(self, text: str) -> None:
        """Show a problem in status, and in the error if the feed closes next."""
        self.last_warning = excerpt(text)
        self.intake.warn(self.last_warning)

    # For the transport to call.

    def open(self, write: Callable[[bytes], None], max_frame_size: int) -> None:
        self._write, self._max_frame_size = write, max_frame_size
        self._advance()

    def time_left(self) -> float | None:
        """How long the handshake may still wait, or `None` once it is done."""
        return None if self.ready else self._handshake.deadline - time.monotonic()

    def describe_wait(self, *, timed_out: bool) -> str:
        return self._handshake.describe_timeout() if timed_out else self._handshake.describe_wait()

    def keepalive_frame(self) -> bytes | None:
        send = self.rules.keepalive.send if self.rules.keepalive else None
        return None if send is None else send.encode(self._handshake.scope)

    def refuses_cursor(self, body: bytes) -> bool:
        """Whether the body of an HTTP refusal matches a `reset_cursor` rule."""
        frame = Frame(body)
        scope = Scope(shaping.json_of(frame), frame, self._counter)
        rules = [rule for rule in self.rules.frames if rule.action == "reset_cursor"]
        return any(rule.match and rule.match.holds(scope) for rule in rules)

    async def receive(self, frames: Sequence[Frame], last_id: str | None = None) -> None:
        """Handle what one read brought. `last_id` is the SSE stream's id after all of it."""
        self.intake.alive()
        await self._receive(frames, last_id)
        if self._ending is not None:
            raise self._ending

    async def finish(
        self, error: BaseException, unread: Iterable[tuple[Sequence[Frame], str | None]]
    ) -> NoReturn:
        """Handle the reads that came before the connection ended, and raise why it ended."""
        self._end(error)
        for frames, last_id in unread if self._taking else ():
            await self._receive(frames, last_id)
        raise self._ending or error

    def _end(self, error: BaseException) -> None:
        self._write = lambda data: None
        if self._ending is None or isinstance(error, asyncio.CancelledError):
            self._ending = error

    async def _receive(self, frames: Sequence[Frame], last_id: str | None) -> None:
        if self.rules.decompress is None:
            await self._deliver(frames, last_id)
            return
        batch: list[Frame] = []
        size = 0
        for frame in frames:
            try:
                if frame.binary:
                    data = decompress(self.rules.decompress, frame.data, self._max_frame_size)
                    frame = Frame(data, binary=True)
                batch.append(frame)
                size += len(frame.data)
            except ValueError as error:
                self.intake.malformed(frame.data, f"decompress: {error}")
                size += self._max_frame_size
            if size >= _INFLATED_PER_BATCH:  # one small read can inflate to many large frames
                await self._deliver(batch, None, pause=True)
                if not self._taking:
                    return
                batch, size = [], 0
        await self._deliver(batch, last_id)

    async def _deliver(
        self, frames: Sequence[Frame], last_id: str | None, *, pause: bool = False
    ) -> None:
        if not self._taking:
            return
        try:
            try:
                self._take_all(frames)
                if self._follows_ids and last_id is not None:
                    self._position = last_id
            except _CursorRefused as error:
                self._taking = False
                self._end(error)
            await self._hand_over()
            if pause:
                await asyncio.sleep(0)
        except asyncio.CancelledError as error:  # `emit` has kept its items
            self._end(error)
        except Exception as error:  # it has not, and later ones must not move the cursor past them
            self._taking = False
            self._end(error)

    async def _hand_over(self) -> None:
        items, self._items = self._items, []
        moved = self._position != self._handed_position
        if not items and not moved:
            return
        self._handed_position = position = self._position
        carried = bool(items) and items[-1].cursor == position
        started = time.monotonic()
        await self.intake.emit(items, cursor=position if moved and not carried else None)
        self._handshake.deadline += time.monotonic() - started  # that wait is not the feed's fault

    def _take_all(self, frames: Sequence[Frame]) -> None:
        items = self._items
        split_arrays, follows_ids = self.rules.split_arrays, self._follows_ids
        for frame in frames:
            first = len(items)
            self._raw = frame.data
            frame_id = frame.id if follows_ids else None
            if frame_id is not None:
                self._position = frame_id
            if split_arrays:
                self._take_elements(frame)
            else:
                self._take(frame)
            if len(items) > first:
                self.last_warning = None
                if len(items) > first + 1:
                    _move_cursor_to_last(items[first:])
                if frame_id is not None and items[-1].cursor is None:
                    items[-1].cursor = frame_id

    def _take_elements(self, frame: Frame) -> None:
        try:
            elements = shaping.elements_of(frame)
        except ValueError as error:
            self._malformed(str(error))
            return
        for element in elements:
            self._take(element)

    def _take(self, frame: Frame) -> None:
        try:
            if not self.ready and self._expected(frame):
                return
            if self._decode is not None and self.typed_event in (None, frame.event):
                try:
                    value = self._decode(frame.data)
                except _BAD_TYPED:
                    pass
                else:
                    if (item := self.convert(value, frame)) is not None:
                        item.raw = self._raw
                        self._items.append(item)
                    return
            self.handle(shaping.json_of(frame), frame)
        except _BAD_FORMAT as error:
            self._malformed(_describe_fault(error, frame))
        except _CursorRefused:
            raise
        except Exception as error:  # the frames after this one have arrived, so they count
            self._end(error)

    def _expected(self, frame: Frame) -> bool:
        if not self._handshake.expects(Scope(shaping.json_of(frame), frame, self._counter)):
            return False
        if self.trace:
            self.trace(f"handshake step {self._handshake.number}: expected")
        self._advance()
        return True

    def _advance(self) -> None:
        self._handshake.advance()
        if self._handshake.waiting is None:
            self.ready = True
            if self._ending is None:
                self.intake.connected()
            self.on_ready()

    def _malformed(self, reason: str) -> None:
        self.intake.malformed(self._raw, excerpt(reason))

    def _report(self, rule: Rule, scope: Scope) -> None:
        message = rule.message and rule.message.complete(scope)
        if rule.action == "malformed":
            raise ValueError(message or self._typed_fault(scope.frame))
        message = excerpt(message) if message else f"the feed said: {excerpt(scope.frame.data)}"
        if rule.action == "warn":
            self.warn(message)
        elif rule.action == "fatal":
            raise Fatal(message)
        elif rule.action == "reset_cursor":
            self._position, self._handed_position = "", None
            raise _CursorRefused(f"{message}; starting again without the cursor")
        else:
            raise Retry(message)

    def _typed_fault(self, frame: Frame) -> str:
        try:
            if self._decode is not None:
                self._decode(frame.data)
        except _BAD_TYPED as error:
            return str(error)
        return "the frame does not have the expected format"


def _describe_fault(error: Exception, frame: Frame) -> str:
    if isinstance(error, KeyError):
        return f"no field {error}"
    if not isinstance(error, ValueError) and shaping.json_of(frame) is MISSING:
        return "the frame is not JSON"
    return str(error)


def _would_hide(rule: Rule) -> bool:
    """Whether broken JSON would vanish under this rule, or become an event full of nulls."""
    if rule.action == "ignore":
        return rule.match is None
    return rule.data is not None and "$text" not in repr(rule.data)


def _move_cursor_to_last(items: Sequence[Item]) -> None:
    # A feed resumes after a whole frame, so its cursor holds only once every item is accepted.
    cursor = None
    for item in items:
        if item.cursor is not None:
            cursor, item.cursor = item.cursor, None
    items[-1].cursor = cursor
