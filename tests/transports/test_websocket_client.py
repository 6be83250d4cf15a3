import asyncio

import pytest

from relay import Fatal, Retry
from relay.testing.feeds import Close, Drop, Expect, WebSocketFeed, Wire
from relay.testing.frames import RecordingIntake
from relay.transports import websocket_client
from tests.support.generic_sources import data_of, running, source_for, to_the_end
from tests.support.waiting import eventually


@pytest.mark.parametrize(
    ("ending", "kind", "words"),
    [
        (Close(4401, "bad key"), Fatal, "the server closed with code 4401: bad key"),
        (Close(1001), Retry, "the server closed with code 1001: going away"),
        (Drop(), Retry, "the connection was lost"),
        (Wire(b"\x83\x00"), Retry, "broke the WebSocket protocol"),
        (Wire(b"\x88\x01x"), Retry, "broke the WebSocket protocol"),
    ],
)
async def test_endings(ending, kind, words):
    with WebSocketFeed([1, ending]) as feed:
        intake, error = await to_the_end(feed.url, fatal={"close_codes": "4400-4499"})
    assert data_of(intake) == [1] and type(error) is kind and words in str(error)


@pytest.mark.parametrize("deflate", [False, True])
async def test_a_conversation(deflate):
    big = "x" * 3_000_000
    steps = [{"send": "hello", "expect": {"$text": "welcome"}}, {"send": {"op": "go"}}]
    with WebSocketFeed([Expect(), "welcome", Expect(), big, b"\xff", big], deflate=deflate) as feed:
        source = source_for(feed.url, handshake=steps, subprotocols=["v2", "v1"])
        async with running(source) as intake:
            await eventually(lambda: len(intake.items) == 3)
        await eventually(lambda: not feed.requests[0].open)
    [request] = feed.requests
    assert data_of(intake) == [big, {"base64": "/w=="}, big]
    assert (request.received, request.close_code) == (["hello", '{"op":"go"}'], 1000)
    assert request.headers["sec-websocket-protocol"] == "v2, v1"


async def test_a_deflate_bomb_is_skipped_even_just_before_the_connection_drops():
    with WebSocketFeed(["0" * 20_000_000, "0000x", Drop()], deflate=True) as feed:
        intake, _ = await to_the_end(feed.url, max_frame_size="1MiB")
    assert data_of(intake) == ["0000x"] and len(intake.malformed_frames) == 1


async def test_an_endless_message_ends_the_connection(monkeypatch):
    monkeypatch.setattr(websocket_client, "skip_limit", lambda limit: 500_000)
    with WebSocketFeed([Wire(b"\x81\x7f" + (2**60).to_bytes(8) + bytes(2_000_000))]) as feed:
        assert "does not end" in str((await to_the_end(feed.url))[1])


class Stuck(RecordingIntake):
    async def emit(self, items, *, cursor=None):
        await super().emit(items)
        await asyncio.Future()


async def test_protocol_pings_are_answered_while_emit_waits():
    with WebSocketFeed([1]) as feed:
        async with running(source_for(feed.url), Stuck()) as intake:
            await eventually(lambda: intake.items)
            feed.send(Wire(b"\x89\x02hi"))
            await eventually(lambda: feed.requests[0].pongs == 1)


async def test_keepalive_without_send_is_a_protocol_ping_and_its_pong_a_sign_of_life():
    with WebSocketFeed() as feed:
        async with running(source_for(feed.url, keepalive={"every": "10ms"})) as intake:
            await eventually(lambda: intake.signs_of_life >= 2)
    assert feed.requests[0].pings >= 2 and not feed.received


async def test_keepalives_start_after_the_handshake_and_share_its_count():
    options = {
        "handshake": [{"expect": {"$text": "hi"}}, {"send": "{$count}"}],
        "keepalive": {"every": "1ms", "send": "ping {$count}"},
    }
    with WebSocketFeed(["early"]) as feed:
        async with running(source_for(feed.url, **options)) as intake:
            await eventually(lambda: intake.items)
            feed.send("hi")
            await eventually(lambda: len(feed.received) >= 3)
    assert feed.received[:3] == ["1", "ping 2", "ping 3"]


async def test_a_flood_does_not_put_off_the_handshake_timeout():
    def flood(request):
        return (Wire(b"\x81\x011" * 20_000) for _ in range(2000))

    steps = {"expect": {"a": 1}, "timeout": "50ms"}
    with WebSocketFeed(flood) as feed:
        _, error = await to_the_end(feed.url, handshake=steps, frames={"action": "ignore"})
    assert "timed out after 50ms" in str(error)
