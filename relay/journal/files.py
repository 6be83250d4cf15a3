"""The state directory: its privacy, its lock, and setting a damaged journal aside."""

import fcntl
import os
import time
from pathlib import Path
from typing import BinaryIO

from relay.journal.errors import JournalError

JOURNAL_NAME = "journal.db"


def wal_of(file: Path) -> Path:
    return file.with_name(file.name + "-wal")


def lock_state_dir(state_dir: Path) -> BinaryIO:
    """Create the directory for its owner alone, and hold it until the result is closed."""
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = state_dir.stat()
        # A sticky directory, such as /tmp, is shared on purpose; the files are private anyway.
        if found.st_mode & 0o077 and found.st_uid == os.geteuid() and not found.st_mode & 0o1000:
            state_dir.chmod(0o700)
        lock = os.fdopen(os.open(state_dir / "lock", os.O_RDWR | os.O_CREAT, 0o600), "rb")
    except OSError as error:
        raise JournalError(
            f"cannot use the state directory {state_dir}: {error.strerror}. Set state_dir to a "
            "folder that relay may write; under systemd, leave it out"
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise JournalError(
            f"another relay is already running on {state_dir} and holds its lock. Stop it, or "
            "give this one its own state_dir"
        ) from None
    return lock


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def quarantine(state_dir: Path) -> Path:
    """Rename the journal and its WAL, and return the new name. Call it under the lock."""
    file = state_dir / JOURNAL_NAME
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    kept = file.with_name(f"{file.name}.corrupt-{stamp}-{os.urandom(2).hex()}")
    try:
        for old, new in ((wal_of(file), wal_of(kept)), (file, kept)):
            if old.exists():
                old.rename(new)
        sync_folder(state_dir)
    except OSError as error:
        raise JournalError(f"cannot set the damaged journal aside: {error.strerror}") from None
    return kept


def last_written(file: Path) -> int:
    """In epoch ms, by the journal file or its WAL."""
    times = [each.stat().st_mtime_ns for each in (file, wal_of(file)) if each.exists()]
    return max(times, default=time.time_ns()) // 1_000_000
