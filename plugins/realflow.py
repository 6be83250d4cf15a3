"""`type: realflow`: Solana token prices from realflow.so, over SSE."""

from typing import Annotated

import msgspec
from pydantic import Field

from relay import (
    Frame,
    Intake,
    Interval,
    Item,
    Provider,
    Rules,
    Session,
    Source,
    SseRequest,
    hookimpl,
    plain_decimal,
)


class _Price(msgspec.Struct, gc=False):
    mint: Annotated[str, msgspec.Meta(min_length=1)]
    price_usd: str
    ts: int


class _Prices(Session):
    typed = _Price
    typed_event = "price"

    def convert(self, value: _Price, frame: Frame) -> Item:
        price = plain_decimal(value.price_usd)
        # The SSE id is only a millisecond, which two mints or two swaps can share.
        identity = f"{value.mint} {value.ts} {price}"
        data = {"symbol": value.mint, "price": price}
        return Item(data, "tick", value.mint, value.ts, dedupe=identity)


class Realflow(Provider):
    """Solana token prices from realflow.so."""

    name = "realflow"

    class Options(Provider.Options):
        tokens: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1)
        """SPL mint addresses. The plan limits how many one connection may have."""
        idle_timeout: Interval | None = 45.0
        """Reconnect after this much silence. A heartbeat comes every 15 seconds."""

    options: Options

    def request(self) -> SseRequest:
        return SseRequest(
            "https://api.realflow.so/v1/prices/stream",
            headers={"X-API-Key": self.options.api_key.get_secret_value()},
            query={"tokens": ",".join(self.options.tokens)},
        )

    def rules(self) -> Rules:
        return Rules.of(
            frames=[
                {"match": {"$event": "price"}, "action": "malformed"},  # `convert` took whole ones
                {"match": {"$event": "error"}, "action": "warn"},
                {"action": "ignore"},
            ]
        )

    def new_session(self, intake: Intake) -> Session:
        return _Prices(self.rules(), intake)

    def explain_status(self, status: int, body: bytes) -> str:
        said = super().explain_status(status, body)
        return f"{said}; check tokens, and how many the plan allows" if status == 400 else said


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [Realflow]
