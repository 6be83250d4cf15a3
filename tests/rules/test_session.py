import base64
import gzip
import json
import zlib
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay import Fatal, Frame, Retry, Rules, Session, encode_json
from relay.rules import shaping
from relay.testing.feeds import Close, Refuse
from relay.testing.frames import RecordingIntake
from tests.support.generic_sources import data_of, sse, websocket

RESUMING = {"cursor": "{seq}", "resume": {"query": "from"}}
DEEP = "[" * 5000 + "]" * 5000


def reasons(outcome):
    return [reason for _, reason in outcome.malformed_frames]


@pytest.mark.parametrize(
    ("frame", "data"),
    [
        ('{"p": 0.1000000000000000000001}', {"p": Decimal("0.1000000000000000000001")}),
        ("100182534526255757567432481", 100182534526255757567432481),
        ("1e999999999", Decimal("1e999999999")),
        ("null", None),
        (b'{"a": 1}', {"a": 1}),
        (b"text", "text"),
        (b"\xff\x00", {"base64": "/wA="}),
        (Frame(b'{"a": "\xff"}'), {"a": "\ufffd"}),
        (Frame(b"\xed\xa0\x80"), "\ufffd" * 3),
        *((text, text) for text in ("", "pong", '{"a":', '{"a": NaN}', '"\\ud800"', DEEP)),
        ("9" * 5000, "9" * 5000),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_with_no_rule_every_frame_is_an_event(frame, data):
    [item] = websocket([frame]).items
    assert (item.type, item.key, item.data) == ("message", None, data)
    encode_json(item.data)


@settings(max_examples=150)
@given(
    st.binary(max_size=30) | st.text('[]{}":,1e-ad\\u', max_size=30).map(str.encode), st.booleans()
)
async def test_any_bytes_are_relayed_or_counted(data, binary):
    intake = RecordingIntake()
    session = Session(Rules.of(frames={"key": "{a}", "time": "{d}"}, dedupe="{$text}"), intake)
    session.open(print, 1000)
    await session.receive([Frame(data, binary=binary)])
    [item] = intake.items
    assert item.raw == data and encode_json([item.data, item.key, item.dedupe])


def test_first_match_wins_and_the_rest_is_emitted():
    rules = [
        {"match": {"$text": "pong"}, "action": "ignore"},
        {"match": {"a": 1}, "type": "first"},
        {"match": {"a": {"gte": 1}}, "type": "second"},
    ]
    outcome = websocket(["pong", {"a": 1}, {"a": 2}, {"a": 0}], frames=rules)
    assert [item.type for item in outcome.items] == ["first", "second", "message"]


def test_split_shapes_each_element_and_only_the_last_carries_the_cursor():
    frame = {"arg": {"ch": "t"}, "data": [{"s": "A", "seq": 1, "ts": 5}, {"s": "B", "seq": 2}, {}]}
    rule = {"split": "data", "key": "{s}", "time": "{ts}", "data": {"ch": "{$parent.arg.ch}"}}
    items = websocket([frame], frames=rule, dedupe="{s} {ts}", **RESUMING).items
    assert [(i.key, i.time, i.dedupe, i.cursor) for i in items] == [
        ("A", 5, "A 5", None),
        ("B", None, None, None),
        (None, None, None, "2"),
    ]
    assert all(item.data == {"ch": "t"} and item.raw is items[0].raw for item in items)
    assert items[0].raw == encode_json(frame)


def test_a_nested_split_loses_only_the_branch_at_fault():
    frame = {"top": 0, "a": [{"n": 1, "b": [1, 2]}, {"n": 2}, {"n": 3, "b": [3]}]}
    outcome = websocket(
        [frame], frames={"split": ["a", "b"], "key": "{$parent.$parent.top}/{$parent.n}"}
    )
    assert [(item.key, item.data) for item in outcome.items] == [("0/1", 1), ("0/1", 2), ("0/3", 3)]
    assert reasons(outcome) == ["split: no array is at b"]


def test_split_arrays_makes_each_element_a_frame():
    rules = [{"match": {"T": "ok"}, "action": "ignore"}]
    outcome = websocket(
        ['[{"T":"ok"}, {"p":1}, {"p":2}]', "[]", {"p": 3}],
        split_arrays=True,
        frames=rules,
        dedupe="{$text}",
    )
    assert [item.dedupe for item in outcome.items] == ['{"p":1}', '{"p":2}', '{"p":3}']
    assert outcome.items[1].raw == b'[{"T":"ok"}, {"p":1}, {"p":2}]'


@pytest.mark.parametrize("options", [{"split_arrays": True}, {"frames": {"split": "."}}])
def test_a_split_is_bounded(options, monkeypatch):
    monkeypatch.setattr(shaping, "MAX_ITEMS", 3)
    outcome = websocket([[1, 2, 3, 4], [5]], **options)
    assert data_of(outcome) == [5]
    assert reasons(outcome) == ["the frame splits into more than 3 items"]


def test_parse_comes_before_split_and_a_fault_is_malformed():
    outcome = websocket(
        [{"e": "x", "p": "nope"}, {"e": "x"}, {"e": "y", "p": "[1, 2]"}],
        frames={"parse": "p", "split": ".", "type": "{$parent.e}"},
    )
    assert [(item.type, item.data) for item in outcome.items] == [("y", 1), ("y", 2)]
    assert "p does not hold JSON" in reasons(outcome)[0]
    assert reasons(outcome)[1] == "parse: nothing is at p"


@pytest.mark.parametrize("rule", [{"action": "ignore"}, {"data": {"price": "{p}"}}])
def test_broken_json_is_counted_where_a_rule_would_hide_it(rule):
    outcome = websocket(['{"p": NaN}', DEEP], frames=rule)
    assert not outcome.items
    assert [reason[:11] for reason in reasons(outcome)] == ["broken JSON"] * 2


def test_a_bare_id_stays_text():
    rule = {"match": {"$event": "delete"}, "data": "{$text}"}
    [item] = sse([Frame(b"1234", "delete")], frames=rule).items
    assert (item.type, item.data) == ("delete", "1234")


def test_a_reply_keeps_json_types_and_cannot_be_forged():
    rule = {"action": "reply", "send": {"pong": "{ping}", "n": "{$count}"}}
    outcome = websocket([{"ping": 2**70}, {"ping": '","admin":"1'}], frames=rule)
    assert list(map(json.loads, outcome.sent)) == [
        {"pong": 2**70, "n": 1},
        {"pong": '","admin":"1', "n": 2},
    ]


@pytest.mark.parametrize(("action", "error"), [("fatal", Fatal), ("reconnect", Retry)])
async def test_items_around_an_ending_frame_in_the_same_read_are_emitted(action, error):
    intake = RecordingIntake()
    rule = {"match": {"e": {"exists": True}}, "action": action, "message": "refused: {e}"}
    session = Session(Rules.of(frames=rule), intake)
    session.open(print, 1000)
    with pytest.raises(error, match=r"^refused: no\\n$"):
        await session.receive(
            [Frame(b"1", id="a"), Frame(b'{"e":"no\\n"}'), Frame(b"2", id="b")], "b"
        )
    assert (data_of(intake), intake.cursor) == ([1, 2], "b")


def test_an_array_is_read_to_its_end_before_reconnecting():
    rule = {"match": {"bye": True}, "action": "reconnect"}
    frames = [[{"seq": 1}], [{"seq": 2}, {"bye": True}, {"seq": 2}]]
    outcome = websocket(frames, split_arrays=True, frames=rule, **RESUMING)
    assert [item.cursor for item in outcome.items] == ["1", None, "2"]
    assert isinstance(outcome.error, Retry)


def test_a_warning_explains_the_close_that_follows_it():
    rule = {"match": {"e": {"exists": True}}, "action": "warn"}
    outcome = websocket([{"e": "gated"}, Close(4403)], frames=rule)
    assert outcome.warnings == ['the feed said: {"e":"gated"}']
    assert "code 4403" in str(outcome.error) and "gated" in str(outcome.error)
    assert "gated" not in str(websocket([{"e": "gated"}, 1, Close()], frames=rule).error)


TOO_OLD = {"match": {"error": "TooOld"}, "action": "reset_cursor"}


@pytest.mark.parametrize(
    ("answer", "options"),
    [
        ({"error": "TooOld"}, {"frames": TOO_OLD}),
        (Refuse(400, {"error": "TooOld"}), {"frames": TOO_OLD}),
        (Refuse(400), {"reset_cursor": {"statuses": 400}}),
        (Close(4007), {"reset_cursor": {"close_codes": 4007}}),
    ],
)
def test_a_refused_cursor_is_forgotten(answer, options):
    outcome = websocket([answer], cursor_was="7", **options, **RESUMING)
    assert outcome.url == "ws://feed.test/?from=7"
    assert outcome.cursor is None and isinstance(outcome.error, Retry)


def test_a_refusal_with_no_cursor_at_stake_stays_fatal():
    outcome = websocket([Refuse(400)], reset_cursor={"statuses": 400}, **RESUMING)
    assert isinstance(outcome.error, Fatal)


def test_only_a_feed_that_can_resume_has_a_cursor():
    assert sse([Frame(b"1", id="7")]).cursor == "7"
    assert sse([Frame(b"1", id="7")], frames={"action": "ignore"}).cursor == "7"
    assert sse([Frame(b"1")], cursor_was="6").cursor == "6"
    assert sse([Frame(b"1", id="")], cursor_was="6").cursor is None
    assert sse([Frame(b'{"n":1}', id="7"), Frame(b"{}", id="8")], cursor="{n}").cursor == "1"
    assert sse([{"n": "x" * 5000}, {"n": ""}], cursor="{n}", cursor_was="6").cursor == "6"
    off = sse([Frame(b"1", id="7")], resume={"enabled": False})
    assert off.cursor is None and off.items[0].dedupe is None


HANDSHAKE = [
    {"expect": {"type": "hello"}},
    {"send": {"op": "auth", "nonce": "{nonce}"}, "expect": {"type": "welcome"}},
    {"send": {"id": "{$count}"}},
    {"send": "go {$count}"},
]


def test_handshake_steps_go_in_order_while_rules_stay_active():
    frames = [{"type": "welcome"}, {"type": "hello", "nonce": 9}, {"type": "welcome"}]
    waiting = websocket(frames[:2], handshake=HANDSHAKE, frames={"action": "ignore"})
    assert (waiting.sent, waiting.live) == (['{"op":"auth","nonce":9}'], False)
    done = websocket(frames, handshake=HANDSHAKE)
    assert done.sent[1:] == ['{"id":1}', "go 2"]
    assert data_of(done) == [{"type": "welcome"}]


def test_a_close_in_the_handshake_names_the_step():
    outcome = websocket([{"type": "hello"}, "what?", Close(1008)], handshake=HANDSHAKE)
    assert 'step 2 waited for {"type":"welcome"}, but last came what?' in str(outcome.error)


def raw_deflate(data):
    stream = zlib.compressobj(wbits=-15)
    return stream.compress(data) + stream.flush(zlib.Z_SYNC_FLUSH)


@pytest.mark.parametrize(
    ("method", "compress"),
    [("gzip", gzip.compress), ("zlib", zlib.compress), ("deflate", raw_deflate)],
)
def test_decompress_is_bounded_and_goes_on(method, compress):
    frames = [compress(b"0" * 3_000_000), b"\xff\xffjunk", compress(b"[1]"), "pong"]
    outcome = websocket(frames, decompress=method, max_frame_size="1MB")
    assert [item.raw for item in outcome.items] == [b"[1]", b"pong"]
    assert "larger than max_frame_size" in reasons(outcome)[0]
    assert f"not valid {method}" in reasons(outcome)[1]


def test_gzip_members_are_joined_and_a_cut_one_is_malformed():
    frames = [gzip.compress(b"[1,") + gzip.compress(b"2]"), gzip.compress(b"[3]")[:-4]]
    outcome = websocket(frames, decompress="gzip")
    assert data_of(outcome) == [[1, 2]] and "cut short" in reasons(outcome)[0]


async def test_one_read_of_many_bombs_is_inflated_a_little_at_a_time():
    sizes = []

    class Measuring(RecordingIntake):
        async def emit(self, items, *, cursor=None):
            sizes.append(len(items))

    session = Session(Rules.of(decompress="gzip"), Measuring())
    session.open(print, 2**21)
    await session.receive([Frame(gzip.compress(b"x" * 2**20), binary=True)] * 4)
    assert sizes == [1, 1, 1, 1]


def test_the_htx_recording_arrives_exactly(shared_data):
    frames = [base64.b64decode(line) for line in (shared_data / "htx_gzip.b64").read_text().split()]
    plain = [json.loads(gzip.decompress(frame)) for frame in frames]
    rules = [
        {"match": {"ping": {"exists": True}}, "action": "reply", "send": {"pong": "{ping}"}},
        {"match": {"ch": {"glob": "*.trade.detail"}}, "split": "tick.data", "data": "{id}"},
        {"action": "ignore"},
    ]
    outcome = websocket(frames, decompress="gzip", frames=rules)
    trades = [t["id"] for f in plain if "trade" in f.get("ch", "") for t in f["tick"]["data"]]
    assert data_of(outcome) == trades and max(trades) > 2**64
    assert outcome.sent == [f'{{"pong":{f["ping"]}}}' for f in plain if "ping" in f]
