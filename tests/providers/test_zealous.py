from decimal import Decimal

import pytest

from relay import Fatal, Frame, Retry
from relay.testing.frames import run_frames
from relay_plugins.zealous import Zealous
from tests.providers.simulators import zealous as simulated

OPTIONS = {"exchange": "coinbase", "base": "BTC", "quote": "USD"}
BAR = b'{"close":64000.10}'


def run(*frames, **options):
    return run_frames(Zealous, {"api_key": simulated.Zealous.key, **OPTIONS, **options}, frames)


@pytest.mark.parametrize(
    ("options", "ending"),
    [
        ({}, "coinbase/BTC/USD/sse"),
        ({"metrics": ["trade", "book"]}, "coinbase/BTC/USD/sse?metrics=trade,book"),
        ({"base": "A/B?"}, "coinbase/A%2FB%3F/USD/sse"),
    ],
)
def test_address(options, ending):
    assert run(**options).url == f"https://zealous.markets/api/v1/streams/{ending}"


@pytest.mark.parametrize(
    "event", ["trade-bar-close", "book-bar-close", "book-snapshot", "scheme-event"]
)
def test_events_pass_as_sent_and_leave_no_cursor(event):
    outcome = run(Frame(b"{}", "stream-open"), Frame(BAR, event, "7"))
    assert [(item.type, item.key, item.data) for item in outcome.items] == [
        (event, "coinbase:BTC-USD", {"close": Decimal("64000.10")})
    ]
    assert outcome.cursor is None


def test_only_the_same_name_and_text_are_a_repeat():
    bar = Frame(BAR, "trade-bar-close")
    outcome = run(bar, bar, Frame(BAR, "book-bar-close"), Frame(b"{}", "trade-bar-close"))
    keys = [item.dedupe for item in outcome.items]
    assert keys[0] == keys[1]
    assert len(set(keys)) == 3


@pytest.mark.parametrize("text", [b'{"message":"upstream failed"}', b"upstream failed"])
def test_an_error_event_reconnects(text):
    outcome = run(Frame(BAR, "trade-bar-close"), Frame(text, "error"))
    assert isinstance(outcome.error, Retry)
    assert "upstream failed" in str(outcome.error)
    assert len(outcome.items) == 1


@pytest.mark.parametrize("text", [b'{"close":', b"text", b"[]"])
def test_data_that_is_no_object_is_malformed(text):
    outcome = run(Frame(text, "trade-bar-close"), Frame(BAR, "trade-bar-close"))
    assert (len(outcome.items), len(outcome.malformed_frames)) == (1, 1)


async def test_it_receives_the_seeds_of_its_metrics(started, connect):
    server = started(simulated.Zealous())
    server.bar("trade", {"n": 1})
    server.bar("book", {"n": 2})
    client = connect(Zealous, server, {**OPTIONS, "metrics": "book"})
    await client.until(lambda: client.items)
    assert [(item.type, item.data) for item in client.items] == [("book-bar-close", {"n": 2})]


@pytest.mark.parametrize(
    ("settings", "options", "outcome", "words"),
    [
        ({}, {"api_key": "zm_live_wrong"}, Fatal, ["401"]),
        ({}, {"base": "ETH"}, Fatal, ["402", "payment_required", "coinbase:ETH-USD"]),
        ({"outage": (429, {})}, {}, Retry, ["429"]),
    ],
)
async def test_refusals(started, connect, settings, options, outcome, words):
    server = started(simulated.Zealous(**settings))
    ending = await connect(Zealous, server, {**OPTIONS, **options}).ended()
    assert type(ending) is outcome
    assert [word for word in words if word not in str(ending)] == []
