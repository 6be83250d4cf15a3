"""The SQL of the dead letters."""

import sqlite3
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from hashlib import sha256

import msgspec

from relay.api.event import Event
from relay.journal.records import Changes, DeadLetter

_PAGE_SIZE = 512 * 1024
_decode = msgspec.msgpack.Decoder(tuple[str, int, str, str, str | None, str, str, bytes]).decode


@dataclass(frozen=True)
class Which:
    """Some dead letters: all of them, less what each field rules out."""

    sink: str | None = None
    ids: Sequence[int] | None = None
    after: int = 0
    upto: int | None = None
    retrying: bool = False

    def condition(self) -> tuple[str, list[str | int]]:
        terms = ["id > ?"]
        values: list[str | int] = [self.after]
        for term, value in (("sink = ?", self.sink), ("id <= ?", self.upto)):
            if value is not None:
                terms.append(term)
                values.append(value)
        if self.ids is not None:
            terms.append(f"id IN ({', '.join(str(int(id)) for id in self.ids)})")
        if self.retrying:
            terms.append("retry = 1")
        return " AND ".join(terms), values


def count_by_sink(sql: sqlite3.Connection) -> dict[str, int]:
    return dict(sql.execute("SELECT sink, count(*) FROM dead GROUP BY sink"))


def write(sql: sqlite3.Connection, changes: Changes, counts: dict[str, int]) -> dict[str, int]:
    """Apply a commit's dead letters, and return the new counts."""
    if not changes.letters and not changes.settled_letters:
        return counts
    uses = Counter(letter.event.raw for letter in changes.letters)
    frames = {raw: _keep_frame(sql, raw, count) for raw, count in uses.items()}
    for letter in changes.letters:
        event = msgspec.msgpack.encode(msgspec.structs.astuple(letter.event)[:-2])
        sql.execute(
            "INSERT INTO dead (sink, failed, reason, frame, event) VALUES (?, ?, ?, ?, ?)",
            (letter.sink, letter.failed, letter.reason, frames[letter.event.raw], event),
        )
    added = Counter(counts) + Counter(letter.sink for letter in changes.letters)
    return delete(sql, changes.settled_letters, added)


def _keep_frame(sql: sqlite3.Connection, raw: bytes, uses: int) -> int:
    digest = sha256(raw).digest()[:16]
    found = sql.execute("SELECT id FROM dead_frames WHERE digest = ?", (digest,)).fetchone()
    if found:
        sql.execute("UPDATE dead_frames SET uses = uses + ? WHERE id = ?", (uses, found[0]))
        return int(found[0])
    insert = "INSERT INTO dead_frames (digest, uses, raw) VALUES (?, ?, ?)"
    return sql.execute(insert, (digest, uses, raw)).lastrowid or 0


def delete(
    sql: sqlite3.Connection, ids: Sequence[int], counts: Mapping[str, int]
) -> dict[str, int]:
    """Returns the new counts."""
    condition, values = Which(ids=ids).condition()
    gone = sql.execute(f"SELECT sink, frame FROM dead WHERE {condition}", values).fetchall()
    sql.execute(f"DELETE FROM dead WHERE {condition}", values)
    for frame, uses in Counter(frame for _, frame in gone).items():
        sql.execute("DELETE FROM dead_frames WHERE id = ? AND uses <= ?", (frame, uses))
        sql.execute("UPDATE dead_frames SET uses = uses - ? WHERE id = ?", (uses, frame))
    return dict(Counter(counts) - Counter(sink for sink, _ in gone))


def count(sql: sqlite3.Connection, which: Which) -> tuple[int, int]:
    """How many there are, and the last one's id."""
    condition, values = which.condition()
    found, last = sql.execute(
        f"SELECT count(*), max(id) FROM dead WHERE {condition}", values
    ).fetchone()
    return found, last or 0


def read(sql: sqlite3.Connection, which: Which, limit: int, newest: bool) -> list[DeadLetter]:
    """Up to `limit` letters, and fewer when they are large."""
    condition, values = which.condition()
    order = "DESC" if newest else "ASC"
    # Sort the ids alone: sorting whole rows would load every letter's event.
    query = (
        "SELECT id, sink, failed, reason, frame, event FROM dead WHERE id IN "
        f"(SELECT id FROM dead WHERE {condition} ORDER BY id {order} LIMIT ?) ORDER BY id {order}"
    )
    letters, size = [], 0
    frames: dict[int, bytes] = {}
    with closing(sql.execute(query, [*values, limit])) as rows:
        for id, sink, failed, reason, frame, event in rows:
            if frame not in frames:
                found = sql.execute("SELECT raw FROM dead_frames WHERE id = ?", (frame,))
                frames[frame] = found.fetchone()[0]
                size += len(frames[frame])
            fields = _decode(event)
            letters.append(DeadLetter(id, sink, failed, reason, Event(*fields, frames[frame])))
            size += len(event)
            if size > _PAGE_SIZE:
                break
    return letters


def mark_for_retry(sql: sqlite3.Connection, ids: Sequence[int]) -> None:
    condition, values = Which(ids=ids).condition()
    sql.execute(f"UPDATE dead SET retry = 1 WHERE {condition}", values)
