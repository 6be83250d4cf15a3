"""`type: zealous`: bars, books and spoofing schemes for one pair from zealous.markets, over SSE."""

from typing import Any, Literal
from urllib.parse import quote

from pydantic import Field

from relay import (
    Frame,
    Intake,
    Item,
    Provider,
    Retry,
    Rules,
    Session,
    Source,
    SseRequest,
    excerpt,
    hookimpl,
)


class _Bars(Session):
    def __init__(self, rules: Rules, intake: Intake, key: str) -> None:
        super().__init__(rules, intake)
        self._key = key

    def handle(self, value: Any, frame: Frame) -> None:
        event = frame.event or "message"
        if event in ("stream-open", "heartbeat"):
            return
        if event == "error":
            raise Retry(f"the feed said: {excerpt(frame.data)}")
        if not isinstance(value, dict):
            raise ValueError(f"the data of {event} is not a JSON object")
        # Each connection starts with the newest bar again, and bars have no id.
        identity = f"{self._key} {event} {frame.data.decode(errors='replace')}"
        self.emit(Item(value, event, self._key, dedupe=identity))


class Zealous(Provider):
    """Bars, books and spoofing schemes for one pair from zealous.markets."""

    name = "zealous"

    class Options(Provider.Options):
        exchange: str = Field(min_length=1)
        """The exchange, such as `coinbase`."""
        base: str = Field(min_length=1)
        """The pair's base currency, such as `BTC`."""
        quote: str = Field(min_length=1)
        """The pair's quote currency, such as `USD`."""
        metrics: list[Literal["trade", "book", "quote"]] | None = Field(None, min_length=1)
        """Which bars to receive. By default, all three."""

    options: Options

    def request(self) -> SseRequest:
        options = self.options
        pair = [quote(part, safe="") for part in (options.exchange, options.base, options.quote)]
        return SseRequest(
            f"https://zealous.markets/api/v1/streams/{'/'.join(pair)}/sse",
            headers={"Authorization": f"Bearer {options.api_key.get_secret_value()}"},
            query={"metrics": ",".join(options.metrics)} if options.metrics else {},
        )

    def rules(self) -> Rules:
        return Rules.of(resume={"enabled": False})

    def new_session(self, intake: Intake) -> Session:
        return _Bars(self.rules(), intake, self._key)

    def explain_status(self, status: int, body: bytes) -> str:
        said = super().explain_status(status, body)
        return f"{said}; the key has no paid subscription to {self._key}" if status == 402 else said

    @property
    def _key(self) -> str:
        return f"{self.options.exchange}:{self.options.base}-{self.options.quote}"


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [Zealous]
