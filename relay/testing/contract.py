"""What relay expects of every sink, as tests that a plugin inherits."""

import asyncio
import functools
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import pytest

from relay.api.errors import Fatal, Reject
from relay.api.event import Message
from relay.api.sink import Sink
from relay.testing.messages import make_event, make_messages

ODD_KEYS = [
    None,
    "",
    "a b",
    "a/b#+",
    "a.b.*.>",
    "..",
    "$SYS",
    "a\r\nb\x00\x1b[2J",
    "'\"%s{key}\\",
    "金€🙂\uffff",
    "k" * 70_000,
]
ODD_PAYLOADS = [
    (b'{\r\n  "pretty": "printed"\n}', "application/json"),
    (b"123456789012345678901234567890.10", "application/json"),
    ("two\r\nlines \x1b[2J 金".encode(), "text/plain; charset=utf-8"),
    (b"", "text/plain; charset=utf-8"),
    (bytes(range(256)), "application/octet-stream"),
    (b'"' + b"x" * 200_000 + b'"', "application/json"),
]
_PROMPTLY = 5.0


def _on_its_own_loop(test: Callable[[Any], Coroutine[Any, Any, None]]) -> Callable[[Any], None]:
    @functools.wraps(test)
    def run(self: Any) -> None:
        asyncio.run(test(self))

    return run


