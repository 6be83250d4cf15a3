"""A real journal, run on the test's own event loop."""

import asyncio
from contextlib import asynccontextmanager

from msgspec.structs import replace

from relay.config.model import JournalSettings
from relay.journal import Columns, Journal
from relay.journal.dedupe import digest_of


@asynccontextmanager
async def running_journal(folder, **settings):
    folder.mkdir(exist_ok=True)
    journal = await Journal.open(folder, JournalSettings(**settings))
    journal.writer = asyncio.create_task(journal.run())
    try:
        yield journal
    finally:
        journal.finish()
        try:
            await journal.writer
        finally:
            await journal.close()


def append(journal, state, payloads, cursor=None, dedupe=False, key=None):
    """Queue one event per JSON payload. With `dedupe`, the payload is also its key."""
    digests = [digest_of(state.name, each.decode()) for each in payloads if dedupe]
    assert all(map(state.dedupe.add, digests))
    state.record = replace(state.record, cursor=cursor)
    count = len(payloads)
    ids = [f"id{each.hex()[:40]}" for each in payloads]
    columns = Columns(ids, ["tick"] * count, [key] * count, [None] * count, payloads, payloads)
    journal.append(state, columns, b"".join(digests))


async def read_all(journal, after=0):
    events = []
    while batches := await journal.read(after):
        events += [event for batch in batches for event in batch.events(after)]
        after = batches[-1].last
    return events
