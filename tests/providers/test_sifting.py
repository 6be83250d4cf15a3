import json

import pytest
from pydantic import ValidationError

from relay import Fatal, Retry
from relay.testing.frames import run_frames
from relay_plugins.sifting import Sifting
from tests.providers.simulators import sifting as simulated
from tests.providers.simulators.sifting import T, error, frame_of

KEY = simulated.Sifting.key
PAIR = "eth:WETH-USDC"
ALL = {"cex": "BTCUSD", "dex": PAIR, "fx": "EURUSD", "us": "AAPL", "tvl": PAIR}
FX = {"subscriptions": {"fx": ["EURUSD"]}}
EURO = frame_of("fx", "EURUSD", 1.1)


@pytest.fixture
def server(started):
    return started(simulated.Sifting())


def ack(product):
    return {"f": "ack", "op": "subscribe", "product": product, "symbols": [ALL[product]]}


def run(*frames, memory=None, **options):
    options = {"api_key": KEY, "subscriptions": ALL, **options}
    return run_frames(Sifting, options, [{"f": "ack", "op": "auth"}, *frames], memory=memory)


def test_address():
    assert run().url == "wss://stream.sifting.io/ws/v1"
    assert run(auth="query").url == f"wss://stream.sifting.io/ws/v1?key={KEY}"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"subscriptions": {}}, "at least one symbol"),
        ({"subscriptions": {"fx": []}}, "at least one symbol"),
        ({"subscriptions": {"bonds": ["X"]}}, "'cex', 'dex', 'fx', 'us' or 'tvl'"),
        ({"subscriptions": {"dex": ["WETH-USDC"]}}, "as in eth:WETH-USDC"),
        ({**FX, "ping_every": "90s"}, "60"),
    ],
)
def test_config_errors(options, words):
    with pytest.raises(ValidationError, match=words):
        Sifting.Options(api_key=KEY, **options)


@pytest.mark.parametrize("auth", ["frame", "query"])
async def test_all_five_products_flow(server, connect, auth):
    client = connect(Sifting, server, {"subscriptions": ALL, "auth": auth})
    await client.until(lambda: server.channels == set(ALL.items()))
    for product, symbol in ALL.items():
        server.tick(product, symbol, 2)
    await client.until(lambda: len(client.items) == 5)
    assert [item.key for item in client.items] == list(ALL.values())
    assert [item.type for item in client.items] == ["tick"] * 4 + ["tvl"]
    assert ({"op": "auth", "key": KEY} in server.received) == (auth == "frame")
    assert (client.cursor, client.warnings) == (None, [])


@pytest.mark.parametrize(
    ("fields", "type", "key", "data"),
    [
        (
            '"f":"tick","class":"fx","s":"EURUSD","p":1.16934,"P":85790,"b":1.16925,"B":510300,'
            '"a":1.16943,"A":585025',
            "tick",
            "EURUSD",
            {"symbol": "EURUSD", "price": "1.16934", "size": "85790", "bid": "1.16925"}
            | {"bid_size": "510300", "ask": "1.16943", "ask_size": "585025", "class": "fx"},
        ),
        (
            '"f":"tick","class":"dex","chain":"eth","s":"PEPE-WETH","p":1.23e-12,"P":1E+21,"b":0,'
            '"a":null,"A":0.12345678901234567890123456789012345',
            "tick",
            "eth:PEPE-WETH",
            {"symbol": "PEPE-WETH", "price": "0.00000000000123", "size": "1" + "0" * 21, "bid": "0"}
            | {"ask_size": "0.12345678901234567890123456789012345", "class": "dex", "chain": "eth"},
        ),
        (
            '"f":"tvl","chain":"eth","s":"WETH-USDC","usd":12345678.9,"r0":1234.5,"r1":5678.9,"n":42',
            "tvl",
            PAIR,
            {"symbol": "WETH-USDC", "chain": "eth", "usd": "12345678.9", "reserve0": "1234.5"}
            | {"reserve1": "5678.9", "pools": 42},
        ),
    ],
)
def test_data_frames(fields, type, key, data):
    (item,) = run(f'{{{fields},"t":{T}}}').items
    assert (item.type, item.key, item.time, item.data, item.dedupe) == (type, key, T, data, None)


@pytest.mark.parametrize(
    "frame",
    [ack("fx"), {**ack("fx"), "op": "unsubscribe"}, {"f": "pong"}, {"f": "not yet invented"}],
)
def test_control_frames_are_no_events(frame):
    outcome = run(frame)
    assert (outcome.items, outcome.malformed_frames, outcome.error) == ([], [], None)


@pytest.mark.parametrize(
    "broken",
    [
        "hello",
        "[]",
        {},
        {"f": "tick", "p": 1},
        {**EURO, "s": 5},
        {**EURO, "p": "high"},
        {**EURO, "p": True},
        {**EURO, "chain": []},
        '{"f":"tick","s":"EURUSD","p":1e999999999}',
    ],
    ids=str,
)
def test_a_frame_that_breaks_the_format_is_malformed(broken):
    outcome = run(broken, EURO)
    assert (len(outcome.items), len(outcome.malformed_frames)) == (1, 1)


