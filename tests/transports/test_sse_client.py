import gzip

import pytest

from relay import Frame
from relay.testing.feeds import Close, Drop, Refuse, SseFeed, Wire
from relay.transports import sse_client
from tests.support.generic_sources import data_of, running, source_for, to_the_end
from tests.support.waiting import eventually


async def test_resume_sends_the_last_id_and_a_new_stream_does_not_wipe_it():
    first = [Frame(b"1", id="é 1"), Wire(b"retry: 2500\n\nid: 2\ndata: cut"), Drop()]
    with SseFeed(first, [2, Close()]) as feed:
        intake, error = await to_the_end(feed.url)
        again, _ = await to_the_end(feed.url, cursor=intake.cursor)
    assert (data_of(intake), intake.reconnect_wait, str(error)) == (
        [1],
        2.5,
        "the stream was cut off",
    )
    assert [request.headers.get("last-event-id") for request in feed.requests] == [None, "é 1"]
    assert feed.requests[0].headers["accept-encoding"] == "identity"
    assert again.cursor == "é 1"


async def test_comments_are_signs_of_life():
    with SseFeed() as feed:
        async with running(source_for(feed.url)) as intake:
            await eventually(lambda: intake.live)
            feed.send(Wire(b": beat\n"))
            await eventually(lambda: intake.signs_of_life)
    assert not intake.items


async def test_the_content_type_is_read_in_any_case_and_its_charset_ignored():
    with SseFeed(
        ["é", Close()], headers={"Content-Type": "Text/Event-Stream; charset=latin-1"}
    ) as feed:
        assert data_of((await to_the_end(feed.url))[0]) == ["é"]


async def test_a_page_that_calls_itself_a_stream_is_malformed():
    with SseFeed([Wire(b"<html>Oops</html>\n"), Close()]) as feed:
        intake, error = await to_the_end(feed.url)
    assert "Oops" in str(error) and len(intake.malformed_frames) == 1


async def test_unasked_gzip_is_read_whole_and_a_bomb_in_it_is_skipped():
    members = [b"data: 1\n\n", b"id: 5\ndata: " + b"0" * 5_000_000 + b"\n\n", b"data: 2\n\n"]
    script = [Wire(b"".join(map(gzip.compress, members))), Close()]
    with SseFeed(script, headers={"Content-Encoding": "gzip"}) as feed:
        intake, _ = await to_the_end(feed.url, max_frame_size="64KiB")
    assert (data_of(intake), len(intake.malformed_frames), intake.cursor) == ([1, 2], 1, "5")


async def test_an_endless_event_ends_the_connection_past_its_id(monkeypatch):
    monkeypatch.setattr(sse_client, "skip_limit", lambda limit: 500_000)
    with SseFeed([Wire(b"id: 5\ndata: " + b"x" * 1_000_000)]) as feed:
        intake, error = await to_the_end(feed.url, max_frame_size="64KiB")
    assert "does not end" in str(error) and intake.cursor == "5"


@pytest.mark.parametrize(
    ("status", "method", "body"), [(302, "POST", b'{"q":"{a}"}'), (303, "GET", b"")]
)
async def test_a_post_across_a_redirect(status, method, body):
    with SseFeed([Refuse(status, headers={"Location": "/b"})], [Close()]) as feed:
        await to_the_end(feed.url, body={"q": "{a}"})
    assert feed.requests[0].headers["content-type"] == "application/json"
    assert (feed.requests[1].method, feed.requests[1].body) == (method, body)


@pytest.mark.parametrize(("cursor", "gaps"), [("7", 0), ("6", 1), (None, 0)])
async def test_an_unconfirmed_cursor_is_a_gap(cursor, gaps):
    with SseFeed([Close()], headers={"Resumed-At": "7"}) as feed:
        intake, _ = await to_the_end(feed.url, cursor=cursor, resume={"confirmed_by": "resumed-AT"})
    assert len(intake.gaps) == gaps
