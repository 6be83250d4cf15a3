"""`type: goldprice`: gold and silver spot prices from goldprice.dev, over WebSocket or SSE."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import msgspec
from pydantic import Field

from relay import (
    Fatal,
    Frame,
    Intake,
    Interval,
    Item,
    Provider,
    Request,
    Rules,
    Session,
    Source,
    SseRequest,
    WebSocketRequest,
    hookimpl,
    plain_decimal,
)

_FREE_SLOT = "a slot may free itself, so set retry_fatal_after to try again"
_FINAL_CLOSES = {
    4401: "the key was refused, so check api_key",
    4403: "the WebSocket needs the Realtime plan, and transport: sse needs Pro",
    4429: f"the key is at its connection cap; {_FREE_SLOT}",
}
_SAID = "{code}: {message|no message}"
_FRAMES = [
    {"match": {"type": "tick"}, "action": "malformed"},  # a whole one went to `convert`
    {
        "match": {"type": "error", "code": "plan_gated"},
        "action": "fatal",
        "message": f"{_SAID}; {_FINAL_CLOSES[4403]}",
    },
    {
        "match": {"type": "error", "code": "too_many_connections"},
        "action": "fatal",
        "message": f"{_SAID}; {_FREE_SLOT}",
    },
    # After `unauthenticated`, the close code says whether that is final.
    {"match": {"type": "error"}, "action": "warn", "message": _SAID},
    {"match": {"type": {"exists": True}}, "action": "ignore"},  # subscribed, heartbeat, pong
    {"action": "malformed"},
]

# Nearly every amount is plain already, and this costs far less than a Decimal.
_is_plain = re.compile(r"(?:0|[1-9][0-9]*)(?:\.[0-9]+)?").fullmatch


class _Tick(msgspec.Struct, kw_only=True, gc=False):
    type: Literal["tick"] = "tick"
    symbol: Annotated[str, msgspec.Meta(min_length=1)]
    price: str
    conf: str | None = None
    computed_at: str | None = None


class _TaggedTick(_Tick, kw_only=True, gc=False):
    type: Literal["tick"]


class _Stream(Session):
    typed: ClassVar[Any] = _Tick

    def convert(self, value: _Tick, frame: Frame) -> Item:
        price, conf = value.price, value.conf
        data = {
            "symbol": value.symbol,
            "price": price if _is_plain(price) else plain_decimal(price),
        }
        if conf is not None:
            data["confidence"] = conf if _is_plain(conf) else plain_decimal(conf)
        return Item(data, "tick", value.symbol, value.computed_at)


class _Socket(_Stream):
    typed = _TaggedTick

    def __init__(self, rules: Rules, intake: Intake, symbols: Sequence[str]) -> None:
        super().__init__(rules, intake)
        self._refusals = 0
        self._symbols = list(dict.fromkeys(symbols))
        self._asked_together: list[str] = []

    def on_ready(self) -> None:
        self._subscribe(self._symbols)

    def change(self, symbols: Sequence[str]) -> None:
        old, self._symbols = self._symbols, list(dict.fromkeys(symbols))
        if dropped := [symbol for symbol in old if symbol not in symbols]:
            self.send({"action": "unsubscribe", "symbols": dropped})
        if self._refusals:  # the error does not say which symbol, so ask for them all again
            self._refusals, old = 0, []
            self.intake.clear_warnings()
        if added := [symbol for symbol in self._symbols if symbol not in old]:
            self._subscribe(added)

    def handle(self, value: Any, frame: Frame) -> None:
        super().handle(value, frame)
        if value["type"] != "error" or value.get("code") != "invalid_symbol":
            return
        # One unknown symbol may have cost the whole request, so ask for each by itself.
        if len(together := self._asked_together) > 1:
            for symbol in together:
                self._subscribe([symbol])
            return
        self._refusals += 1
        if self._refusals >= len(self._symbols):
            raise Fatal(f"{self.last_warning}; none of the symbols is known, so check symbols")

    def _subscribe(self, symbols: list[str]) -> None:
        self._asked_together = symbols
        self.send({"action": "subscribe", "symbols": symbols})


class Goldprice(Provider):
    """Gold and silver spot prices from goldprice.dev."""

    name = "goldprice"

    class Options(Provider.Options):
        transport: Literal["websocket", "sse"] = "websocket"
        """`websocket` needs the Realtime plan, and `sse` needs Pro. Both give the same events."""
        symbols: list[Annotated[str, Field(min_length=1)]] = Field(["XAU-USD-SPOT"], min_length=1)
        """`XAU-USD-SPOT`, `XAG-USD-SPOT` or both."""
        idle_timeout: Interval | None = 60.0
        """Reconnect after this much silence. A heartbeat comes every 15 to 20 seconds."""

    options: Options

    def request(self) -> Request:
        if self.options.transport == "websocket":
            return WebSocketRequest("wss://api.goldprice.dev/v1/stream")
        return SseRequest(
            "https://api.goldprice.dev/v1/prices/stream",
            headers={"Authorization": f"Bearer {self.options.api_key.get_secret_value()}"},
            query={"symbols": ",".join(self.options.symbols)},
            json_lines=True,  # the documented sample has no blank line between ticks
        )

    def rules(self) -> Rules:
        auth = {"action": "auth", "api_key": self.options.api_key}
        login = [{"send": auth, "expect": {"type": "welcome"}}]
        return Rules.of(
            handshake=login if self.options.transport == "websocket" else [],
            frames=_FRAMES,
            fatal={"close_codes": list(_FINAL_CLOSES)},
            resume={"enabled": False},
        )

    def new_session(self, intake: Intake) -> Session:
        if self.options.transport == "websocket":
            return _Socket(self.rules(), intake, self.options.symbols)
        return _Stream(self.rules(), intake)

    def explain_close(self, code: int, reason: str) -> str:
        said = super().explain_close(code, reason)
        return f"{said}; {_FINAL_CLOSES[code]}" if code in _FINAL_CLOSES else said

    async def reconfigure(self, options: Options) -> bool:
        socket = self.session
        if not (isinstance(socket, _Socket) and socket.ready):
            return False
        if self.changed(options) - {"symbols"}:
            return False
        socket.change(options.symbols)
        self.options = options
        return True


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [Goldprice]
