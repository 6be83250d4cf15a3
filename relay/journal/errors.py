"""Why a journal cannot be used. Each message says what to do next."""

from pathlib import Path


class JournalError(Exception):
    """The disk, the permissions or another process is in the way. It may pass."""


class JournalCorrupt(JournalError):
    def __init__(self, file: Path, cause: object) -> None:
        super().__init__(
            f"the journal {file} is damaged ({cause}). relay has not replaced it. Restore it from "
            "a backup, or set journal.when_corrupt: quarantine to keep it aside and start anew"
        )
        self.cause = str(cause)


class JournalTooNew(JournalError):
    def __init__(self, file: Path, found: int, known: int) -> None:
        super().__init__(
            f"the journal {file} has format {found}, from a newer relay; this one reads up to "
            f"format {known}. Upgrade relay, or set another state_dir"
        )
