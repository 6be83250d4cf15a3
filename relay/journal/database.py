"""The journal's SQL. Every method blocks, and runs on the journal's one thread."""

import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from relay.journal import dead_letters, digest_runs, schema
from relay.journal.batch import ROW_OVERHEAD, Batch
from relay.journal.errors import JournalCorrupt, JournalError
from relay.journal.records import Changes, JournalRecord, SinkRecord, SourceRecord

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@dataclass
class Stored:
    """What is read once, at the start."""

    journal: JournalRecord
    sources: dict[str, SourceRecord]
    sinks: dict[str, SinkRecord]
    notes: dict[str, dict[str, str]]
    oldest: int


class Pruned(NamedTuple):
    batches: list[tuple[int, int, str]]
    """The first seq, last seq and source of each."""
    more: bool


class Database:
    def __init__(self, file: Path) -> None:
        self.file = file
        self.used = 0
        """Bytes of pages in use."""
        self.dedupe_runs = 0
        self.wal_limit = 64 * 1024
        self.dead: dict[str, int] = {}
        """Dead letters per sink. Replaced whole, since the event loop reads it."""
        self._connection: sqlite3.Connection | None = None
        self._applied_wal_limit = 0

    @contextmanager
    def session(self) -> Iterator[sqlite3.Connection]:
        """The connection, with every fault turned into a `JournalError`."""
        try:
            if self._connection is None:
                self._connection = schema.connect(self.file)
                self._applied_wal_limit = 0
                self.dead = dead_letters.count_by_sink(self._connection)
                self.dedupe_runs = digest_runs.count(self._connection)
                self._measure(self._connection)
            yield self._connection
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise JournalCorrupt(self.file, error) from None
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DAMAGE:
                raise JournalCorrupt(self.file, error) from None
            raise JournalError(_explain_disk(self.file, code, error)) from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self.session() as sql:
            sql.execute("BEGIN IMMEDIATE")
            try:
                yield sql
                sql.execute("COMMIT")
            except BaseException:
                with suppress(sqlite3.Error):  # SQLite rolls some faults back by itself
                    sql.execute("ROLLBACK")
                raise
            self._measure(sql)

    def _measure(self, sql: sqlite3.Connection) -> None:
        pages = sql.execute("PRAGMA page_count").fetchone()[0]
        free = sql.execute("PRAGMA freelist_count").fetchone()[0]
        self.used = (pages - free) * schema.PAGE_SIZE

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def recover(self) -> None:
        """After a failed write: empty the WAL so that its space is used again, else reconnect."""
        try:
            with self.session() as sql:
                sql.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()
        except JournalError:
            self.close()

    def load(self) -> Stored:
        with self.session() as sql:
            records: defaultdict[str, dict[str, Any]] = defaultdict(dict)
            kinds = {"journal": JournalRecord, "source": SourceRecord, "sink": SinkRecord}
            for kind, name, record in sql.execute("SELECT kind, name, record FROM state"):
                records[kind][name] = msgspec.json.decode(record, type=kinds.get(kind, dict))
            if "" not in records["journal"]:
                raise JournalCorrupt(self.file, "its own record is missing")
            journal = records["journal"][""]
            notes: defaultdict[str, dict[str, str]] = defaultdict(dict)
            for owner, key, value in sql.execute("SELECT * FROM notes ORDER BY rowid"):
                notes[owner][key] = value
            first = sql.execute("SELECT first FROM batches ORDER BY last LIMIT 1").fetchone()
        oldest = first[0] if first else journal.head + 1
        return Stored(journal, records["source"], records["sink"], notes, oldest)

    def load_digests(self, source: str) -> tuple[bytes, int]:
        with self.session() as sql:
            return digest_runs.read(sql, source)

    def commit(self, *parts: Changes, delete_through: int = 0) -> None:
        self._limit_wal(self.wal_limit)
        runs, dead = 0, self.dead
        with self.transaction() as sql:
            if delete_through:  # first, so that a full disk has room for the rest
                sql.execute("DELETE FROM batches WHERE last <= ?", (delete_through,))
            for changes in parts:
                _write(sql, changes)
                runs += digest_runs.write(sql, changes)
                dead = dead_letters.write(sql, changes, dead)
        self.dedupe_runs += runs
        self.dead = dead

    def _limit_wal(self, size: int) -> None:
        with self.session() as sql:
            if size != self._applied_wal_limit:
                sql.execute(f"PRAGMA wal_autocheckpoint = {max(1, size // schema.PAGE_SIZE)}")
                sql.execute(f"PRAGMA journal_size_limit = {2 * size}").fetchall()
                self._applied_wal_limit = size

    def read(self, after: int, upto: int, size: int) -> list[Batch]:
        """The batches that hold the seqs following `after`: at least one, and about `size`."""
        batches = []
        query = (
            "SELECT first, last, source, received, cursor, events, crc FROM batches "
            "WHERE last > ? AND last <= ? ORDER BY last"
        )
        with self.session() as sql, closing(sql.execute(query, (after, upto))) as rows:
            for *fields, crc in rows:
                batch = Batch(*fields)
                if type(batch.packed) is not bytes or zlib.crc32(batch.packed) != crc:
                    raise JournalCorrupt(self.file, f"event {batch.last} fails its checksum")
                batches.append(batch)
                size -= batch.size
                if size <= 0:
                    break
        return batches

    def cursor_between(self, source: str, after: int, upto: int) -> tuple[str | None] | None:
        """The cursor after the source's last whole batch in a range, if it has one there."""
        query = (
            "SELECT cursor FROM batches WHERE last > ? AND last <= ? AND source = ? "
            "ORDER BY last DESC LIMIT 1"
        )
        with self.session() as sql:
            row: tuple[str | None] | None = sql.execute(query, (after, upto, source)).fetchone()
        return row

    def first_received_since(self, milliseconds: int, oldest: int, head: int) -> int:
        """By bisection, since a column without an index costs nothing to write."""
        query = "SELECT first, last, received FROM batches WHERE last >= ? ORDER BY last LIMIT 1"
        low, high = oldest, head + 1
        with self.session() as sql:
            while low < high and (row := sql.execute(query, ((low + high) // 2,)).fetchone()):
                first, last, received = row
                if received < milliseconds:
                    low = last + 1
                else:
                    high = min(first, (low + high) // 2)
        return low

    def prune(
        self, upto: int, size: int, eligible: Callable[[int, int], bool], progress: Changes
    ) -> Pruned:
        """Delete about `size` of the oldest batches, while `eligible(last, received)`.

        If there are any, `progress` is written with that, since it is why they may go.
        """
        batches, left = [], size
        query = (
            "SELECT first, last, source, received, length(events) FROM batches "
            "WHERE last <= ? ORDER BY last"
        )
        with self.session() as sql, closing(sql.execute(query, (upto,))) as rows:
            for first, last, source, received, length in rows:
                if left <= 0 or not eligible(last, received):
                    break
                batches.append((first, last, source))
                left -= length + ROW_OVERHEAD
        if batches:
            self.commit(progress, delete_through=batches[-1][1])
        return Pruned(batches, more=left <= 0)

    def shrink(self, max_size: int, step: int) -> bool:
        """Give up to `step` of free pages back while the file is too large. Whether it did."""
        with self.session() as sql:
            size = sql.execute("PRAGMA page_count").fetchone()[0] * schema.PAGE_SIZE
            pages = min(size - max_size, size - self.used, max(step, schema.PAGE_SIZE))
            pages //= schema.PAGE_SIZE
            if pages > 0:
                sql.executescript(
                    f"PRAGMA incremental_vacuum({pages}); PRAGMA wal_checkpoint(RESTART)"
                )
        return bool(pages > 0)


def _write(sql: sqlite3.Connection, changes: Changes) -> None:
    if changes.batches:
        sql.executemany(
            "REPLACE INTO batches (first, last, source, received, cursor, events, crc) "
            "VALUES (?, ?, ?, ?, ?, ?, ?)",
            [(*batch, zlib.crc32(batch.packed)) for batch in changes.batches],
        )
    for (kind, name), record in changes.records.items():
        if record is None:
            sql.execute("DELETE FROM state WHERE kind = ? AND name = ?", (kind, name))
        else:
            encoded = msgspec.json.encode(record)
            sql.execute("REPLACE INTO state VALUES (?, ?, ?)", (kind, name, encoded))
    for (owner, key), value in changes.notes.items():
        if value is None:
            sql.execute("DELETE FROM notes WHERE owner = ? AND key = ?", (owner, key))
        else:
            sql.execute("REPLACE INTO notes VALUES (?, ?, ?)", (owner, key, value))


def _explain_disk(file: Path, code: int, error: Exception) -> str:
    if code == sqlite3.SQLITE_FULL:
        return f"the disk that holds {file} is full; free some space, or lower journal.max_size"
    if code == sqlite3.SQLITE_BUSY:
        return f"another program has {file} open; close it"
    cause = error.strerror if isinstance(error, OSError) else error
    return f"cannot use {file}: {cause}. Check that its disk is not full, read-only or failing"