class SinkContract:
    """Subclass it as `TestSomething`, and write `make_sink` and `received`.

        class TestNotify(SinkContract):
            @pytest.fixture(autouse=True)
            def destination(self, chat_server):
                self.server = chat_server

            def make_sink(self):
                return Notify(Notify.Options(room=self.server.url))

            def received(self):
                return self.server.bodies

    Each test needs an empty destination. Tests that need `break_destination` or
    `freeze_destination` are skipped without them. All but `make_sink` are called off the event
    loop, so they may block.
    """

    immediate: bool = True
    """`received` shows a message once it is acknowledged. False behind a broker's subscriber."""
    verbatim: bool = False
    """`received` gives each payload byte for byte, so the tests compare them."""
    patience: float = 30.0
    """The most seconds to wait for a send or an arrival."""

    def make_sink(self) -> Sink:
        """A sink that is not yet open, and that sends every event to the destination."""
        raise NotImplementedError("a SinkContract needs make_sink")

    def received(self) -> Sequence[bytes | str]:
        """One entry for each arrival, in order: its payload, or any text with its event's id."""
        raise NotImplementedError("a SinkContract needs received")

    def break_destination(self) -> None:
        """Make the destination fail, for instance by stopping its server."""
        pytest.skip("define break_destination and restore_destination to test an outage")

    def restore_destination(self) -> None:
        """Undo `break_destination`. `received` may keep or forget what came before."""
        raise NotImplementedError("break_destination needs restore_destination")

    def freeze_destination(self) -> None:
        """Make the destination stop reading and answering, with its connections left open."""
        pytest.skip("define freeze_destination and thaw_destination to test a hang")

    def thaw_destination(self) -> None:
        """Undo `freeze_destination`."""
        raise NotImplementedError("freeze_destination needs thaw_destination")

    @_on_its_own_loop
    async def test_messages_arrive_once_and_in_order(self) -> None:
        sent: list[Message] = []
        async with self._opened(self.make_sink()) as sink:
            for count in (1, 150, 2):
                batch = make_messages(count)
                await self._deliver(sink, batch)
                sent += batch
            await self._expect(sent)
        assert not [message.rejection for message in sent if message.rejection]
        assert len(await self._arrivals()) == len(sent), "a message arrived more than once"

    @_on_its_own_loop
    async def test_a_closed_sink_opens_again(self) -> None:
        sink = self.make_sink()
        for _ in range(2):
            async with self._opened(sink):
                await self._deliver(sink, batch := make_messages(3))
                await self._expect(batch)

    @_on_its_own_loop
    async def test_what_was_acknowledged_survives_an_immediate_close(self) -> None:
        async with self._opened(self.make_sink()) as sink:
            await self._deliver(sink, batch := make_messages(50))
        await self._expect(batch)

    @_on_its_own_loop
    async def test_odd_keys_are_delivered_or_rejected(self) -> None:
        odd = make_messages(len(ODD_KEYS), keys=ODD_KEYS)
        before, after = make_messages(2)
        async with self._opened(self.make_sink()) as sink:
            await self._deliver(sink, batch := [before, *odd, after])
            assert not before.rejection and not after.rejection, "a good message was rejected"
            await self._expect([message for message in batch if message.rejection is None])

    @_on_its_own_loop
    async def test_odd_payloads_are_delivered_or_rejected(self) -> None:
        odd = [Message(make_event(raw=raw), raw, kind) for raw, kind in ODD_PAYLOADS]
        before, after = make_messages(2)
        async with self._opened(self.make_sink()) as sink:
            await self._deliver(sink, batch := [before, *odd, after])
            await self._expect([before, after])
        taken = [message.payload for message in batch if message.rejection is None]
        arrivals = await self._arrivals()
        assert len(arrivals) == len(taken), f"{len(taken)} were sent, {len(arrivals)} arrived"
        assert not self.verbatim or arrivals == taken, "a payload was changed"

    @_on_its_own_loop
    async def test_nothing_is_settled_while_the_destination_is_down(self) -> None:
        sink = self.make_sink()
        async with self._opened(sink):
            await self._deliver(sink, make_messages(1))
            await asyncio.to_thread(self.break_destination)
            batch = make_messages(min(3, sink.batch_max))
            await self._must_fail(sink.send(batch), batch)
        await asyncio.to_thread(self.restore_destination)
        async with self._opened(sink):
            await self._deliver(sink, batch)
            await self._expect(batch)

    @_on_its_own_loop
    async def test_it_starts_while_the_destination_is_down(self) -> None:
        sink = self.make_sink()
        batch = make_messages(1)

        async def attempt() -> None:
            await sink.open()
            await sink.send(batch)

        await asyncio.to_thread(self.break_destination)
        await self._must_fail(attempt(), batch)
        await self._within(_PROMPTLY, sink.close(), "close after a failure")
        await asyncio.to_thread(self.restore_destination)
        async with self._opened(sink):
            await self._deliver(sink, batch)
            await self._expect(batch)

    @_on_its_own_loop
    async def test_a_cancelled_send_loses_nothing(self) -> None:
        sink = self.make_sink()
        batch = make_messages(min(100, sink.batch_max))
        async with self._opened(sink):
            sending = asyncio.create_task(sink.send(batch))
            await asyncio.sleep(0)
            if not sending.done():
                await self._cancel(sending)
        async with self._opened(sink):
            if sending.cancelled():
                await self._deliver(sink, [message for message in batch if not message.settled])
            await self._expect(batch, in_order=False)

    @_on_its_own_loop
    async def test_a_frozen_destination_acknowledges_nothing_and_traps_nobody(self) -> None:
        sink = self.make_sink()
        # More than the kernel's buffers hold, so that the write itself gets stuck.
        batch = make_messages(min(100, sink.batch_max), data="x" * 100_000)
        await self._within(self.patience, sink.open(), "open")
        try:
            await self._deliver(sink, make_messages(1))
            await asyncio.to_thread(self.freeze_destination)
        except BaseException:
            await sink.close()
            raise
        try:
            sending = asyncio.create_task(sink.send(batch))
            await asyncio.wait([sending], timeout=0.3)
            if sending.done():
                assert sending.exception(), "send returned although the destination is frozen"
            else:
                await self._cancel(sending)
            assert not any(message.settled for message in batch), "settled while frozen"
            await self._within(_PROMPTLY, sink.close(), "close")
        finally:
            await asyncio.to_thread(self.thaw_destination)
        async with self._opened(sink):
            await self._deliver(sink, batch)
            await self._expect(batch, in_order=False)

    @asynccontextmanager
    async def _opened(self, sink: Sink) -> AsyncIterator[Sink]:
        try:
            await self._within(self.patience, sink.open(), "open")
            yield sink
        finally:
            await self._within(_PROMPTLY, sink.close(), "close")

    async def _within(self, seconds: float, call: Awaitable[None], what: str) -> None:
        # Not asyncio.timeout, which would wait for ever on a call that swallows cancellation.
        task = asyncio.ensure_future(call)
        await asyncio.wait([task], timeout=seconds)
        if task.cancel():
            pytest.fail(f"{what} did not end within {seconds:g} s")
        task.result()

    async def _cancel(self, sending: "asyncio.Task[None]") -> None:
        sending.cancel()
        await asyncio.wait([sending], timeout=_PROMPTLY)
        assert sending.cancelled(), "send must let a cancellation through, promptly"

    async def _deliver(self, sink: Sink, messages: Sequence[Message]) -> None:
        """Send as the host does: within `batch_max`, and following up on a `Reject`."""
        for start in range(0, len(messages), sink.batch_max):
            batch = messages[start : start + sink.batch_max]
            try:
                await self._within(self.patience, sink.send(batch), "send")
            except Reject as refusal:
                if culprit := refusal.message or (batch[0] if len(batch) == 1 else None):
                    culprit.reject(str(refusal))
                for message in batch:
                    if not message.settled:
                        await self._deliver(sink, [message])

    async def _must_fail(self, attempt: Awaitable[None], batch: Sequence[Message]) -> None:
        try:
            await self._within(self.patience, attempt, "an attempt on a broken destination")
        except (Reject, Fatal) as error:
            pytest.fail(f"an outage must be retried, but the sink raised {error!r}")
        except Exception:
            assert not any(message.settled for message in batch), "settled during an outage"
        else:
            pytest.fail("send returned although the destination is down")

    async def _arrivals(self) -> list[bytes]:
        entries = await asyncio.to_thread(self.received)
        return [entry.encode() if isinstance(entry, str) else bytes(entry) for entry in entries]

    async def _expect(self, messages: Sequence[Message], *, in_order: bool = True) -> None:
        ids = [message.event.id.encode() for message in messages]
        deadline = time.monotonic() + (0 if self.immediate else self.patience)
        while True:
            arrived = b"\n".join(await self._arrivals())
            with suppress(ValueError):
                places = [arrived.index(id) for id in ids]
                break
            if time.monotonic() >= deadline:
                missing = sum(id not in arrived for id in ids)
                pytest.fail(f"{missing} of {len(ids)} acknowledged messages have not arrived")
            await asyncio.sleep(0.02)
        assert not in_order or places == sorted(places), "messages arrived out of order"
