"""`type: sqlite`: events as the rows of a table."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from pydantic import Field

from relay import Message, Retry, Sink, hookimpl

_COLUMNS = """
    id TEXT PRIMARY KEY, seq INTEGER NOT NULL, source TEXT NOT NULL, type TEXT NOT NULL, key TEXT,
    time TEXT NOT NULL, received TEXT NOT NULL, data NOT NULL
"""


class SqliteSink(Sink):
    """Keeps one row for each event id, so a redelivery or a replay adds nothing."""

    name = "sqlite"

    class Options(Sink.Options):
        path: Path
        """The database file. It is created, but its folder must exist."""
        table: str = Field(default="events", pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
        """The table, which is created if it is absent."""
        format: str = "data"
        """What the `data` column holds."""

    options: Options

    async def open(self) -> None:
        await self.run_blocking(self._insert, [])

    async def send(self, messages: Sequence[Message]) -> None:
        await self.run_blocking(self._insert, messages)

    def _insert(self, messages: Sequence[Message]) -> None:
        path, table = self.options.path, self.options.table
        try:
            # A connection for each batch: a call that relay has timed out keeps running on its
            # thread, and must share nothing with the next.
            with closing(sqlite3.connect(path)) as database, database:
                database.execute("PRAGMA journal_mode = WAL")  # so that queries never block us
                database.execute("PRAGMA synchronous = FULL")  # returning says that it is safe
                database.execute(f'CREATE TABLE IF NOT EXISTS "{table}" ({_COLUMNS})')
                database.executemany(
                    f'INSERT INTO "{table}" (id, seq, source, type, key, time, received, data) '
                    "VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO NOTHING",
                    map(_row, messages),
                )
        except sqlite3.Error as error:
            raise Retry(f"cannot write the table {table} in {path}: {error}") from None


def _row(message: Message) -> tuple[object, ...]:
    event = message.event
    try:
        data: str | bytes = message.payload.decode()  # SQLite's JSON functions want text
    except UnicodeDecodeError:
        data = message.payload
    return (
        event.id,
        event.seq,
        event.source,
        event.type,
        event.key,
        event.time,
        event.received,
        data,
    )


@hookimpl
def relay_sinks() -> list[type[Sink]]:
    return [SqliteSink]
