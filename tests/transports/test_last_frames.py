"""What was read is not lost, however the connection ends. A slow frame keeps it open."""

import asyncio
import gzip
import socket
import zlib
from contextlib import suppress

import pytest

from relay import Fatal, Frame, Retry, Rules, Session
from relay.testing.feeds import Close, SseFeed, WebSocketFeed, Wire
from relay.testing.frames import RecordingIntake
from relay.transports import http_exchange, sse_client, websocket_client
from relay.transports.connection import Connection
from tests.support.generic_sources import (
    both_transports,
    data_of,
    running,
    server_tls,
    source_for,
    to_the_end,
)
from tests.support.waiting import PATIENCE, eventually


class Behind(RecordingIntake):
    """Keeps its items, and waits for `room` unless it is being cancelled, as the journal does."""

    def __init__(self):
        super().__init__()
        self.room = asyncio.Event()

    async def emit(self, items, *, cursor=None):
        await super().emit(items, cursor=cursor)
        if not asyncio.current_task().cancelling():
            await self.room.wait()


@pytest.fixture
def read(monkeypatch):
    """The frames that the client has read."""
    frames, put = [], Connection._put
    monkeypatch.setattr(Connection, "_put", lambda self, new: (frames.extend(new), put(self, new)))
    return frames


def in_one_read(Feed, *texts):
    if Feed is SseFeed:
        return Wire(b"".join(b"id: %b\ndata: %b\n\n" % (text, text) for text in texts))
    return Wire(b"".join(bytes([0x81, len(text)]) + text for text in texts))


@both_transports
@pytest.mark.parametrize("secure", [False, True])
async def test_a_close_while_reading_is_paused(Feed, secure, certificates, read, monkeypatch):
    sockets = []
    for module in (sse_client, websocket_client):
        monkeypatch.setattr(module, "READ_AHEAD", 1)
    for module in (sse_client, http_exchange):
        monkeypatch.setattr(module, "tune_socket", sockets.append)

    async def send_fin(peer, raw):
        """With no wait for the client's goodbye."""
        while not peer.later.empty():
            await asyncio.sleep(0)
        with suppress(OSError):
            raw.shutdown(socket.SHUT_WR)

    def hung_up():
        established = b"\x01"
        if sockets[0].fileno() == -1:
            return True
        return sockets[0].getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) != established

    if not hasattr(socket, "TCP_INFO"):
        pytest.skip("needs TCP_INFO to see the server's close")
    intake = Behind()
    with Feed([0], tls=server_tls(certificates) if secure else None) as feed:
        source = source_for(feed.url, tls={"ca": certificates.ca})
        task = asyncio.create_task(source.run(intake))
        await eventually(lambda: intake.items)
        feed.send(1)
        await eventually(lambda: len(read) == 2)
        [peer] = feed._peers
        raw = peer.writer.get_extra_info("socket")
        feed.send(*range(2, 50), Close(4401))
        asyncio.run_coroutine_threadsafe(send_fin(peer, raw), feed._loop)
        await eventually(hung_up)
        for _ in range(10):
            await asyncio.sleep(0)
        intake.room.set()
        with pytest.raises(Retry, match=r"code 4401|ended the stream"):
            await asyncio.wait_for(task, PATIENCE)
    assert data_of(intake) == list(range(50))


@both_transports
async def test_a_cancel_while_emit_waits(Feed, read):
    with Feed([0]) as feed:
        async with running(source_for(feed.url), Behind()) as intake:
            await eventually(lambda: intake.items)
            feed.send(in_one_read(Feed, b"1", b"2"))
            await eventually(lambda: len(read) == 3)
    assert (data_of(intake), intake.cursor) == ([0, 1, 2], "2" if Feed is SseFeed else None)


async def test_a_cancel_in_the_middle_of_inflating():
    frames = [Frame(gzip.compress(b"%d" % n + b" " * 600_000), binary=True) for n in range(7)]
    session = Session(Rules.of(decompress="gzip"), intake := Behind())
    session.open(print, 2**20)
    task = asyncio.create_task(session.receive(frames))
    await eventually(lambda: intake.items)
    task.cancel()
    await asyncio.wait([task], timeout=PATIENCE)
    assert task.cancelled() and data_of(intake) == list(range(7))


