import asyncio
import shutil
import threading
import time
from pathlib import Path

import pytest

from relay.journal import Columns, Memory, SinkRecord, clock
from relay.journal.dead_letters import Which
from relay.journal.dedupe import digest_of
from tests.support.journals import append, read_all, running_journal


async def test_commits_are_synced_grouped_and_off_the_event_loop(tmp_path):
    async with running_journal(tmp_path) as journal:
        state = await journal.source("feed", "")
        commits = []

        def watch():
            with journal.database.session() as sql:
                sql.set_trace_callback(
                    lambda text: text == "COMMIT" and commits.append(threading.current_thread())
                )
                return [
                    sql.execute(f"PRAGMA {p}").fetchone()[0]
                    for p in ("journal_mode", "synchronous")
                ]

        assert await journal.call(watch) == ["wal", 2]
        for number in range(100):
            append(journal, state, [b"%d" % number])
        assert journal.head == 0
        assert await journal.read(0) == []
        await journal.sync()
        assert journal.head == 100
        assert len(commits) == 1
        assert commits[0] is not threading.current_thread()


async def test_commit_interval_holds_back_events_and_positions_until_the_stop(tmp_path):
    async with running_journal(tmp_path, commit_interval="1h") as journal:
        state, sink = await journal.source("feed", ""), journal.sink("out", "new")
        append(journal, state, [b"1"])
        await journal.sync()
        size = journal.size
        append(journal, state, [b"2"])
        journal.checkpoint(sink, SinkRecord(1))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(journal.sync(), 0.7)
        assert (journal.head, journal.size) == (1, size)
    async with running_journal(tmp_path) as journal:
        assert (journal.head, journal.sinks["out"].record.position) == (2, 1)


async def test_a_seq_is_not_used_again_after_everything_was_pruned(tmp_path):
    async with running_journal(tmp_path) as journal:
        append(journal, await journal.source("feed", ""), [b"1", b"2"])
        await journal.sync()
        assert await journal.space.free_delivered()
    async with running_journal(tmp_path) as journal:
        append(journal, await journal.source("feed", ""), [b"3"])
        await journal.sync()
        assert [event.seq for event in await read_all(journal)] == [3]


def test_a_split_frame_is_stored_once():
    frame = b"x" * 10_000
    data = [b"%d" % number for number in range(100)]
    columns = Columns(["i"] * 100, ["t"] * 100, [None] * 100, [None] * 100, data, [frame] * 100)
    assert len(columns.pack()) < 12_000


async def test_finding_the_first_event_since_a_time(tmp_path, monkeypatch):
    async with running_journal(tmp_path) as journal:
        state, start = await journal.source("feed", ""), clock.now_ms()
        for batch in range(9):
            monkeypatch.setattr(clock, "now_ms", lambda batch=batch: start + 10 * batch)
            append(journal, state, [b"1", b"2", b"3"])
        await journal.sync()
        found = [await journal.first_since(start + offset) for offset in (-5, 0, 1, 10, 45, 80, 81)]
        assert found == [1, 1, 4, 4, 16, 25, 28]


@pytest.mark.parametrize("step", [-86400, 86400])
def test_a_step_of_the_wall_clock_changes_no_age(monkeypatch, step):
    ages = clock.AgeClock()
    before = ages.stamp(1)
    real = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: real() + step * 10**9)
    after = ages.stamp(2)
    assert abs(after - before) > 86_000_000
    assert ages.age(1, before) < 60
    assert ages.age(2, after) < 60
    assert 3600 <= ages.age(1, before - 3_601_000) < 3700


def test_a_memory_forgets_its_oldest_entries():
    memory = Memory("owner", {"a": "1", "b": "2"}, limit=2)
    memory["a"] = "3"
    memory["c"] = "4"
    assert dict(memory) == {"a": "3", "c": "4"}
    assert memory.take_unsaved() == {("owner", "a"): "3", ("owner", "c"): "4", ("owner", "b"): None}
    with pytest.raises(TypeError):
        memory["d"] = 5


async def test_a_state_directory_of_format_1_opens_whole(tmp_path):
    shutil.copy(Path(__file__).parent / "formats" / "1.db", tmp_path / "journal.db")
    async with running_journal(tmp_path, retention="36500d") as journal:
        events = await read_all(journal)
        assert [(e.seq, e.source, e.key, e.data_json) for e in events] == [
            (1, "feed", "XAU", b'{"price":1.10}'),
            (2, "feed", "XAU", b"100182534526255757567432481"),
            (3, "feed", None, b'"third"'),
        ]
        source = await journal.source("feed", "up")
        assert (source.record.cursor, dict(source.memory)) == ("c3", {"note": "kept"})
        assert not source.dedupe.add(digest_of("feed", '"third"'))
        assert source.gaps.reports()[0]["reason"] == "away"
        assert journal.sinks["out"].record == SinkRecord(2, ((1, 1),))
        [letter] = await journal.dead.read(Which(), 10)
        assert (letter.sink, letter.reason, letter.event) == ("out", "too large", events[1])
