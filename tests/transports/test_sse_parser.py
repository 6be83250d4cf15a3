import json
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay.transports.sse_parser import SseParser


def parse(chunks, limit=2**20, **options):
    dropped = []
    parser = SseParser(limit, dropped.append, **options)
    frames = [frame for chunk in chunks for frame in parser.feed(chunk)]
    return [(f.event, f.data, f.id) for f in frames], len(dropped), parser.last_id, parser.retry


def bytewise(data):
    return [bytes([byte]) for byte in data]


@pytest.mark.parametrize("cut", [list, lambda c: [b"".join(c)], lambda c: bytewise(b"".join(c))])
def test_the_published_vectors(shared_data, cut):
    vectors = json.loads((shared_data / "sse_vectors.json").read_text())
    assert len(vectors) == 32
    for vector in vectors:
        events, *_ = parse(cut([chunk.encode("latin-1") for chunk in vector["chunks"]]))
        found = [{"event": e, "data": data.decode(), "id": i or ""} for e, data, i in events]
        assert found == vector["expect"], vector["name"]


PIECES = [b"data:", b"data: ", b"id:", b"event:", b"retry:", b":", b"\n", b"\n", b"\r", b"\r\n"]
PIECES += [b"\n\n", b"\xef\xbb\xbf", b"7", b"{}", b"\0", b"x" * 3000]


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join),
    st.data(),
    st.sampled_from([4, 5000, 2**20]),
    st.booleans(),
)
def test_chunking_never_matters(stream, data, limit, json_lines):
    stream += b"\n\n"
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=8)))
    chunks = [stream[a:b] for a, b in pairwise([0, *cuts, len(stream)])]
    options = {"limit": limit, "json_lines": json_lines}
    assert parse(chunks, **options) == parse([stream], **options)


def test_blocks_without_data_give_no_phantom_event_but_move_the_id():
    stream = b"id: 1\ndata: a\n\n: heartbeat\n\nevent: x\n\nretry: 250\n\nretry: -5\n\nid: 2\n\n"
    assert parse([stream]) == ([("message", b"a", "1")], 0, "2", 0.25)


def test_an_unfinished_event_does_not_move_the_id():
    assert parse([b"id: 1\ndata: a\n\nid: 2\ndata: b\n"])[2] == "1"


@pytest.mark.parametrize(
    "big",
    [
        b"id: 2\ndata: " + b"x" * 9000 + b"\n\n",
        b"data: " + b"x" * 9000 + b"\ndata: tail\nid: 2\n\n",
        b"id: 2\n" + b"data: xxx\n" * 50 + b"\n",
    ],
    ids=["id first", "id last", "many lines"],
)
@pytest.mark.parametrize("cut", [lambda data: [data], bytewise])
def test_an_oversize_event_is_dropped_and_its_id_kept(big, cut):
    assert parse(cut(big), limit=100)[:3] == ([], 1, "2")
    assert parse(cut(big + b"data: next\n\n"), limit=100)[0] == [("message", b"next", "2")]


def test_an_endless_line_is_reported_at_once_and_not_kept():
    dropped = []
    parser = SseParser(5000, dropped.append)
    for chunk in [b"id: 9\ndata: ", *[b"x" * 4000] * 100]:
        parser.feed(chunk)
    assert (len(dropped), parser.last_id, len(parser._partial)) == (1, "9", 0)


def test_json_lines_need_no_blank_line():
    stream = b'data: {"a":1}\ndata: {"cut\ndata: {"a":2}\n: beat\n\ndata: {\ndata: "a":3}\n\n'
    assert [data for _, data, _ in parse([stream], json_lines=True)[0]] == [
        b'{"a":1}',
        b'{"cut',
        b'{"a":2}',
        b'{\n"a":3}',
    ]
    assert len(parse([b'data: {"a":1}\n'], json_lines=True)[0]) == 1


@pytest.mark.parametrize("cut", [lambda data: [data], bytewise])
def test_json_lines_need_no_data_prefix(cut):
    stream = b'{"a":1}\r\n{"cut\n{"big":"%b"}\n: beat\ndata: {"a":2}\n{}\n' % (b"x" * 200)
    events, dropped, *_ = parse(cut(stream), limit=100, json_lines=True)
    assert ([data for _, data, _ in events], dropped) == (
        [b'{"a":1}', b'{"cut', b'{"a":2}', b"{}"],
        1,
    )
    assert parse([b'{"a":1}\n\n'])[0] == []


@pytest.mark.parametrize("json_lines", [False, True])
def test_an_event_says_whether_it_inherits_its_id(json_lines):
    blocks = [b"", b"id: 1\n", b"", b"id: 1\n", b"id: 2\n\n"]
    stream = b"".join(block + b"data: {}\n\n" for block in blocks)
    frames = SseParser(100, print, json_lines=json_lines).feed(stream)
    assert [frame.id for frame in frames] == [None, "1", "1", "1", "2"]
    assert [frame.inherits_id for frame in frames] == [False, False, True, False, True]
