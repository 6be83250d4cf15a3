import json

import pytest
from pydantic import ValidationError

from relay import Fatal, Frame, Retry
from relay.testing.frames import run_frames
from relay_plugins.quantconomy import Quantconomy
from tests.providers.simulators import quantconomy as simulated
from tests.providers.simulators.quantconomy import ENTITY, MESSAGES, signal

KEY = simulated.Quantconomy.key
FREE_SLOT = "a slot may free itself, so set retry_fatal_after"


def run(*events, **options):
    frames = [Frame(json.dumps(data).encode(), name) for name, data in events]
    return run_frames(Quantconomy, {"api_key": KEY, **options}, frames)


@pytest.mark.parametrize(
    ("options", "query"),
    [
        ({}, ""),
        ({"entity_type": "ASSET", "min_strength": 70}, "?entityType=ASSET&minStrength=70"),
        ({"min_strength": 0}, "?minStrength=0"),
        ({"min_strength": 72.5}, "?minStrength=72.5"),
    ],
)
def test_address(options, query):
    assert run(**options).url == f"https://api.quantconomy.com/api/v1/signals/stream{query}"


@pytest.mark.parametrize("options", [{"min_strength": 101}, {"entity_type": "STOCK"}])
def test_filters_that_the_server_does_not_have_are_config_errors(options):
    with pytest.raises(ValidationError, match=next(iter(options))):
        Quantconomy.Options(api_key=KEY, **options)


def test_it_gives_up_on_a_minute_of_silence():
    assert Quantconomy.Options(api_key=KEY).idle_timeout == 60


@pytest.mark.parametrize(
    ("sent", "key", "time"),
    [
        (signal(), ENTITY, "2026-06-05T12:00:03.000Z"),
        (signal(entityId=None, signalAt=None), None, None),
    ],
)
def test_a_signal_passes_as_sent(sent, key, time):
    outcome = run(("open", {"message": "Subscribed"}), ("signal", sent), ("heartbeat", {}))
    assert [(i.type, i.key, i.time, i.data, i.dedupe) for i in outcome.items] == [
        ("signal", key, time, sent, sent["id"])
    ]
    assert (outcome.cursor, outcome.malformed_frames) == (sent["id"], [])


@pytest.mark.parametrize("broken", [{}, signal(id=None), signal(id=""), "text", [signal()]])
def test_a_signal_without_an_id_is_malformed(broken):
    outcome = run(("signal", broken), ("signal", signal()))
    assert (len(outcome.items), len(outcome.malformed_frames)) == (1, 1)


@pytest.mark.parametrize(
    ("code", "outcome"),
    [*[(code, Fatal) for code in MESSAGES], ("INTERNAL", Retry), (None, Retry)],
)
def test_an_error_event_in_an_open_stream(code, outcome):
    error = run(("error", {"message": "Their {words}.", "code": code})).error
    assert type(error) is outcome
    assert "Their {words}." in str(error)
    assert (FREE_SLOT in str(error)) == (code == "RATE_LIMIT_EXCEEDED")


@pytest.mark.parametrize(
    ("settings", "options", "outcome", "words"),
    [
        ({}, {"api_key": "mtk_wrong_key"}, Fatal, ["401", MESSAGES["UNAUTHORIZED"]]),
        ({"plan": "free"}, {}, Fatal, ["403", MESSAGES["FORBIDDEN"]]),
        ({"cap": 0}, {}, Fatal, ["429", MESSAGES["RATE_LIMIT_EXCEEDED"], FREE_SLOT]),
        ({"outage": (502, {})}, {}, Retry, ["502"]),
    ],
)
async def test_refusals(started, connect, settings, options, outcome, words):
    server = started(simulated.Quantconomy(**settings))
    ending = await connect(Quantconomy, server, options).ended()
    assert type(ending) is outcome
    assert [word for word in words if word not in str(ending)] == []


async def test_it_resumes_with_its_filters_and_a_drop_reconnects(started, connect):
    server = started(simulated.Quantconomy())
    for number, strength in enumerate((90, 90, 10, 90)):
        server.signal(number, signalStrength=strength)
    client = connect(Quantconomy, server, {"min_strength": 70}, cursor=signal(1)["id"])
    await client.until(lambda: server.links)
    server.link.drop()
    assert isinstance(await client.ended(), Retry)
    assert [item.data["id"] for item in client.items] == [signal(1)["id"], signal(3)["id"]]
