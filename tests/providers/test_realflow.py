import json

import pytest

from relay import Fatal, Frame, Retry
from relay.testing.frames import run_frames
from relay_plugins.realflow import Realflow
from tests.providers.simulators import realflow as simulated
from tests.providers.simulators.realflow import SOL, TS, USDC

OPTIONS = {"tokens": [SOL, USDC]}
PRICE = {"mint": USDC, "price_usd": "1.0001", "ts": TS}


@pytest.fixture
def server(started):
    return started(simulated.Realflow())


def run(*prices, event="price"):
    frames = [Frame(json.dumps(price).encode(), event, str(TS)) for price in prices]
    return run_frames(Realflow, {"api_key": simulated.Realflow.key, **OPTIONS}, frames)


def test_address():
    assert run().url == f"https://api.realflow.so/v1/prices/stream?tokens={SOL},{USDC}"


async def test_a_price_is_a_tick_and_a_comment_is_not(server, connect):
    client = connect(Realflow, server, OPTIONS)
    await client.until(lambda: server.links)
    server.price(USDC, "1.0001")
    server.link.send(": keepalive\n\n")
    server.link.close()
    assert isinstance(await client.ended(), Retry)
    assert [(i.type, i.key, i.time, i.data) for i in client.items] == [
        ("tick", USDC, TS, {"symbol": USDC, "price": "1.0001"})
    ]
    assert (client.cursor, client.malformed_frames) == (str(TS), [])


async def test_it_resumes_by_last_event_id(server, connect):
    server.price(SOL, "1", TS - 1)
    server.price(SOL, "2", TS + 1)
    client = connect(Realflow, server, OPTIONS, cursor=str(TS))
    await client.until(lambda: client.items)
    assert [item.data["price"] for item in client.items] == ["2"]


def test_only_the_same_mint_time_and_price_are_a_repeat():
    others = [{**PRICE, "mint": SOL}, {**PRICE, "ts": TS + 1}, {**PRICE, "price_usd": "1.0002"}]
    keys = [item.dedupe for item in run(PRICE, PRICE, *others).items]
    assert keys[0] == keys[1]
    assert len(set(keys)) == 4


def test_a_tiny_price_has_no_exponent():
    assert run({**PRICE, "price_usd": "1.5e-9"}).items[0].data["price"] == "0.0000000015"


@pytest.mark.parametrize(
    "broken",
    [
        {"mint": USDC, "ts": TS},
        {"mint": USDC, "price_usd": "1"},
        {**PRICE, "mint": ""},
        {**PRICE, "price_usd": "cheap"},
        {**PRICE, "price_usd": None},
        {**PRICE, "ts": "noon"},
        [PRICE],
    ],
    ids=str,
)
def test_a_price_that_breaks_the_format_is_malformed(broken):
    outcome = run(broken, PRICE)
    assert (len(outcome.items), len(outcome.malformed_frames)) == (1, 1)


def test_other_events_are_not_prices():
    outcome = run(PRICE, event="hello")
    assert (outcome.items, outcome.malformed_frames) == ([], [])
    assert run({"error": "deploying"}, event="error").warnings


@pytest.mark.parametrize(
    ("settings", "options", "outcome", "words"),
    [
        ({"max_tokens": 1}, {}, Fatal, ["400", "validation_failed", "tokens"]),
        ({}, {"api_key": "rf_wrong_key"}, Fatal, ["401"]),
        ({"cap": 0}, {}, Retry, ["429", "rate_limited"]),
        ({"outage": (503, {})}, {}, Retry, ["503"]),
    ],
)
async def test_refusals(started, connect, settings, options, outcome, words):
    server = started(simulated.Realflow(**settings))
    ending = await connect(Realflow, server, {**OPTIONS, **options}).ended()
    assert type(ending) is outcome
    assert [word for word in words if word not in str(ending)] == []
