"""What a plugin raises to tell the host what to do next. Any other exception means `Retry`."""

from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from relay.api.event import Message

MAX_RETRY_AFTER = 24 * 3600.0


class Retry(Exception):
    """A fault that may pass. The host backs off, and waits at least `after` seconds."""

    def __init__(self, reason: str, *, after: float | None = None) -> None:
        super().__init__(reason)
        self.after = None if after is None else float(after)


class Fatal(Exception):
    """A fault that needs a person. This part alone becomes `failed`, and its events are kept."""


class Reject(Exception):
    """The destination can never take a message, so it goes to the dead letters.

    Without `message`, the host sends the batch again in halves until it has found the one at
    fault. `Message.reject` does the same without interrupting `send`.
    """

    def __init__(self, reason: str, message: "Message | None" = None) -> None:
        super().__init__(reason)
        self.message = message


def parse_retry_after(header: str | None) -> float | None:
    """The seconds that an HTTP `Retry-After` header asks for, up to a day."""
    text = (header or "").strip()
    try:
        if text.replace(".", "", 1).isdecimal():
            seconds = float(text)
        else:
            when = parsedate_to_datetime(text)
            seconds = (when.replace(tzinfo=when.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
    except (ValueError, OverflowError):
        return None
    return min(max(seconds, 0.0), MAX_RETRY_AFTER)