@both_transports
@pytest.mark.parametrize(
    ("action", "kind", "kept"),
    [("reconnect", Retry, [1, 2, 3]), ("fatal", Fatal, [1, 2, 3]), ("reset_cursor", Retry, [1])],
)
async def test_a_rule_that_ends_the_connection(Feed, action, kind, kept, read):
    intake = Behind()
    with Feed([in_one_read(Feed, b"1", b"bye", b"2")]) as feed:
        source = source_for(feed.url, frames={"match": {"$text": "bye"}, "action": action})
        task = asyncio.create_task(source.run(intake))
        await eventually(lambda: intake.items)
        feed.send(in_one_read(Feed, b"3"))
        await eventually(lambda: len(read) == 4)
        intake.room.set()
        with pytest.raises(kind, match="bye"):
            await asyncio.wait_for(task, PATIENCE)
    assert data_of(intake) == kept
    assert intake.cursor == ("3" if Feed is SseFeed and 3 in kept else None)


async def test_a_providers_retry_costs_no_frame_and_stops_replies():
    class Picky(Session):
        def handle(self, value, frame):
            if value == 2:
                raise Retry("moving")
            self.send("ack")
            super().handle(value, frame)

    session, sent = Picky(Rules(), intake := RecordingIntake()), []
    session.open(sent.append, 100)
    with pytest.raises(Retry, match="moving"):
        await session.receive([Frame(b"1"), Frame(b"2"), Frame(b"3")])
    assert (data_of(intake), sent) == ([1, 3], [b"ack"])


async def test_nothing_moves_the_cursor_past_items_that_the_intake_refused():
    class Refusing(RecordingIntake):
        async def emit(self, items, *, cursor=None):
            if items[0].data == 1:
                raise Retry("not ours")
            await super().emit(items, cursor=cursor)

    session = Session(Rules(), intake := Refusing())
    session.open(print, 100)
    with pytest.raises(Retry) as refused:
        await session.receive([Frame(b"1", id="1")], "1")
    with pytest.raises(Retry, match="not ours"):
        await session.finish(refused.value, [([Frame(b"2", id="2")], "2")])
    assert (intake.items, intake.cursor) == ([], None)


@both_transports
@pytest.mark.parametrize("limit", [10, 1000])
async def test_a_growing_frame_is_a_sign_of_life(Feed, limit):
    with Feed([Wire(b"data: x" if Feed is SseFeed else b"\x81\x64x")]) as feed:
        async with running(source_for(feed.url, max_frame_size=limit)) as intake:
            for signs in range(1, 4):
                await eventually(lambda signs=signs: intake.signs_of_life >= signs)
                feed.send(Wire(b"x" * 10))
    assert not intake.items


async def test_a_compressed_message_that_grows_but_inflates_to_nothing_ends(monkeypatch):
    monkeypatch.setattr(websocket_client, "skip_limit", lambda limit: 50_000)
    empty_blocks = b"\x00\x00\x00\xff\xff" * 20_000
    with WebSocketFeed([Wire(b"\xc1\x7f" + (2**60).to_bytes(8) + empty_blocks)], deflate=True) as f:
        assert "does not end" in str((await to_the_end(f.url))[1])


async def test_a_cancel_while_compressed_messages_wait_to_be_inflated(read):
    deflater, wire = zlib.compressobj(wbits=-15), b""
    for number in range(1, 6):
        data = deflater.compress(b"%d" % number + b" " * 600_000)
        data = (data + deflater.flush(zlib.Z_SYNC_FLUSH))[:-4]
        wire += b"\xc1\x7e" + len(data).to_bytes(2) + data
    with WebSocketFeed([Wire(b"\x81\x010")], deflate=True) as feed:
        async with running(source_for(feed.url), Behind()) as intake:
            await eventually(lambda: intake.items)
            feed.send(Wire(wire))
            await eventually(lambda: len(read) == 2)
    assert data_of(intake) == list(range(6))
