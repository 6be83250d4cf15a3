"""Creating a journal file, and deciding whether an existing one may be opened."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec

from relay.journal.errors import JournalCorrupt, JournalTooNew
from relay.journal.files import sync_folder, wal_of
from relay.journal.records import JournalRecord

FORMAT = 1
PAGE_SIZE = 4096
EMPTY_SIZE = 13 * PAGE_SIZE
_APPLICATION_ID = int.from_bytes(b"rlay")
# A larger file would delay the start; its rows are checked as they are read.
_CHECKED_WHOLE_UP_TO = 64 * 1024 * 1024

_SCHEMA = f"""
PRAGMA page_size = {PAGE_SIZE};
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE batches (
    last INTEGER PRIMARY KEY, first INTEGER NOT NULL, source TEXT NOT NULL,
    received INTEGER NOT NULL, cursor TEXT, crc INTEGER NOT NULL, events BLOB NOT NULL);
CREATE TABLE state (kind TEXT, name TEXT, record BLOB NOT NULL, PRIMARY KEY (kind, name))
    WITHOUT ROWID;
CREATE TABLE notes (owner TEXT, key TEXT, value TEXT NOT NULL, UNIQUE (owner, key));
CREATE TABLE dedupe (source TEXT, run INTEGER, digests BLOB NOT NULL, UNIQUE (source, run));
CREATE TABLE dead (
    id INTEGER PRIMARY KEY AUTOINCREMENT, sink TEXT NOT NULL, retry INTEGER NOT NULL DEFAULT 0,
    failed INTEGER NOT NULL, reason TEXT NOT NULL, frame INTEGER NOT NULL, event BLOB NOT NULL);
CREATE INDEX dead_by_sink ON dead (sink, retry);
CREATE TABLE dead_frames (
    id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, uses INTEGER NOT NULL, raw BLOB NOT NULL);
"""


def connect(file: Path) -> sqlite3.Connection:
    if not file.exists():
        if wal_of(file).exists():
            raise JournalCorrupt(file, f"it is missing, but {wal_of(file).name} is there")
        _create(file)
    _check_header(file)
    connection = sqlite3.connect(file, isolation_level=None)
    try:
        # Exclusive, so that SQLite needs no shared-memory file and opens on a full disk.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        _check_format(file, connection.execute("PRAGMA user_version").fetchone()[0])
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA secure_delete = OFF")  # some builds rewrite every freed page
        connection.execute("PRAGMA temp_store = MEMORY")
        if file.stat().st_size <= _CHECKED_WHOLE_UP_TO:
            verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise JournalCorrupt(file, verdict.splitlines()[-1])
    except BaseException:
        connection.close()
        raise
    return connection


def _create(file: Path) -> None:
    # Built under another name, so that an empty or partial journal.db always means damage.
    draft = file.with_name(file.name + ".new")
    for leftover in file.parent.glob(draft.name + "*"):
        leftover.unlink()
    draft.touch(mode=0o600)
    with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
        connection.executescript(_SCHEMA)
        record = msgspec.json.encode(JournalRecord(instance=os.urandom(5).hex()))
        connection.execute("INSERT INTO state VALUES ('journal', '', ?)", (record,))
        connection.execute("COMMIT")
        connection.execute("PRAGMA journal_mode = WAL")
    draft.rename(file)
    sync_folder(file.parent)


def _check_header(file: Path) -> None:
    # By hand, because SQLite would take an empty file for a new one, and delete its WAL.
    with file.open("rb") as opened:
        header = opened.read(100)
    if not header.startswith(b"SQLite format 3\0"):
        raise JournalCorrupt(file, "it is not an SQLite file")
    if int.from_bytes(header[68:72]) != _APPLICATION_ID:
        raise JournalCorrupt(file, "it is not a relay journal")
    _check_format(file, int.from_bytes(header[60:64]))


def _check_format(file: Path, found: int) -> None:
    if found > FORMAT:
        raise JournalTooNew(file, found, FORMAT)
    if found != FORMAT:
        raise JournalCorrupt(file, f"it has the unknown format {found}")
