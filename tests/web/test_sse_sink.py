import asyncio
import json
from base64 import b64decode

import pytest
from pydantic import ValidationError

from relay import Format
from relay.web import snapshot
from tests.support.waiting import eventually
from tests.web.sites import data_of, running_site, sse


async def test_a_new_client_gets_headers_at_once_and_starts_at_the_end(site):
    await site.apply(sse())
    await site.add("old")
    client = await site.listen()
    assert client.headers["Content-Type"] == "text/event-stream; charset=utf-8"
    assert client.headers["X-Accel-Buffering"] == "no"
    assert "no-transform" in client.headers["Cache-Control"]
    await eventually(lambda: client.last_id == f"{site.journal.instance}-1")

    await site.add("new")
    assert await data_of(client, 1) == ["new"]
    assert client.received[0][:2] == (f"{site.journal.instance}-2", "message")
    assert (site.sink["clients"], site.sink["delivered"], site.sink["state"]) == (1, 1, "live")


async def test_it_replays_from_an_id_across_a_restart(tmp_path):
    async with running_site(tmp_path) as site:
        await site.add(1, 2, 3)
        await site.add(4)
        second = f"{site.journal.instance}-2"
    async with running_site(tmp_path) as site:
        await site.apply(sse())
        clients = [
            await site.listen(last_id=second),
            await site.listen(last_id="2"),
            await site.listen(f"/events?last_event_id={second}"),
            await site.listen("/events?last_event_id=0&snapshot=1", last_id=second),
        ]
        await site.add(5)
        for client in clients:
            assert (await data_of(client, 3), client.gaps) == ([3, 4, 5], [])


async def test_an_unknown_id_gives_a_gap_and_then_all_that_is_stored(site):
    await site.apply(sse())
    await site.add(1, 2)
    for unknown in ("0123456789-1", "3", f"{site.journal.instance}-3", "-1", "x", "9" * 5000, "²"):
        client = await site.listen(last_id=unknown)
        assert await data_of(client, 2) == [1, 2]
        assert client.received[0].name == "relay-gap"
        assert client.gaps == [{"reason": "unknown", "missed": None, "next": 1}]


async def test_a_pruned_id_gives_a_gap_only_if_something_was_missed(site):
    await site.apply(sse())
    await site.add(1, 2, 3)
    await site.prune()
    before_any_new = await site.listen(last_id=1)
    await eventually(lambda: before_any_new.gaps)
    assert before_any_new.last_id.endswith("-3")
    await site.add(4)
    behind, level = await site.listen(last_id=2), await site.listen(last_id=3)
    for client in (before_any_new, behind, level):
        assert await data_of(client, 1) == [4]
    assert before_any_new.gaps == [{"reason": "pruned", "missed": 2, "next": 4}]
    assert behind.gaps == [{"reason": "pruned", "missed": 1, "next": 4}]
    assert level.gaps == []


async def test_a_client_that_falls_behind_pruning_is_told_exactly_what_it_missed(site):
    await site.apply(sse(format="data"))
    with await site.stalled() as sock:
        for _ in range(10):
            await site.add(*["x" * 5000] * 20)
        await site.prune()
        await site.add("the end")
        sock.setblocking(False)
        text = b""
        while not text.endswith(b'"the end"\n\n'):
            text += await asyncio.get_running_loop().sock_recv(sock, 1 << 20)
    before, after = text.split(b"event: relay-gap\ndata: ")
    gap = json.loads(after.partition(b"\n")[0])
    assert before.count(b"data: ") + gap["missed"] + after.count(b"data: ") == 201


async def test_filters_add_to_from_and_where(site):
    await site.apply(sse(**{"from": ["a", "b"]}, where={"data": {"ne": 0}}))
    for number, (source, type, key) in enumerate(
        ["atk", "atk", "auk", "atl", "btk", "ctk", ("b", "u", "x,y")]
    ):
        await site.add(number, source=source, type=type, key=key)
    for query, expected in {
        "key=": [1, 2, 3, 4, 6],
        "source=b": [4, 6],
        "source=b,c&type=t": [4],
        "type=t&key=k": [1, 4],
        "key=l&key=x,y": [3, 6],
    }.items():
        client = await site.listen(f"/events?{query}", last_id=0)
        assert await data_of(client, len(expected)) == expected


async def test_a_heartbeat_moves_a_quiet_client_past_what_it_filtered_out(site):
    await site.apply(sse(heartbeat="20ms"))
    client = await site.listen("/events?key=quiet")
    await site.add(1, 2, key="busy")
    await eventually(lambda: (client.last_id or "").endswith("-2") and len(client.comments) > 1)
    assert client.received == []


