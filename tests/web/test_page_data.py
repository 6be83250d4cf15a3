import json

from relay import keep_secret
from relay.journal import DeadLetter
from relay.web.page_data import MOST_EVENTS
from tests.support.journals import read_all

SECRET = "echoed-by-a-feed-4711"


async def read(site, path):
    return json.loads((await site.get(f"/_relay/{path}")).words)


async def test_a_fast_feed_is_sampled_and_a_filter_looks_further_back(site):
    await site.apply()
    await site.add({"note": "Rare"}, key="gold")
    await site.add(*range(500))
    newest = await read(site, "events?after=1")
    assert [each["data"] for each in newest["events"]] == [*map(str, range(500))][-MOST_EVENTS:]
    assert (newest["sampled"], newest["last"]) == (True, 501)
    next_few = await read(site, "events?after=499")
    assert (next_few["sampled"], len(next_few["events"])) == (False, 2)
    assert [each["seq"] for each in (await read(site, "events?filter=rare GOLD"))["events"]] == [1]
    assert (await read(site, "events?after=9999"))["last"] == 501
    assert (await site.get("/_relay/events?after=-1")).status == 400


async def test_secrets_are_masked_and_cannot_be_searched_for(site):
    keep_secret(SECRET)
    await site.apply()
    await site.add({"key": SECRET, "rest": "x" * 9000}, type=SECRET, key=SECRET)
    [event], sink = await read_all(site.journal), site.journal.sink("hook", "new")
    site.journal.checkpoint(sink, sink.record, [DeadLetter(0, "hook", 0, f"no {SECRET}", event)])
    await site.journal.sync()

    [shown] = (await read(site, "events"))["events"]
    [letter] = (await read(site, "dead"))["letters"]
    assert shown["type"] == shown["key"] == "***"
    assert shown["data"].startswith('{"key": "***"') and len(shown["data"]) < 1000
    assert (letter["sink"], letter["reason"], letter["event"]) == ("hook", "no ***", shown)
    assert (await read(site, f"events?filter={SECRET[:9]}"))["events"] == []
