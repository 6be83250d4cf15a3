"""`type: quantconomy`: trading signals from quantconomy.com, over SSE."""

from decimal import Decimal
from typing import Literal

from pydantic import Field

from relay import Interval, Provider, Rules, Source, SseRequest, hookimpl

_FREE_SLOT = "a slot may free itself, so set retry_fatal_after to try again"
_SAID = "{message|no message} ({code})"
_FRAMES = [
    {
        "match": {"$event": "signal", "id": {"glob": "?*"}},
        "key": "{entityId}",
        "time": "{signalAt}",
    },
    {
        "match": {"$event": "signal"},
        "action": "malformed",
        "message": "a signal must be a JSON object with an id",
    },
    {
        "match": {"$event": "error", "code": ["UNAUTHORIZED", "FORBIDDEN"]},
        "action": "fatal",
        "message": _SAID,
    },
    {
        "match": {"$event": "error", "code": "RATE_LIMIT_EXCEEDED"},
        "action": "fatal",
        "message": f"{_SAID}; {_FREE_SLOT}",
    },
    {"match": {"$event": "error"}, "action": "reconnect", "message": _SAID},
    {"action": "ignore"},  # open, heartbeat
]


class Quantconomy(Provider):
    """Trading signals from quantconomy.com."""

    name = "quantconomy"

    class Options(Provider.Options):
        entity_type: Literal["ASSET", "MARKET", "PREDICTION_MARKET"] | None = None
        """Receive only the signals about this kind of entity."""
        min_strength: Decimal | None = Field(None, ge=0, le=100)
        """Receive only the signals at least this strong, from 0 to 100."""
        idle_timeout: Interval | None = 60.0
        """Reconnect after this much silence. A heartbeat comes every 25 seconds."""

    options: Options

    def request(self) -> SseRequest:
        filters = {"entityType": self.options.entity_type, "minStrength": self.options.min_strength}
        return SseRequest(
            "https://api.quantconomy.com/api/v1/signals/stream",
            headers={"Authorization": f"Bearer {self.options.api_key.get_secret_value()}"},
            query={name: value for name, value in filters.items() if value is not None},
        )

    def rules(self) -> Rules:
        return Rules.of(frames=_FRAMES, dedupe="{id}", cursor="{id}", fatal={"statuses": [429]})

    def explain_status(self, status: int, body: bytes) -> str:
        said = super().explain_status(status, body)
        return f"{said}; {_FREE_SLOT}" if status == 429 else said


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [Quantconomy]
