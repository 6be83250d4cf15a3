"""Random runs of append, read, acknowledge, prune, reopen and crash, against a plain list."""

import asyncio
import shutil
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from relay.journal import DeadLetter, SinkRecord
from relay.journal.dead_letters import Which
from relay.journal.dedupe import digest_of
from tests.support.journals import append, read_all, running_journal

SOURCES = ("a", "b")
SINKS = ("x", "y")


class JournalMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.folder = self.root / "0"
        self.run = asyncio.new_event_loop().run_until_complete
        self.events = []  # (source, payload), at seq - 1
        self.accepted = 0
        self.cursors = dict.fromkeys(SOURCES)
        self.records = {name: SinkRecord(0) for name in SINKS}
        self.dead = []
        self.run(self.open())
        for name in SINKS:
            self.journal.sink(name, "oldest")
        self.commit()

    async def open(self):
        self.stack = AsyncExitStack()
        # A long interval leaves the moment of each commit to the rules.
        opening = running_journal(self.folder, commit_interval="1h")
        self.journal = await self.stack.enter_async_context(opening)
        self.states = {name: await self.journal.source(name, "up") for name in SOURCES}
        self.journal.save_source(self.states["a"])
        await self.journal.sync(now=True)

    def teardown(self):
        self.run(self.stack.aclose())
        self.run.__self__.close()
        shutil.rmtree(self.root)

    @rule(
        source=st.sampled_from(SOURCES),
        sizes=st.lists(st.sampled_from([0, 100, 5000]), min_size=1, max_size=6),
    )
    def append(self, source, sizes):
        first = len(self.events)
        payloads = [b'"%d%b"' % (first + n, b"." * size) for n, size in enumerate(sizes)]
        self.events += [(source, payload) for payload in payloads]
        self.cursors[source] = str(len(self.events))
        append(self.journal, self.states[source], payloads, self.cursors[source], dedupe=True)

    @rule()
    def commit(self):
        self.run(self.journal.sync(now=True))
        self.accepted = len(self.events)
        self.durable = dict(self.cursors), dict(self.records), list(self.dead)

    @rule(sink=st.sampled_from(SINKS), step=st.integers(1, 12), hold=st.booleans())
    def acknowledge(self, sink, step, hold):
        before = self.records[sink].position
        position = min(before + step, self.accepted)
        pending = ((before + 1, before + 1),) if hold and position > before else ()
        self.checkpoint(sink, SinkRecord(position, pending))

    @rule(sink=st.sampled_from(SINKS))
    def reject(self, sink):
        position = self.records[sink].position
        if position < self.accepted:
            event = self.run(read_all(self.journal, position))[0]
            self.dead.append((sink, event.data_json))
            self.checkpoint(sink, SinkRecord(position + 1), DeadLetter(0, sink, 0, "no", event))

    def checkpoint(self, sink, record, *letters):
        self.records[sink] = record
        self.journal.sinks[sink].taken = record.position
        self.journal.checkpoint(self.journal.sinks[sink], record, letters)

    @rule()
    def prune(self):
        self.commit()
        self.run(self.journal.space.free_delivered())
        # Only a batch that the slowest sink is in the middle of stays behind.
        assert self.journal.oldest > min(r.floor for r in self.records.values()) - 6

    @rule(data=st.data())
    def read(self, data):
        after = data.draw(st.integers(0, self.accepted))
        events = self.run(read_all(self.journal, after))
        start = max(after, self.journal.oldest - 1)
        assert [event.seq for event in events] == list(range(start + 1, self.accepted + 1))
        assert [(e.source, e.data_json) for e in events] == self.events[start : self.accepted]

    @rule()
    def reopen(self):
        self.run(self.stack.aclose())
        self.run(self.open())
        self.commit()
        self.check_stored()

    @rule()
    def crash(self):
        """What is on disk at this moment is all that a killed process leaves."""
        copy = self.root / str(int(self.folder.name) + 1)
        self.run(self.journal.call(lambda: shutil.copytree(self.folder, copy)))
        self.run(self.stack.aclose())
        lost, self.events = self.events[self.accepted :], self.events[: self.accepted]
        self.folder = copy
        self.cursors, self.records, self.dead = self.durable
        self.run(self.open())
        self.commit()
        self.check_stored()
        for source, payload in lost:  # or the upstream's replay would be taken for repeats
            window = self.states[source].dedupe
            assert all(
                digest_of(source, payload.decode()) not in b for b in window._buckets.values()
            )

    def check_stored(self):
        assert {name: state.record.cursor for name, state in self.states.items()} == self.cursors
        assert {name: state.record for name, state in self.journal.sinks.items()} == self.records
        for source, payload in self.events:
            assert not self.states[source].dedupe.add(digest_of(source, payload.decode()))
        letters = self.run(self.journal.dead.read(Which(), 1000))
        assert [(letter.sink, letter.event.data_json) for letter in letters] == self.dead
        assert sum(self.journal.dead.counts.values()) == len(self.dead)

    @invariant()
    def nothing_is_seen_early_and_nothing_owed_is_gone(self):
        assert self.journal.head == self.accepted
        assert self.journal.oldest <= min(record.floor for record in self.records.values()) + 1
        assert self.journal.dropped == 0


TestJournal = JournalMachine.TestCase
TestJournal.settings = settings(max_examples=40, stateful_step_count=40)
