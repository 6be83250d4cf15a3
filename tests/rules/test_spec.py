import pytest
from pydantic import ValidationError

from relay import Rules, Secret
from relay.api.secrets import mask
from relay.language.compiled import Substituted
from tests.support.generic_sources import source_for

WS, HTTP = "ws://feed.test/", "http://feed.test/"


@pytest.mark.parametrize(
    ("url", "options", "words"),
    [
        (WS, {"frames": {"action": "reply"}}, "reply needs send"),
        (WS, {"frames": {"send": "x"}}, "it needs action: reply"),
        (WS, {"frames": {"action": "ignore", "key": "{a}"}}, "key has no effect"),
        (WS, {"frames": {"message": "x"}}, "message has no effect"),
        (WS, {"frames": [{"action": "ignore"}, {"match": {"a": 1}}]}, "rule 1 has no match"),
        (WS, {"frames": {"key": {"symbol": None}}}, "put the template in quotes"),
        (WS, {"frames": {"split": "a..b"}}, "is not a path"),
        (WS, {"handshake": [{"timeout": 1}]}, "needs send, expect or both"),
        (WS, {"keepalive": {"every": 0}}, "longer than zero"),
        (WS, {"dedupe": "meta.id"}, '"{meta.id}"'),
        (WS, {"cursor": "{seq}"}, "cursor needs resume"),
        (WS, {"resume": {"query": "c"}}, "resume needs cursor"),
        (WS, {"resume": {"query": "c", "header": "C"}}, "not both"),
        (WS, {"resume": {"header": "a b"}}, "not a header name"),
        (WS, {"fatal": {"close_codes": 401}}, "between 1000 and 4999"),
        (WS, {"fatal": {"close_codes": "4099-4000"}}, "write 4000-4099"),
        (WS, {"fatal": {"statuses": "4xx"}}, "or a range of them"),
        (WS, {"transient": {"statuses": 4401}}, "between 200 and 599"),
        (WS, {"subprotocols": "a, b"}, "one word"),
        (WS, {"headers": {"A": "x\r\nB: y"}}, "line break"),
        (WS, {"headers": {"A B": "x"}}, "not a header name"),
        (WS, {"headers": {"A": None}}, "needs text or a number"),
        (WS, {"query": {"a": {"b": 1}}}, "needs text or a number"),
        (WS, {"proxy": "socks5://proxy.test"}, "must start with http:// or https://"),
        ("ws://", {}, "needs a valid host"),
        ("ws://feed.test:port/", {}, "host or port is not valid"),
        ("feed.test/events", {}, "must start with http:// or https://"),
        (HTTP, {"keepalive": {"every": 1}}, "keepalive needs type: websocket"),
        (HTTP, {"handshake": {"send": "x"}}, "needs type: websocket"),
        (HTTP, {"fatal": {"close_codes": 4000}}, "close_codes needs type: websocket"),
    ],
)
def test_a_mistake_is_named_at_load(url, options, words):
    with pytest.raises(ValidationError) as raised:
        source_for(url, **options)
    assert words in str(raised.value)


@pytest.mark.parametrize(
    ("url", "options"),
    [
        ("ws://user:s3cr3t-value@feed.test/", {}),
        ("ws://feed.test/?api_key=s3cr3t-value", {}),
        (WS, {"headers": {"Authorization": "Bearer s3cr3t-value"}}),
        (WS, {"headers": {"Cookie": "a=b; session=s3cr3t-value"}}),
        (WS, {"query": {"token": ["s3cr3t-value"]}}),
        (WS, {"proxy": "http://user:s3cr3t-value@proxy.test"}),
        (WS, {"handshake": {"send": {"args": [{"apiKey": "s3cr3t-value"}]}}}),
        (WS, {"handshake": {"send": '{"id": {$count}, "key": "s3cr3t-value"}'}}),
        (WS, {"handshake": {"send": '40{"token": "s3cr3t-value"}'}}),
        (WS, {"keepalive": {"every": 1, "send": {"password": "s3cr3t-value"}}}),
        (HTTP, {"body": {"login": {"password": "s3cr3t-value"}}}),
        (HTTP, {"body": '{"secret": "s3cr3t-value"}'}),
    ],
)
def test_credentials_are_masked_from_load_on(url, options):
    source_for(url, **options)
    assert mask("said s3cr3t-value") == "said ***"


def test_what_is_no_credential_stays_readable():
    sends = [{"send": {"key": "{challenge}"}}, {"send": '{"key": "{challenge}"}'}]
    source_for(WS, query={"tokens": "So1111111"}, headers={"X-Id": "desk-7"}, handshake=sends)
    assert mask("So1111111 desk-7 {challenge} 0") == "So1111111 desk-7 {challenge} 0"


@pytest.mark.parametrize("key", [Secret("a{b}{"), Substituted([("a{b}{", True)])])
def test_a_secret_is_never_a_template(key):
    [step] = Rules.of(handshake={"send": {"key": key}}).handshake
    assert step.send.encode(None) == b'{"key":"a{b}{"}'


def test_fatal_codes():
    default = Rules()
    assert [code for code in (204, 400, 401, 403, 410) if not default.is_fatal(code)] == []
    assert not any(map(default.is_fatal, (200, 302, 404, 408, 425, 429, 503, 1000, 1008, 4401)))
    rules = Rules.of(
        fatal={"close_codes": [4401, "4000-4099"], "statuses": 429},
        transient={"statuses": 403, "close_codes": 4050},
    )
    codes = (401, 403, 429, 3999, 4000, 4050, 4099, 4100, 4401)
    assert [code for code in codes if rules.is_fatal(code)] == [401, 429, 4000, 4099, 4401]


def test_equal_configs_give_equal_options():
    given = {"frames": {"match": {"a": 1}, "split": "."}, "fatal": {"statuses": "500-502"}}
    assert source_for(WS, **given).options == source_for(WS, **given).options
    assert source_for(WS, **given).options != source_for(WS).options
