"""Tools for testing plugins. These names are a promise. Only `SinkContract` needs pytest."""

from typing import TYPE_CHECKING

from relay.testing.feeds import (
    Close,
    Drop,
    Expect,
    FeedRequest,
    Freeze,
    Refuse,
    SseFeed,
    WebSocketFeed,
    Wire,
)
from relay.testing.frames import Outcome, RecordingIntake, run_frames
from relay.testing.messages import make_event, make_messages

__all__ = [
    "Close",
    "Drop",
    "Expect",
    "FeedRequest",
    "Freeze",
    "Outcome",
    "RecordingIntake",
    "Refuse",
    "SinkContract",
    "SseFeed",
    "WebSocketFeed",
    "Wire",
    "make_event",
    "make_messages",
    "run_frames",
]

if TYPE_CHECKING:
    from relay.testing.contract import SinkContract
else:

    def __getattr__(name: str) -> type:
        if name != "SinkContract":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            from relay.testing.contract import SinkContract
        except ModuleNotFoundError as error:
            if error.name != "pytest":
                raise
            raise ModuleNotFoundError(
                "relay.testing.SinkContract needs pytest: pip install pytest", name="pytest"
            ) from None
        return SinkContract
