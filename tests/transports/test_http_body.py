from itertools import pairwise

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.testing.feeds import Close, Drop, SseFeed
from relay.transports.http_body import CutOff, Dechunker, raw_body, unread_chunks


@given(
    st.lists(st.binary(min_size=1, max_size=40) | st.just(b"0\r\n\r\n"), max_size=8),
    st.sampled_from([b"%x", b"%X ", b"00%x;name=value"]),
    st.lists(st.integers(0, 400), max_size=30),
)
def test_any_cutting_gives_the_same_body(chunks, size, cuts):
    wire = b"".join(size % len(each) + b"\r\n" + each + b"\r\n" for each in chunks) + b"0\r\n"
    dechunker, body = Dechunker(), b""
    for start, end in pairwise([0, *sorted(cuts), 10_000]):
        if not dechunker.ended:
            body += dechunker.feed(wire[start:end])
            assert not dechunker.broken
    assert (body, dechunker.ended) == (b"".join(chunks), True)


@pytest.mark.parametrize("rest", [b"\r\nzz\r\n", b"too long\r\n1\r\n", b"\r\n1;" + b"x" * 5000])
def test_broken_framing_is_noticed_after_what_came_before(rest):
    dechunker = Dechunker()
    assert dechunker.feed(b"2\r\nok" + rest) == b"ok"
    assert dechunker.broken


def test_a_huge_size_is_no_trouble():
    dechunker = Dechunker()
    assert dechunker.feed(b"ffffffffffffffff\r\na") + dechunker.feed(b"b") == b"ab"


@pytest.mark.parametrize("ending", [Close(), Drop()])
async def test_httpx_still_lets_the_socket_be_read(ending):
    with SseFeed(["one", "two", ending]) as feed:
        async with (
            httpx.AsyncClient(trust_env=False) as client,
            client.stream("GET", feed.url) as response,
        ):
            assert unread_chunks(response) is not None
            body, cut = b"", False
            try:
                async for piece in raw_body(response):
                    body += piece
            except CutOff:
                cut = True
    assert (body, cut) == (b"data: one\n\ndata: two\n\n", isinstance(ending, Drop))
