"""The journal: the one durable thing between sources and sinks.

Invariants
----------
1. A batch of events, its source's cursor and its dedupe keys are written in one synced
   transaction. Until that has returned, `head` does not move and no reader sees the batch.
2. Stored `seq`s have no holes from `oldest` to `head`, and none is ever used twice: `head` is
   stored, so it survives the pruning of every event.
3. A sink owes every event after its `position`, and those in its `pending` ranges. Its dead
   letters are written in the same transaction that stops owing them, and no event is deleted
   before that transaction.
4. An event that a sink owes is deleted only by `drop_oldest`, or when a removed sink's grace ends.
   Both are counted in `dropped`.
5. A commit that fails is tried again unchanged, and intake waits. Writing one twice is harmless.
6. One thread makes every SQLite call, and one process holds the state directory's lock.
7. A file that is damaged or of a newer format is never replaced.

Format 1
--------
`journal.db` is SQLite in WAL mode, with the format in `PRAGMA user_version`.

batches      One row per batch of one source: `first` and `last` seq, `received` (epoch ms), the
             source's `cursor` after it, and `events` with its CRC-32. `events` is a MessagePack
             array of columns: ids, types, keys, times (nil: as received), data, raw, texts. Data
             and raw hold indexes into texts, so a frame that was split is stored once.
state        JSON records by `kind` and `name`: the journal's own, and one per source and per sink.
             Their fields are the `…Record` structs in `records.py`.
notes        Text by `owner` and `key`: plugins' memories, `on_change` values, gaps, bad frames.
dedupe       Per source, numbered runs of 240 key digests of 16 bytes. The last may be shorter.
dead         Dead letters, each with its event as a MessagePack array of `Event`'s fields, less
             `raw`.
dead_frames  Those `raw` frames, each once, with the number of letters that use it.
"""

from relay.journal.batch import Batch, Columns
from relay.journal.errors import JournalCorrupt, JournalError, JournalTooNew
from relay.journal.journal import Journal
from relay.journal.records import DeadLetter, SinkRecord
from relay.journal.state import Memory, SinkState, SourceState

__all__ = [
    "Batch",
    "Columns",
    "DeadLetter",
    "Journal",
    "JournalCorrupt",
    "JournalError",
    "JournalTooNew",
    "Memory",
    "SinkRecord",
    "SinkState",
    "SourceState",
]
