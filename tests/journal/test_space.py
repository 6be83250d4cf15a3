import pytest

from relay.config.model import JournalSettings
from relay.journal import DeadLetter, SinkRecord, space
from relay.journal.dead_letters import Which
from tests.support.journals import append, read_all, running_journal
from tests.support.waiting import eventually

MIB = 1024 * 1024


async def add(journal, state, size=1000, count=10):
    payloads = [b'"%d%b"' % (journal.head + n, b"." * size) for n in range(count)]
    append(journal, state, payloads)
    await journal.sync()
    await journal.space.tend()


def settle(journal, sink):
    sink.taken = journal.head
    journal.checkpoint(sink, SinkRecord(journal.head))


@pytest.mark.parametrize("size, count", [(10, 100), (2100, 1), (1000, 10), (30_000, 1)])
async def test_pause_warns_first_holds_max_size_and_resumes(tmp_path, size, count):
    async with running_journal(tmp_path, max_size="1MiB") as journal:
        state = await journal.source("feed", "")
        slow, quick = journal.sink("slow", "new"), journal.sink("quick", "new")
        warned_at = None
        while not journal.paused:
            await add(journal, state, size, count)
            settle(journal, quick)
            assert journal.size <= MIB * 9 // 8
            if journal.space.warning and not warned_at:
                warned_at = journal.head
                assert "sink slow holds the space" in journal.space.warning
        assert warned_at < 0.87 * journal.head
        assert not journal.has_room
        assert len(await read_all(journal)) == journal.head
        settle(journal, slow)
        await eventually(lambda: journal.has_room and not journal.space.warning)
        assert journal.dropped == 0


async def test_drop_oldest_costs_only_the_sink_that_lags_and_counts_it(tmp_path):
    async with running_journal(tmp_path, max_size="512KiB", when_full="drop_oldest") as journal:
        state = await journal.source("feed", "")
        slow, quick = journal.sink("slow", "new"), journal.sink("quick", "new")
        for _ in range(150):
            await add(journal, state)
            settle(journal, quick)
            assert not journal.paused
            assert journal.size <= MIB * 9 // 16
        kept = len(await read_all(journal))
        assert kept > 250
        assert (journal.dropped, slow.skipped, quick.skipped) == (1500 - kept, 1500 - kept, 0)
    async with running_journal(tmp_path) as journal:
        assert journal.dropped == 1500 - kept


async def test_delivered_events_stay_for_the_retention_and_owed_ones_beyond_it(tmp_path):
    async with running_journal(tmp_path) as journal:
        state, sink = await journal.source("feed", ""), journal.sink("out", "new")
        await add(journal, state)
        settle(journal, sink)
        await add(journal, state)
        journal.set_limits(JournalSettings())
        await journal.space.tend()
        assert journal.oldest == 1
        journal.set_limits(JournalSettings(retention=0))
        await eventually(lambda: journal.oldest > 1)
        assert [event.seq for event in await read_all(journal)] == list(range(11, 21))


async def test_lowering_max_size_gives_the_disk_back(tmp_path):
    async with running_journal(tmp_path) as journal:
        state = await journal.source("feed", "")
        for _ in range(8):
            await add(journal, state, count=500)
        assert journal.size > 3 * MIB
        journal.set_limits(JournalSettings(max_size="1MiB"))
        await add(journal, state)
        await eventually(lambda: journal.size <= MIB * 9 // 8, lambda: journal.size)


async def bury_everything(journal, state, sink):
    before = journal.head
    await add(journal, state)
    letters = [DeadLetter(0, sink.name, 0, "no", e) for e in await read_all(journal, before)]
    sink.taken = journal.head
    journal.checkpoint(sink, SinkRecord(journal.head), letters)
    await journal.sync()
    await journal.space.tend()


async def test_dead_letters_count_toward_max_size(tmp_path):
    async with running_journal(tmp_path, max_size="512KiB") as journal:
        state, sink = await journal.source("feed", ""), journal.sink("picky", "new")
        while not journal.paused:
            await bury_everything(journal, state, sink)
        assert "the dead letters of sink picky hold the space" in journal.space.warning
        assert await journal.dead.drop(Which()) == journal.head
        await eventually(lambda: journal.has_room)


async def test_drop_oldest_also_drops_the_oldest_dead_letters(tmp_path):
    async with running_journal(tmp_path, max_size="512KiB", when_full="drop_oldest") as journal:
        state, sink = await journal.source("feed", ""), journal.sink("picky", "new")
        for _ in range(40):
            await bury_everything(journal, state, sink)
        assert journal.size <= MIB * 9 // 16
        assert journal.dropped + journal.dead.counts["picky"] == 400
        assert 0 < journal.dropped < 400
        assert sink.skipped == 0


async def test_a_removed_sink_keeps_its_backlog_until_the_journal_is_full(tmp_path, caplog):
    async with running_journal(tmp_path, max_size="512KiB", retention=0) as journal:
        state, sink = await journal.source("feed", ""), journal.sink("old", "new")
        await add(journal, state)
        journal.mark_removed(sink, journal.head)
        while "old" in journal.sinks:
            assert journal.oldest == 1
            await add(journal, state)
            assert not journal.paused
        assert journal.head > 300
        assert journal.dropped == 10
        assert "giving up the 10 undelivered events of the removed sink old" in caplog.text


async def test_a_removed_sink_is_given_up_after_its_grace(tmp_path, monkeypatch):
    monkeypatch.setattr(space, "REMOVED_SINK_GRACE", 0.05)
    async with running_journal(tmp_path, retention=0) as journal:
        state, sink = await journal.source("feed", ""), journal.sink("old", "new")
        await add(journal, state)
        journal.mark_removed(sink, journal.head)
        await eventually(lambda: journal.oldest == 11)
        assert journal.dropped == 10
    async with running_journal(tmp_path) as journal:
        assert journal.sinks == {}
