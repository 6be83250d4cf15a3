"""The SQL of the dedupe keys. A run fills one page, so the space that they take is known."""

import sqlite3

from relay.journal.dedupe import DIGEST_SIZE, WINDOW
from relay.journal.records import Changes

_RUN = 240
_RUN_SIZE = _RUN * DIGEST_SIZE


def count(sql: sqlite3.Connection) -> int:
    """How many runs there are, of all sources."""
    return int(sql.execute("SELECT count(*) FROM dedupe").fetchone()[0])


def read(sql: sqlite3.Connection, source: str) -> tuple[bytes, int]:
    """A source's window, and how many digests it has had in all."""
    query = "SELECT run, digests FROM dedupe WHERE source = ? ORDER BY run"
    runs = sql.execute(query, (source,)).fetchall()
    total = runs[-1][0] * _RUN + len(runs[-1][1]) // DIGEST_SIZE if runs else 0
    return b"".join(digests for _, digests in runs)[-WINDOW * DIGEST_SIZE :], total


def write(sql: sqlite3.Connection, changes: Changes) -> int:
    """Returns how many more runs there are."""
    added = 0
    for source in changes.dedupe_resets:
        added -= sql.execute("DELETE FROM dedupe WHERE source = ?", (source,)).rowcount
    for source, (total, new) in changes.digests.items():
        first, kept = divmod(total * DIGEST_SIZE - len(new), _RUN_SIZE)
        query = "SELECT digests FROM dedupe WHERE source = ? AND run = ?"
        begun = sql.execute(query, (source, first)).fetchone()
        digests = (begun[0][:kept] if begun else b"") + new
        starts = range(0, len(digests), _RUN_SIZE)
        sql.executemany(
            "INSERT INTO dedupe VALUES (?, ?, ?) "
            "ON CONFLICT (source, run) DO UPDATE SET digests = excluded.digests",
            [(source, first + n, digests[at : at + _RUN_SIZE]) for n, at in enumerate(starts)],
        )
        if runs := len(starts) - bool(begun):
            expired = "DELETE FROM dedupe WHERE source = ? AND run < ?"
            added += runs - sql.execute(expired, (source, (total - WINDOW) // _RUN)).rowcount
    return added