@pytest.mark.parametrize(
    ("before", "after", "relayed"),
    [
        pytest.param([EURO], [EURO, ack("fx")], 0, id="the same snapshot"),
        pytest.param([], [EURO, ack("fx")], 1, id="a first snapshot"),
        pytest.param([EURO], [{**EURO, "t": T + 1}, ack("fx")], 1, id="a later snapshot"),
        pytest.param([EURO, {**EURO, "p": 2}], [EURO, ack("fx")], 1, id="only the last counts"),
        pytest.param([ack("fx"), EURO], [EURO, ack("fx")], 0, id="the last was live"),
        pytest.param([EURO], [ack("fx"), EURO, EURO], 2, id="live while other acks are due"),
        pytest.param([EURO], [ack("cex"), EURO, ack("fx")], 0, id="after another product's ack"),
        pytest.param(
            [frame_of("dex", PAIR, 1), frame_of("tvl", PAIR, 1)],
            [frame_of("dex", PAIR, 1), ack("dex"), frame_of("tvl", PAIR, 1), ack("tvl")],
            0,
            id="a pair's swaps and TVL share a key",
        ),
    ],
)
def test_snapshots(before, after, relayed):
    outcome = run(*after, memory=run(*before).memory)
    assert len(outcome.items) == relayed
    assert outcome.duplicates == sum(frame["f"] != "ack" for frame in after) - relayed


@pytest.mark.parametrize(
    ("code", "outcome"),
    [
        ("auth_failed", Fatal),
        *[(code, Retry) for code in ("internal", "auth_timeout", "auth_required")],
        ("max_connections", Retry),
        *[(code, None) for code in ("bad_op", "unknown_product", "max_subscriptions", "new")],
    ],
)
def test_error_codes(code, outcome):
    result = run(error(code), EURO)
    (said,) = [str(result.error)] if outcome else result.warnings
    assert said.startswith(f"{code}: the server's words on {code}")
    assert type(result.error) is (outcome or type(None))
    assert len(result.items) == (0 if outcome else 1)


@pytest.mark.parametrize("auth", ["frame", "query"])
@pytest.mark.parametrize(
    ("settings", "options", "outcome", "words"),
    [
        ({}, {"api_key": "sft_wrong_key"}, Fatal, "auth_failed"),
        ({"cap": 0}, {}, Retry, "the limit is 0"),
        ({"idle_timeout": 0.05}, {}, Retry, "code 1000: idle timeout"),
    ],
)
async def test_refusals(started, connect, auth, settings, options, outcome, words):
    server = started(simulated.Sifting(**settings))
    ending = await connect(Sifting, server, {**FX, "auth": auth, **options}).ended()
    assert type(ending) is outcome
    assert words in str(ending)


async def test_a_refused_subscription_is_named_and_the_others_flow(started, connect):
    server = started(simulated.Sifting(max_subs=2))
    wanted = {"cex": ["BTCUSD"], "us": ["AAPL", "NVDA"], "fx": ["EURUSD"]}
    client = connect(Sifting, server, {"subscriptions": wanted})
    await client.until(lambda: len(server.channels) == 2)
    server.tick("fx", "EURUSD", 1)
    await client.until(lambda: client.items)
    (warning,) = client.warnings
    assert warning.endswith("(the limit is 2); could not subscribe us AAPL, NVDA")


async def test_it_pings_even_under_traffic(server, connect):
    client = connect(Sifting, server, {**FX, "ping_every": "50ms"})

    def pinged_under_traffic():
        server.tick("fx", "EURUSD", 1)
        return server.received.count({"op": "ping"}) >= 3 and client.items

    await client.until(pinged_under_traffic)


async def test_changed_subscriptions_use_the_open_socket(started, connect):
    server = started(simulated.Sifting(max_subs=2))
    server.tick("fx", "EURUSD", 1)
    client = connect(Sifting, server, {"subscriptions": {"fx": ["EURUSD"], "us": ["AAPL"]}})
    await client.until(lambda: len(server.channels) == 2)
    assert await client.reconfigure(subscriptions={"fx": ["GBPUSD", "EURUSD"]})
    server.tick("fx", "EURUSD", 1)  # live, although it comes before an ack for fx
    await client.until(lambda: server.channels == {("fx", "GBPUSD"), ("fx", "EURUSD")})
    await client.until(lambda: len(client.items) == 2)
    assert [json.dumps(frame) for frame in server.received[3:]] == [
        '{"op": "unsubscribe", "product": "us", "symbols": ["AAPL"]}',
        '{"op": "subscribe", "product": "fx", "symbols": ["GBPUSD"]}',
    ]
    assert client.warnings == []
    assert not await client.reconfigure(ping_every="10s")


async def test_a_refused_subscription_is_mended_on_the_open_socket(started, connect):
    server = started(simulated.Sifting(max_subs=2))
    wanted = {"fx": ["EURUSD"], "us": ["AAPL", "NVDA"]}
    client = connect(Sifting, server, {"subscriptions": wanted})
    await client.until(lambda: client.warnings)
    assert await client.reconfigure(subscriptions={"fx": ["EURUSD"], "us": ["AAPL"]})
    await client.until(lambda: server.channels == {("fx", "EURUSD"), ("us", "AAPL")})
    assert client.warnings == []
