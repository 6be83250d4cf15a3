"""A provider, as a plugin author writes one."""

import itertools
from decimal import Decimal
from typing import Literal

import msgspec
import pytest
from pydantic import ValidationError

from relay import Fatal, Frame, Item, Provider, Rules, Session, SseRequest, WebSocketRequest
from relay.rules.spec import Resume
from relay.testing.feeds import Close, Expect, Refuse, SseFeed, WebSocketFeed
from relay.testing.frames import run_frames
from relay.transports.recording import read_recording, recorded
from relay.transports.route import Route
from tests.support.generic_sources import data_of, running, source_for, sse, to_the_end
from tests.support.waiting import eventually


class Tick(msgspec.Struct):
    type: Literal["tick"]
    price: Decimal


class AcmeSession(Session):
    typed = Tick

    def convert(self, tick, frame):
        if self.intake.memory.get("last") == str(tick.price):
            return self.intake.duplicate()
        self.intake.memory["last"] = str(tick.price)
        return Item(tick.price, "tick")

    def handle(self, value, frame):
        if value["type"] == "news":
            self.emit(Item(value["text"], "news"))
        else:
            super().handle(value, frame)


class Acme(Provider):
    name = "acme"
    nonces = itertools.count()

    class Options(Provider.Options):
        sse: bool = False
        symbols: list[str] = ["A"]

    def request(self):
        query = {"symbols": self.options.symbols}
        if self.options.sse:
            return SseRequest("https://acme.test/v1?x=1", query=query)
        return WebSocketRequest("wss://acme.test/v1?x=1", query=query)

    async def authorize(self, request):
        return request.adding(headers={"X-Nonce": next(self.nonces)})

    def new_session(self, intake):
        login = [] if self.options.sse else {"send": {"key": self.options.api_key}}
        rules = [{"match": {"type": "tick"}, "action": "malformed"}, {"action": "ignore"}]
        return AcmeSession(Rules.of(handshake=login, frames=rules), intake)

    def explain_status(self, status, body):
        return f"{super().explain_status(status, body)}; see your plan"

    async def reconfigure(self, options):
        if self.changed(options) != {"symbols"} or not self.session:
            return False
        self.session.send({"symbols": options.symbols})
        self.options = options
        return True


def acme(**options):
    return Acme(Acme.Options.model_validate({"api_key": "acme-key", **options}))


def test_typed_frames_python_and_rules_share_a_connection():
    tick = '{"type":"tick","price":1.10}'
    frames = [tick, tick, {"type": "tick"}, {"type": "news"}, {"type": "news", "text": "x"}, "?"]
    outcome = run_frames(Acme, {"api_key": " acme-key\n"}, frames)
    assert outcome.sent == ['{"key":"acme-key"}']
    assert (data_of(outcome), outcome.duplicates) == ([Decimal("1.10"), "x"], 1)
    assert outcome.items[0].raw == tick.encode()
    assert [reason for _, reason in outcome.malformed_frames] == [
        "Object missing required field `price`",
        "no field 'text'",
        "the frame is not JSON",
    ]
    assert not run_frames(Acme, {"api_key": "acme-key"}, [tick], memory=outcome.memory).items


def test_a_typed_sse_frame_carries_its_id():
    frames = [Frame(b'{"type":"tick","price":1}', id="4")]
    assert run_frames(Acme, {"api_key": "acme-key", "sse": True}, frames).items[0].cursor == "4"


def test_each_connection_is_signed_anew_and_errors_are_the_providers():
    first, second = (run_frames(Acme, {"api_key": "acme-key"}, [Refuse(402)]) for _ in range(2))
    assert first.headers["X-Nonce"] != second.headers["X-Nonce"]
    assert isinstance(first.error, Fatal) and str(first.error).endswith("Required; see your plan")


@pytest.mark.parametrize(
    ("options", "url"),
    [
        ({}, "wss://acme.test/v1?x=1&symbols=A"),
        ({"base_url": "http://b.test:81/"}, "ws://b.test:81/v1?x=1&symbols=A"),
        ({"base_url": "https://b.test", "sse": True}, "https://b.test/v1?x=1&symbols=A"),
        ({"query": {"symbols": "B"}}, "wss://acme.test/v1?x=1&symbols=B"),
    ],
)
def test_the_address(options, url):
    assert run_frames(Acme, {"api_key": "acme-key", **options}, [Close()]).url == url


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"base_url": "http://b.test/v2"}, "leave out the path"),
        ({"api_key": " "}, "is empty"),
        ({"api_key": "a\nb"}, "line break"),
    ],
)
def test_provider_options_are_checked(options, words):
    with pytest.raises(ValidationError, match=words):
        acme(**options)


