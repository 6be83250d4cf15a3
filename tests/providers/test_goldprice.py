import json

import pytest

from relay import Fatal, Retry
from relay.testing.feeds import SseFeed, Wire
from relay.testing.frames import run_frames
from relay_plugins.goldprice import Goldprice
from tests.providers.simulators import goldprice as simulated
from tests.providers.simulators.goldprice import TIME, XAG, XAU, error, tick
from tests.support.generic_sources import running
from tests.support.waiting import eventually

both_transports = pytest.mark.parametrize("transport", ["websocket", "sse"])
WELCOME = {"type": "welcome", "tier": "realtime", "limits": {"max_symbols": 8}}
KEY = simulated.Goldprice.key


@pytest.fixture
def server(started):
    return started(simulated.Goldprice())


def run(transport, *frames):
    opening = [WELCOME] if transport == "websocket" else []
    return run_frames(Goldprice, {"api_key": KEY, "transport": transport}, [*opening, *frames])


def run_tick(transport, fields):
    return run(transport, {"type": "tick", **fields} if transport == "websocket" else fields)


def test_addresses():
    assert run("websocket").url == "wss://api.goldprice.dev/v1/stream"
    assert run("sse").url == f"https://api.goldprice.dev/v1/prices/stream?symbols={XAU}"


@both_transports
async def test_both_transports_give_the_same_events(server, connect, transport):
    client = connect(Goldprice, server, {"transport": transport, "symbols": [XAU, XAG]})
    await client.until(lambda: server.channels == {XAU, XAG})
    sent = [(XAU, "3312.45"), (XAG, "32.10"), (XAG, "32.10")]
    for symbol, price in sent:
        server.tick(symbol, price)
    await client.until(lambda: len(client.items) == 3)
    assert [(i.type, i.key, i.time, i.data, i.dedupe) for i in client.items] == [
        ("tick", symbol, TIME, {"symbol": symbol, "price": price, "confidence": "0.41"}, None)
        for symbol, price in sent
    ]
    assert KEY not in server.requests[0].path_qs


async def test_sse_takes_standard_events_and_comments_and_keeps_no_cursor(server, connect):
    client = connect(Goldprice, server, {"transport": "sse"})
    await client.until(lambda: server.links)
    server.link.send(f": heartbeat\n\nid: 7\ndata: {json.dumps(tick())}\n\n")
    server.link.send(
        "".join(f"data: {line}\n" for line in json.dumps(tick(), indent=1).split("\n"))
    )
    server.link.send("\n")
    server.link.close()
    assert isinstance(await client.ended(), Retry)
    assert (len(client.items), client.cursor, client.malformed_frames) == (2, None, [])


def test_it_subscribes_only_after_the_welcome():
    auth = {"action": "auth", "api_key": KEY}
    early = run_frames(Goldprice, {"api_key": KEY}, [{"type": "heartbeat"}])
    assert ([*map(json.loads, early.sent)], early.live) == ([auth], False)
    assert [*map(json.loads, run("websocket").sent)] == [
        auth,
        {"action": "subscribe", "symbols": [XAU]},
    ]


@pytest.mark.parametrize(
    "frame",
    [
        WELCOME,
        {"type": "subscribed", "symbols": [XAU]},
        {"type": "heartbeat"},
        {"type": "pong"},
        {"type": "not yet invented", **tick()},
    ],
)
def test_control_frames_are_no_events_and_get_no_reply(frame):
    outcome = run("websocket", frame)
    assert (outcome.items, outcome.malformed_frames, outcome.error) == ([], [], None)
    assert len(outcome.sent) == 2


@both_transports
@pytest.mark.parametrize(
    ("fields", "data"),
    [
        (tick(price="3.3E+3", conf="1e-7"), {"price": "3300", "confidence": "0.0000001"}),
        (tick(price="0." + "1" * 40, conf=None), {"price": "0." + "1" * 40}),
        ({"symbol": XAU, "price": "1.50", "extra": 1}, {"price": "1.50"}),
    ],
)
def test_amounts_are_plain_and_absent_fields_are_left_out(transport, fields, data):
    assert [item.data for item in run_tick(transport, fields).items] == [{"symbol": XAU, **data}]


@both_transports
@pytest.mark.parametrize(
    "fields",
    [
        {"symbol": XAU},
        {"price": "1"},
        tick(symbol=""),
        tick(symbol=5),
        *[tick(price=bad) for bad in (None, 3312.45, "", "abc", "NaN", "1e999999999", "\u0661")],
        tick(conf="wide"),
        tick(computed_at=[]),
    ],
    ids=str,
)
def test_a_tick_that_breaks_the_format_is_malformed(transport, fields):
    outcome = run_tick(transport, fields)
    assert (outcome.items, len(outcome.malformed_frames), outcome.error) == ([], 1, None)


@both_transports
@pytest.mark.parametrize("frame", ["hello", '{"type":"tick"', "[1]", "null", "{}"])
def test_the_feed_goes_on_after_a_broken_frame(transport, frame):
    outcome = run(transport, frame, {"type": "tick", **tick()})
    assert (len(outcome.items), len(outcome.malformed_frames)) == (1, 1)


