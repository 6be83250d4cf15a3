import json
from decimal import Decimal

import pytest
from cloudevents.core.bindings.http import HTTPMessage, from_structured_event

from relay import decode_json
from relay.testing.messages import make_event
from relay_plugins.formats import relay_formats

FORMATS = {plugin.name: plugin() for plugin in relay_formats()}
EXACT = {"price": Decimal("0.10000000000000000001"), "volume": 2**80}


def test_event_has_the_documented_fields():
    encoded = decode_json(FORMATS["event"].encode(make_event(EXACT, id="a", seq=42)))
    assert encoded == {
        "id": "a",
        "seq": 42,
        "source": "gold",
        "type": "tick",
        "key": "XAU-USD-SPOT",
        "time": "2026-06-21T14:22:01Z",
        "received": "2026-06-21T14:22:01.084Z",
        "data": EXACT,
    }


@pytest.mark.parametrize("data", [EXACT, "text", None])
def test_data_is_json_whatever_it_holds(data):
    event = make_event(data)
    assert decode_json(FORMATS["data"].encode(event)) == data
    assert FORMATS["data"].content_type_of(event) == "application/json"


@pytest.mark.parametrize(
    ("frame", "content_type"),
    [
        (b' {"a" : 1.0}\n', "application/json"),
        (b"pong", "text/plain; charset=utf-8"),
        (b"", "text/plain; charset=utf-8"),
        (b'{"a": NaN}', "text/plain; charset=utf-8"),
        (b'{"a":1}{"a":2}', "text/plain; charset=utf-8"),
        pytest.param(b"[" * 100_000, "text/plain; charset=utf-8", id="deep"),
        (b'"\xff"', "application/octet-stream"),
    ],
)
def test_raw_is_the_frame_and_says_what_it_is(frame, content_type):
    event = make_event(raw=frame)
    assert FORMATS["raw"].encode(event) == frame
    assert FORMATS["raw"].content_type_of(event) == content_type


def read_cloudevent(event):
    headers = {"content-type": FORMATS["cloudevents"].content_type_of(event)}
    assert headers["content-type"] == "application/cloudevents+json"
    return from_structured_event(HTTPMessage(headers, FORMATS["cloudevents"].encode(event)))


def test_the_cloudevents_package_reads_it():
    read = read_cloudevent(event := make_event())
    assert (read.get_id(), read.get_source(), read.get_type()) == (event.id, "gold", "tick")
    assert read.get_subject() == "XAU-USD-SPOT"
    assert read.get_time().isoformat() == "2026-06-21T14:22:01+00:00"
    assert read.get_data() == json.loads(event.data_json)


@pytest.mark.parametrize(("key", "subject"), [(None, None), ("", None), ("a\nb\uffff", "a_b_")])
def test_cloudevents_attributes_stay_legal(key, subject):
    read = read_cloudevent(make_event(key=key, type="", source="my feed"))
    assert read.get_subject() == subject
    assert (read.get_type(), read.get_source()) == ("message", "my%20feed")


def test_cloudevents_keeps_numbers_exact():
    assert decode_json(FORMATS["cloudevents"].encode(make_event(EXACT)))["data"] == EXACT