async def test_reconfigure_sends_on_the_open_socket():
    with WebSocketFeed([Expect()]) as feed:
        source = acme(base_url=feed.base_url)
        async with running(source) as intake:
            await eventually(lambda: intake.live)
            assert await source.reconfigure(acme(base_url=feed.base_url, symbols="B").options)
            await eventually(lambda: feed.received[1:] == ['{"symbols":["B"]}'])
    assert source.session is None and len(feed.requests) == 1


def test_upstream_changes_with_the_feed_but_not_with_a_credential():
    def upstream(url, **options):
        return source_for(url, **options).upstream()

    same = upstream("http://u:old-pass@a.test/x?b=2&key=old-key", query={"a": 1, "token": "old"})
    assert same == upstream("http://u:new-pass@A.test:80/x?a=1&key=new-key&b=2")
    others = ["b.test/x?a=1&b=2", "a.test:81/x?a=1&b=2", "a.test/y?a=1&b=2", "a.test/x?a=1&b=3"]
    assert same not in [upstream(f"http://{other}") for other in others]
    assert acme().upstream() == acme(symbols="B").upstream() != acme(base_url="http://b").upstream()


@pytest.mark.parametrize(
    ("url", "proxy"),
    [
        ("wss://feed.test/", "secure.test"),
        ("http://feed.test/", "plain.test"),
        ("https://near.test/", None),
        ("http://localhost/", None),
        ("ws://[::1]/", None),
    ],
)
def test_which_proxy_the_environment_names(url, proxy, monkeypatch):
    monkeypatch.setenv("https_proxy", "secure.test:1")
    monkeypatch.setenv("http_proxy", "http://plain.test:1")
    monkeypatch.setenv("no_proxy", "near.test")
    source = source_for(url)
    found = Route(source.request(), source.options, Resume(), None).proxy()
    assert (found and found.hostname) == proxy


@pytest.mark.parametrize(
    "body",
    [
        lambda topic, key: {"topic": topic, "login": [{"token": key}]},
        lambda topic, key: f'{{"topic": "{topic}", "api_key": "{key}"}}',
        lambda topic, key: f"topic={topic}&token={key}",
    ],
)
def test_upstream_changes_with_the_body_but_not_with_a_credential_in_it(body):
    def upstream(topic, key):
        return source_for("http://a.test/", body=body(topic, key)).upstream()

    assert upstream("a", "old-key") == upstream("a", "new-key") != upstream("b", "new-key")


@pytest.mark.parametrize("url", ["http://a.test/", "ws://a.test/"])
def test_upstream_changes_with_what_the_cursor_means(url):
    def upstream(cursor, carrier="from"):
        return source_for(url, cursor=cursor, resume={"query": carrier}).upstream()

    assert len({upstream("{seq}"), upstream("{time}"), source_for(url).upstream()}) == 3
    assert upstream("{seq}") == upstream("{seq}", "since")


def test_a_stored_cursor_is_cleared_before_connecting_when_resume_is_off():
    assert sse([Refuse(503)], cursor_was="7", resume={"enabled": False}).cursor is None
    assert sse([Refuse(503)], cursor_was="7").cursor == "7"


@pytest.mark.parametrize("split_arrays", [False, True])
async def test_an_inherited_id_is_missing_for_dedupe_alone(split_arrays):
    script = [Frame(b"[1]", id="a"), Frame(b"[2]"), Frame(b"[1]", id="a"), Close()]
    options = {"dedupe": "{$id}", "frames": {"key": "{$id}"}, "split_arrays": split_arrays}
    with SseFeed(script) as feed:
        live, _ = await to_the_end(feed.url, **options)
    for intake in (live, sse(script, **options)):
        assert [item.dedupe for item in intake.items] == ["a", None, "a"]
        assert [item.key for item in intake.items] == ["a", "a", "a"]


def test_a_recording_keeps_an_id_inherited():
    frames = read_recording([recorded(Frame(b"1", id="a", inherits_id=True))])
    [item] = sse(frames, dedupe="{$id}").items
    assert (item.dedupe, item.cursor) == (None, "a")
