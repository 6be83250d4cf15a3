"""Checkpoints, on a real journal with one sink that the test moves by hand."""

import asyncio

import pytest
from msgspec.structs import replace

from relay.api.event import Item
from relay.cluster.progress import Progress, condition_of
from relay.cluster.records import Checkpoint, Identity
from relay.config.model import JournalSettings
from relay.journal import Journal, SinkRecord
from relay.pipeline.accept import Acceptor
from tests.support.waiting import eventually


class Reader:
    def __init__(self, journal, state):
        self.journal, self.state = journal, state
        self.me = Identity("a", journal.instance, "1")
        self._sink = journal.sink("out", "new")
        self._acceptor = Acceptor(journal, state, refuse=None)

    async def take(self, checkpoint):
        self.progress = Progress(self.journal, self.state, self.me, checkpoint)
        await self.read()

    async def read(self, *numbers):
        accepted = 0
        for number in numbers:
            self.state.record = replace(self.state.record, seen=1000 + number)
            for part in self._acceptor.prepare([Item(number, dedupe=str(number))]):
                accepted += self._acceptor.append(*part, cursor=str(number))
        await self.journal.sync()
        await asyncio.sleep(0)
        return accepted

    async def settle(self, seq):
        self.journal.checkpoint(self._sink, SinkRecord(seq))
        await self.progress.advance(30)
        return self.progress.checkpoint


@pytest.fixture
async def reader(tmp_path):
    journal = await Journal.open(tmp_path, JournalSettings())
    writer = asyncio.create_task(journal.run())
    yield Reader(journal, await journal.source("x", "up"))
    journal.finish()
    await writer
    await journal.close()


def theirs(cursor, upstream="up"):
    return Checkpoint(upstream, cursor, seen=500, journal="b/other", through=900)


async def test_the_checkpoint_follows_what_is_settled(reader):
    await reader.take(theirs("10"))
    await reader.read(11, 12, 13)
    assert [(await reader.settle(seq)).cursor for seq in (0, 2, 1, 3)] == ["10", "12", "12", "13"]


async def test_the_backlog_of_an_earlier_tenure_does_not_lead_the_checkpoint_back(reader):
    await reader.take(Checkpoint())
    await reader.read(1, 2, 3)
    reader.state.memory["last"] = "3"
    await reader.take(theirs("50"))
    assert (reader.state.record.cursor, dict(reader.state.memory)) == ("50", {})
    await reader.read(51)
    assert [(await reader.settle(seq)).cursor for seq in (2, 3, 4)] == ["50", "50", "51"]


async def test_repeats_of_its_own_unsettled_events_do_not_move_the_checkpoint(reader):
    await reader.take(theirs("0"))
    await reader.read(1, 2)
    await reader.take(theirs("0"))
    assert await reader.read(1, 2) == 0
    assert (await reader.settle(0)).cursor == "0"
    assert await reader.read(3) == 1
    assert [(await reader.settle(seq)).cursor for seq in (1, 3)] == ["0", "3"]


async def test_a_node_reads_on_from_its_own_cursor_if_no_other_came_between(reader):
    await reader.take(theirs("0"))
    await reader.read(1, 2, 3)
    await reader.take(await reader.settle(1))
    assert reader.state.record.cursor == "3"
    assert [(await reader.settle(seq)).cursor for seq in (1, 2)] == ["1", "2"]


async def test_a_journal_from_a_backup_takes_the_shared_cursor(reader):
    await reader.take(replace(theirs("70"), journal=reader.me.journal))
    assert reader.state.record.cursor == "70"


async def test_the_checkpoint_names_this_journal_only_once_the_cursor_is_on_its_disk(reader):
    progress = Progress(reader.journal, reader.state, reader.me, theirs("10"))
    assert progress.checkpoint == theirs("10")
    await eventually(lambda: progress.checkpoint.journal == reader.me.journal)


async def test_a_cursor_of_another_upstream_is_not_used(reader):
    await reader.take(theirs("10", upstream="elsewhere"))
    assert (reader.state.record.cursor, reader.state.record.seen) == (None, 500)
    assert (await reader.settle(0)).cursor is None


async def test_until_a_cursor_is_settled_a_gap_would_cover_all_that_was_read(reader):
    await reader.take(theirs(None))
    await reader.read(1, 2)
    assert (await reader.settle(0)).seen == 500
    assert (await reader.settle(1)).seen == 1002


async def test_the_checkpoint_moves_although_settled_events_are_pruned_at_once(reader):
    reader.journal.set_limits(JournalSettings(retention=0))
    await reader.take(theirs("0"))
    await reader.read(1)
    await reader.settle(0)
    await reader.read(2)
    reader.journal.checkpoint(reader.journal.sinks["out"], SinkRecord(1))
    await eventually(lambda: reader.journal.oldest == 2)
    assert (await reader.settle(1)).cursor == "1"


async def test_a_journal_that_cannot_be_written_is_broken(reader):
    assert condition_of(reader.journal) == "sound"
    reader.journal.error = "the disk is read-only"
    assert condition_of(reader.journal) == "broken"