@pytest.mark.parametrize(
    ("transport", "settings", "options", "outcome", "words"),
    [
        ("websocket", {}, {"api_key": "ga_live_wrong"}, Fatal, ["4401", "api_key"]),
        ("websocket", {"tier": "pro"}, {}, Fatal, ["Realtime tier required", "transport: sse"]),
        ("websocket", {"cap": 0}, {}, Fatal, ["Close another", "free itself", "retry_fatal_after"]),
        ("websocket", {}, {"symbols": "XPT"}, Fatal, ["invalid_symbol", "XPT"]),
        ("websocket", {}, {"symbols": ["XPT", "XPD"]}, Fatal, ["none of the symbols"]),
        ("websocket", {"outage": (502, {})}, {}, Retry, ["502"]),
        ("sse", {}, {"api_key": "ga_live_wrong"}, Fatal, ["401", "unauthenticated"]),
        ("sse", {"tier": "free"}, {}, Fatal, ["403", "plan_gated"]),
        ("sse", {"cap": 0}, {}, Retry, ["429", "too_many_connections"]),
    ],
)
async def test_refusals(started, connect, transport, settings, options, outcome, words):
    server = started(simulated.Goldprice(**settings))
    ending = await connect(Goldprice, server, {"transport": transport, **options}).ended()
    assert type(ending) is outcome
    assert [word for word in words if word not in str(ending)] == []


@pytest.mark.parametrize(
    ("code", "outcome", "words"),
    [
        (4401, Fatal, "api_key"),
        (4403, Fatal, "Realtime plan"),
        (4429, Fatal, "a slot may free itself, so set retry_fatal_after"),
        *[(code, Retry, str(code)) for code in (1000, 1001, 1008, 1011, 1012, 4000, 4500)],
        (None, Retry, "lost"),
    ],
)
async def test_close_codes(server, connect, code, outcome, words):
    client = connect(Goldprice, server, {})
    await client.until(lambda: server.channels)
    server.link.close(code) if code else server.link.drop()
    ending = await client.ended()
    assert type(ending) is outcome
    assert words in str(ending)


async def test_unauthenticated_ends_with_its_close_code_and_its_message(server, connect):
    client = connect(Goldprice, server, {})
    await client.until(lambda: server.channels)
    server.link.send(error("unauthenticated", "Received too late."))
    server.link.close(4401)
    ending = await client.ended()
    assert isinstance(ending, Fatal)
    assert "unauthenticated: Received too late." in str(ending)


async def test_an_unknown_symbol_does_not_cost_the_others(server, connect):
    client = connect(Goldprice, server, {"symbols": ["XPT", XAU]})
    await client.until(lambda: server.channels == {XAU})
    server.tick()
    await client.until(lambda: client.items)
    assert set(client.warnings) == {"invalid_symbol: Not recognised: XPT"}


async def test_changed_symbols_use_the_open_socket(server, connect):
    client = connect(Goldprice, server, {"symbols": [XAU]})
    await client.until(lambda: server.channels == {XAU})
    for symbols in ([XAU, XAG], [XAG, XAU], [XAG], [XAU]):
        assert await client.reconfigure(symbols=symbols)
        await client.until(lambda wanted=symbols: server.channels == set(wanted))
    assert [(frame["action"], *frame["symbols"]) for frame in server.received[2:]] == [
        ("subscribe", XAG),
        ("unsubscribe", XAU),
        ("unsubscribe", XAG),
        ("subscribe", XAU),
    ]


@pytest.mark.parametrize(
    ("transport", "changes"),
    [("sse", {}), ("websocket", {"api_key": "ga_live_new"}), ("websocket", {"transport": "sse"})],
)
async def test_other_changes_need_a_new_connection(server, connect, transport, changes):
    client = connect(Goldprice, server, {"transport": transport})
    await client.until(lambda: server.channels and client.live)
    assert not await client.reconfigure(symbols=[XAG], **changes)


async def test_symbols_are_not_changed_before_the_welcome(started, connect):
    server = started(simulated.Goldprice(welcomes=False))
    client = connect(Goldprice, server, {})
    await client.until(lambda: server.received)
    assert not await client.reconfigure(symbols=[XAG])


async def test_a_refused_symbol_is_mended_on_the_open_socket(server, connect):
    client = connect(Goldprice, server, {"symbols": [XAU, "XAG-USD"]})
    await client.until(lambda: len(client.warnings) == 2)
    assert await client.reconfigure(symbols=[XAU, XAG])
    await client.until(lambda: server.channels == {XAU, XAG})
    assert client.warnings == []


@pytest.mark.parametrize("content_type", ["text/event-stream", "application/x-ndjson"])
async def test_bare_json_lines_are_ticks(content_type):
    lines = b'{"symbol":"XAU-USD-SPOT","price":"1.5"}\n{"symbol":\n'
    with SseFeed([Wire(lines)], headers={"Content-Type": content_type}) as feed:
        options = Goldprice.Options(api_key="gold-key", transport="sse", base_url=feed.base_url)
        async with running(Goldprice(options)) as intake:
            await eventually(lambda: intake.items and intake.malformed_frames)
    assert [item.data["price"] for item in intake.items] == ["1.5"]
