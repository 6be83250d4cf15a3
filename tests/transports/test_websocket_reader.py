"""The reader, on frames that websockets itself writes."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from websockets.extensions.permessage_deflate import PerMessageDeflate
from websockets.frames import Frame, Opcode

from relay.transports.websocket_reader import MessageReader, Violation


def read(chunks, limit, deflate):
    frames, controls, dropped = [], [], []
    reader = MessageReader(limit, controls.append, dropped.append, deflate=deflate)
    turns = 0
    for chunk in chunks:
        reader.feed(chunk)
        reader.read(frames)
        while reader.busy:
            turns += 1
            reader.read(frames)
    return [(f.data, f.binary) for f in frames], controls, len(dropped), turns


def wire(messages, extension=None):
    """Each message is its fragments and whether it is binary. A ping goes between fragments."""
    frames = []
    for fragments, binary in messages:
        for index, fragment in enumerate(fragments):
            opcode = Opcode.CONT if index else Opcode.BINARY if binary else Opcode.TEXT
            frames += [Frame(Opcode.PING, b"p")] * bool(index)
            frames.append(Frame(opcode, fragment, index == len(fragments) - 1))
    extensions = [extension] if extension else []
    return b"".join(frame.serialize(mask=False, extensions=extensions) for frame in frames)


FRAGMENT = st.binary(max_size=9) | st.sampled_from([125, 126, 300, 65535, 65536]).map(bytes)
MESSAGE = st.tuples(st.lists(FRAGMENT, min_size=1, max_size=3), st.booleans())


@settings(max_examples=250)
@given(
    st.lists(MESSAGE, max_size=6),
    st.sampled_from([5, 126, 65535, 2**20]),
    st.sampled_from([None, True, False]),
    st.data(),
)
def test_every_message_within_the_limit_arrives_under_any_chunking(messages, limit, fresh, data):
    deflate = fresh is not None
    stream = wire(messages, PerMessageDeflate(fresh, fresh, 15, 15) if deflate else None)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=12)))
    chunks = [stream[a:b] for a, b in pairwise([0, *cuts, len(stream)])]
    whole = [(b"".join(fragments), binary) for fragments, binary in messages]
    fitting = [message for message in whole if len(message[0]) <= limit]
    pings = [b"\x89\x01p"] * sum(len(fragments) - 1 for fragments, _ in messages)
    assert read(chunks, limit, deflate)[:3] == (fitting, pings, len(whole) - len(fitting))


def test_a_bomb_is_inflated_in_turns_and_what_refers_back_to_it_still_reads():
    messages = [([b"ab" * 2**22], False), ([b"ab" * 20], False)]
    stream = wire(messages, PerMessageDeflate(False, False, 15, 15))
    frames, _, dropped, turns = read([stream], 1000, True)
    assert (frames, dropped, turns) == ([(b"ab" * 20, False)], 1, 8)


def test_an_announced_giant_is_reported_before_it_has_come():
    assert read([b"\x81\x7f" + (2**62).to_bytes(8) + b"start"], 1000, False)[2] == 1


def test_nothing_counts_after_a_close():
    assert read([b"\x88\x00\x81\x02hi"], 1000, False)[:2] == ([], [b"\x88\x00"])


@pytest.mark.parametrize(
    ("stream", "deflate"),
    [
        (b"\x81\x81mask!", False),
        (b"\xa1\x00", False),
        (b"\x83\x00", False),
        (b"\x80\x00", False),
        (b"\x01\x00\x81\x02hi", False),
        (b"\x89\x7e\x01\x00", False),
        (b"\xc1\x00", False),
        (b"\xc1\x02\xff\xff", True),
    ],
)
def test_violations(stream, deflate):
    with pytest.raises(Violation):
        read([stream], 1000, deflate)