async def test_a_snapshot_has_the_newest_of_each_key_and_then_goes_live(site):
    await site.apply(sse(where={"data": {"ne": "hidden"}}))
    empty = await site.listen("/events?snapshot=1")
    await site.add(1, 2, 3, "hidden", key=["a", "b", "a", "b"])
    await site.add(4, key="a", source="other")
    first = await site.listen("/events?snapshot=1")
    await data_of(first, 3)
    await site.add(5, key="b")
    second = await site.listen("/events?snapshot=1&source=feed")
    await data_of(second, 2)
    await site.add(6, key="c")
    assert await data_of(empty, 6) == [1, 2, 3, 4, 5, 6]
    assert await data_of(first, 5) == [2, 3, 4, 5, 6]
    assert await data_of(second, 3) == [3, 5, 6]
    assert (await site.get("/events?snapshot=maybe")).status == 400


@pytest.mark.parametrize("bound", [("MOST_KEYS", 2), ("MOST_BYTES", 700)])
async def test_a_snapshot_is_bounded_and_forgets_what_was_pruned(site, monkeypatch, bound):
    monkeypatch.setattr(snapshot, *bound)
    await site.apply(sse())
    await site.add(1, 2, 3, 4, key=["a", "b", "c", "a"])
    assert await data_of(await site.listen("/events?snapshot=1"), 2) == [3, 4]
    await site.prune()
    await site.add(5, key="d")
    assert await data_of(await site.listen("/events?snapshot=1"), 1) == [5]


async def test_a_snapshot_keeps_every_key_of_a_large_frame_that_was_split(site):
    await site.apply(sse())
    keys = [f"key{number}" for number in range(300)]
    await site.add(*keys, key=keys, raw=b"x" * 200_000)
    assert await data_of(await site.listen("/events?snapshot=1"), 300) == keys


async def test_any_payload_stays_data(site):
    await site.apply(sse(format="raw"))
    client = await site.listen()
    for raw in (b"a\n\nevent: x\r\rid: 9\r\ndata: b\n", b"", " é\u2028".encode(), b"\xff\n\n"):
        await site.add(0, raw=raw)
    await eventually(lambda: len(client.received) >= 4)
    *texts, binary = client.received
    assert [each.data for each in texts] == ["a\n\nevent: x\n\nid: 9\ndata: b\n", "", " é\u2028"]
    assert b64decode(binary.json["base64"]) == b"\xff\n\n"
    assert [(each.id[-2:], each.name) for each in client.received] == [
        (f"-{seq}", "message") for seq in range(1, 5)
    ]


async def test_a_feed_cannot_forge_fields_or_reserved_names_through_the_event_name(site):
    await site.apply(sse(event_name="{type}"))
    client = await site.listen()
    names = {"tick": "tick", "a\rdata: 1\n": "a_data: 1_", " relay-gap": "_relay-gap"}
    names |= {"error": "_error", "": "message"}
    for type in names:
        await site.add(0, type=type)
    assert await data_of(client, 5) == [0] * 5
    assert [each.name for each in client.received] == list(names.values())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"event_name": "a\nb"}, "one line"),
        ({"event_name": "relay-gap"}, "choose another name"),
        ({"path": "/events?key=a"}, "plain path"),
        ({"max_clients": 0}, "max_clients"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValidationError, match=cause):
        sse(**options)


async def test_max_clients_refuses_until_one_leaves(site):
    await site.apply(sse(max_clients=1))
    first = await site.listen()
    refused = await site.get("/events")
    assert (refused.status, refused.headers["Retry-After"]) == (503, "5")
    assert "max_clients" in refused.words
    first.kill()
    await eventually(lambda: site.sink["clients"] == 0)
    assert (await site.listen()).status == 200


async def test_an_event_is_encoded_once_for_all_clients_and_not_at_all_for_none(site):
    encoded = []

    class Counting(Format):
        def encode(self, event):
            encoded.append(event.seq)
            assert event.data != "bad", "not this one"
            return event.to_json()

    await site.apply(sse(encoder=Counting))
    await site.add(0)
    clients = [await site.listen(f"/events?key={key}") for key in ("", "", "", "a", "a,b")]
    await site.add(1, "bad", key="a")
    await site.add(*range(2, 2000), key="a")
    for client in clients:
        assert await data_of(client, 1999) == list(range(1, 2000))
        client.kill()
    await eventually(lambda: site.sink["clients"] == 0)
    await site.add(0)
    assert encoded == list(range(2, 2002))
    assert (site.sink["skipped"], site.sink["delivered"]) == (1, 5 * 1999)


async def test_a_backlog_larger_than_the_cache_arrives_whole_at_each_clients_pace(site):
    await site.apply(sse(format="data", where={"data": {"ne": 0}}))
    first = await site.listen()
    expected = [f"{number:01000}" for number in range(3000)]
    await site.add(0, *expected[:2500], 0)
    await site.add(0)
    await site.add(*expected[2500:], "x" * 5_000_000)
    second = await site.listen(last_id=8)
    await eventually(lambda: len(first.received) > 3000 and len(second.received) > 2993)
    assert (first.events[:-1], second.events[:-1]) == (expected, expected[7:])
    assert len(first.events[-1]) == 5_000_000
