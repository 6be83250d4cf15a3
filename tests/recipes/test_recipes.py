import re

import pytest

from relay import Fatal, Retry
from relay.config.loader import load_config
from relay.testing.feeds import Close, Expect, Refuse
from tests.recipes.conversations import CONVERSATIONS, event, zipped
from tests.recipes.recipe import FOLDER, KEY, NAMES, run_recipe


def test_every_recipe_has_a_conversation_and_a_line_in_the_docs():
    page = (FOLDER.parents[1] / "docs" / "providers.md").read_text()
    assert sorted(CONVERSATIONS) == NAMES
    assert sorted(set(re.findall(r"examples/feeds/([\w-]+)\.yaml", page))) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_recipe_is_a_whole_config(name):
    config = load_config(FOLDER / f"{name}.yaml")
    assert [sink.plugin.name for sink in config.sinks.values()] == ["stdout"]


@pytest.mark.parametrize("name", NAMES)
async def test_a_recipe_follows_its_feed(tmp_path, name):
    expected = CONVERSATIONS[name]
    run = await run_recipe(tmp_path, name, [*expected.opening, *expected.frames, Close()])
    assert run.request.target == expected.target
    assert expected.headers.items() <= run.request.headers.items()
    assert run.sent == expected.sent
    assert [(i.type, i.key, i.time, i.data) for i in run.accepted] == expected.events
    assert run.cursor == expected.cursor
    assert (run.malformed_frames, run.warnings) == ([], [])
    assert run.live
    assert isinstance(run.error, Retry)


@pytest.mark.parametrize(
    ("name", "pings"),
    [
        ("okx", ["ping"] * 2),
        ("kraken", [{"method": "ping"}] * 2),
        ("bybit", [{"op": "ping"}] * 2),
        ("pusher", [{"event": "pusher:ping", "data": {}}] * 2),
        ("home-assistant", [{"id": 2, "type": "ping"}, {"id": 3, "type": "ping"}]),
    ],
)
async def test_keepalive(tmp_path, name, pings):
    opening = CONVERSATIONS[name].opening
    run = await run_recipe(
        tmp_path,
        name,
        [*opening, Expect(), Expect(), Close()],
        edit=lambda text: re.sub(r"every: \d+s", "every: 5ms", text),
    )
    assert run.sent[sum(isinstance(step, Expect) for step in opening) :][:2] == pings


@pytest.mark.parametrize(
    ("name", "carrier"),
    [
        ("wikimedia", "last-event-id"),
        ("mercure", "last-event-id"),
        ("hue", "last-event-id"),
        ("ntfy", "since"),
        ("bluesky-v1", "cursor"),
        ("bluesky-v2", "cursor"),
    ],
)
async def test_resume(tmp_path, name, carrier):
    request = (await run_recipe(tmp_path, name, [Close()], cursor="41")).request
    assert [request.headers.get(carrier)] == ["41"] or request.query[carrier] == ["41"]


@pytest.mark.parametrize(("confirmed", "gaps"), [("urn:1", 0), ("earliest", 1)])
async def test_mercure_records_a_gap_when_the_hub_lost_the_cursor(tmp_path, confirmed, gaps):
    headers = {"Mercure-Last-Event-ID": confirmed}
    run = await run_recipe(tmp_path, "mercure", [Close()], cursor="urn:1", headers=headers)
    assert len(run.gaps) == gaps


async def test_bluesky_forgets_a_cursor_that_is_too_old(tmp_path):
    refusal = Refuse(400, {"error": "CursorTooOld"})
    run = await run_recipe(tmp_path, "bluesky-v2", [refusal], cursor="41")
    assert isinstance(run.error, Retry)
    assert run.cursor is None


@pytest.mark.parametrize(
    ("name", "fault", "outcome", "words"),
    [
        ("wikimedia", Refuse(400), Fatal, "400"),
        ("wikimedia", Refuse(429), Retry, "429"),
        ("wikimedia", event({"message": "kafka"}, "error"), Retry, "kafka"),
        ("mastodon-sse", Refuse(400), Fatal, "400"),
        ("mastodon-websocket", {"error": "Missing tag", "status": 400}, Fatal, "Missing tag"),
        ("ntfy", Refuse(403), Fatal, "403"),
        ("ntfy", Refuse(429), Retry, "429"),
        ("mercure", Refuse(401), Fatal, "401"),
        ("firebase", event("rules deny it", "cancel"), Fatal, "rules deny it"),
        ("firebase", event('"token expired"', "auth_revoked"), Fatal, "token expired"),
        ("pyth", Refuse(404), Fatal, "404"),
        ("pyth", Refuse(429), Retry, "429"),
        ("pyth", event("Connection timeout reached", "error"), Retry, "timeout reached"),
        ("hue", Refuse(403), Fatal, "403"),
        ("hue", Refuse(404), Fatal, "404"),
        ("hue", Refuse(503), Retry, "503"),
        ("bluesky-v2", {"$type": "error", "error": "ConsumerTooSlow"}, Retry, "ConsumerTooSlow"),
        ("bluesky-v2", Refuse(400), Fatal, "400"),
        ("coinbase", {"type": "error", "message": "too slow"}, Retry, "too slow"),
        ("kraken", {"success": False, "error": "pair not supported"}, "warning", "not supported"),
        ("binance", {"code": 2, "msg": "Invalid request"}, "warning", "Invalid request"),
        ("binance", {"stream": "!serverShutdown", "data": {}}, Retry, "serverShutdown"),
        ("okx", {"event": "error", "code": "60018"}, "warning", "60018"),
        ("okx", {"event": "notice", "code": "64008"}, Retry, "64008"),
        ("bybit", {"success": False, "ret_msg": "bad topic"}, "warning", "bad topic"),
        ("htx", zipped({"status": "error", "err-code": "bad-request"}), Retry, "bad-request"),
        *[("alpaca", [{"T": "error", "code": n}], Fatal, str(n)) for n in (402, 409, 410, 411)],
        *[("alpaca", [{"T": "error", "code": n}], Retry, str(n)) for n in (406, 407)],
        ("finnhub", {"type": "error", "msg": "too many symbols"}, "warning", "too many"),
        ("polygon", [{"ev": "status", "status": "auth_failed"}], Fatal, "auth_failed"),
        ("home-assistant", {"type": "auth_invalid"}, Fatal, "auth_invalid"),
        ("home-assistant", {"success": False, "error": {"code": "denied"}}, Fatal, "denied"),
        ("aisstream", {"error": "Api Key Is Not Valid"}, Fatal, "Not Valid"),
        ("pusher", {"event": "pusher:error", "data": {"code": 4301}}, "warning", "4301"),
        ("pusher", Close(4001), Fatal, "4001"),
        ("pusher", Close(4100), Retry, "4100"),
        ("pusher", Close(4201), Retry, "4201"),
    ],
)
async def test_faults(tmp_path, name, fault, outcome, words):
    opening = [] if isinstance(fault, Refuse) else CONVERSATIONS[name].opening
    run = await run_recipe(tmp_path, name, [*opening, fault, Close()])
    assert run.items == []
    assert KEY not in str(run.error)
    if outcome == "warning":
        assert [words in warning for warning in run.warnings] == [True]
    else:
        assert type(run.error) is outcome
        assert words in str(run.error)
        assert run.warnings == []
