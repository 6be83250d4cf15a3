"""`type: sifting`: crypto, forex, equity and pool prices from sifting.io, over WebSocket."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, field_validator

from relay import (
    Fatal,
    Frame,
    Intake,
    Interval,
    Item,
    Provider,
    Retry,
    Rules,
    Session,
    Source,
    WebSocketRequest,
    encode_json,
    hookimpl,
    plain_decimal,
)

Product = Literal["cex", "dex", "fx", "us", "tvl"]
Subscriptions = Mapping[Product, Sequence[str]]

_AMOUNTS = {
    "tick": {"p": "price", "P": "size", "b": "bid", "B": "bid_size", "a": "ask", "A": "ask_size"},
    "tvl": {"usd": "usd", "r0": "reserve0", "r1": "reserve1"},
}
_OTHER_FIELDS: dict[str, list[tuple[str, str, type]]] = {
    "tick": [("class", "class", str), ("chain", "chain", str)],
    "tvl": [("chain", "chain", str), ("n", "pools", int)],
}
_RECONNECTING = ("internal", "auth_timeout", "auth_required", "max_connections")


def _item_of(kind: str, sent: dict[str, Any]) -> Item:
    symbol = sent["s"]
    if not symbol or not isinstance(symbol, str):
        raise ValueError("s is not a symbol")
    data: dict[str, Any] = {"symbol": symbol}
    for short, name in _AMOUNTS[kind].items():
        if (amount := sent.get(short)) is not None:
            data[name] = plain_decimal(amount)
    for short, name, expected in _OTHER_FIELDS[kind]:
        if (value := sent.get(short)) is not None:
            if type(value) is not expected:
                raise ValueError(f"{short} has the wrong type")
            data[name] = value
    chain = data.get("chain")
    key = f"{chain}:{symbol.removeprefix(f'{chain}:')}" if chain else symbol
    return Item(data, kind, key, sent.get("t"))


class _Op(NamedTuple):
    op: str
    product: str
    symbols: list[str]


class _Socket(Session):
    def __init__(self, rules: Rules, intake: Intake, subscriptions: Subscriptions) -> None:
        super().__init__(rules, intake)
        self._refused: dict[str, list[str]] = {}
        self._subscriptions = subscriptions
        # The server answers ops in order, and an error does not say which one it is about.
        self._unanswered: list[_Op] = []

    def on_ready(self) -> None:
        self._ask("subscribe", self._subscriptions, but={})

    def change(self, subscriptions: Subscriptions) -> None:
        old, self._subscriptions = self._subscriptions, subscriptions
        self._ask("unsubscribe", old, but=subscriptions)  # first, to make room under the cap
        flowing = {
            product: [name for name in symbols if name not in self._refused.get(product, ())]
            for product, symbols in old.items()
        }
        self._refused = {}
        self.intake.clear_warnings()
        self._ask("subscribe", subscriptions, but=flowing)

    def handle(self, value: Any, frame: Frame) -> None:
        match value:
            case {"f": "tick" | "tvl" as kind}:
                self._relay(_item_of(kind, value))
            case {"f": "ack", "op": op}:
                self._acknowledged(op, value.get("product"))
            case {"f": "error"}:
                self._failed(value)
            case {"f": _}:
                pass  # pong
            case _:
                raise ValueError("the frame is not a JSON object with an f")

    def _ask(self, op: str, subscriptions: Subscriptions, but: Subscriptions) -> None:
        for product, all_symbols in subscriptions.items():
            skipped = set(but.get(product, ()))
            if symbols := [name for name in dict.fromkeys(all_symbols) if name not in skipped]:
                self._unanswered.append(_Op(op, product, symbols))
                self.send({"op": op, "product": product, "symbols": symbols})

    def _acknowledged(self, op: str, product: str | None) -> None:
        for asked in self._unanswered:
            if asked.op == op and product in (None, asked.product):
                self._unanswered.remove(asked)
                return

    def _failed(self, error: dict[str, Any]) -> None:
        code = error.get("code")
        said = f"{code}: {error.get('message', 'no message')}"
        if "limit" in error:
            said += f" (the limit is {error['limit']})"
        if code == "auth_failed":
            raise Fatal(said)
        if code in _RECONNECTING:
            raise Retry(said)
        if self._unanswered:
            op, product, symbols = self._unanswered.pop(0)
            said += f"; could not {op} {product} {', '.join(symbols)}"
            if op == "subscribe":
                self._refused.setdefault(product, []).extend(symbols)
        self.warn(said)

    def _relay(self, item: Item) -> None:
        product = "tvl" if item.type == "tvl" else item.data.get("class")
        channel = f"{product} {item.key}"  # a pair's swaps and its TVL share one key
        content = encode_json([item.time, item.data]).decode()
        if self._is_snapshot(product, str(item.key)) and self.intake.memory.get(channel) == content:
            self.intake.duplicate()
        else:
            self.intake.memory[channel] = content
            self.emit(item)

    def _is_snapshot(self, product: str | None, key: str) -> bool:
        """A snapshot looks like a live frame, but comes before its own subscription's ack."""
        return any(
            asked.op == "subscribe"
            and product in (None, asked.product)
            and key.casefold() in map(str.casefold, asked.symbols)
            for asked in self._unanswered
        )


class Sifting(Provider):
    """Crypto, forex, equity and pool prices from sifting.io."""

    name = "sifting"

    class Options(Provider.Options):
        subscriptions: dict[Product, list[Annotated[str, Field(min_length=1)]]]
        """The symbols of each product. Those of `dex` and `tvl` look like `eth:WETH-USDC`."""
        auth: Literal["frame", "query"] = "frame"
        """Send the key in the first frame, or in the URL."""
        ping_every: Interval = Field(30.0, le=60)
        """How often to ping, at most 60s. The server drops a client that sends nothing."""
        idle_timeout: Interval | None = 90.0
        """Reconnect after this much silence. Each ping is answered."""

        @field_validator("subscriptions", mode="before")
        @classmethod
        def _one_symbol_serves_for_a_list(cls, given: Any) -> Any:
            if not isinstance(given, Mapping):
                return given
            return {
                product: [names] if isinstance(names, str) else names
                for product, names in given.items()
            }

        @field_validator("subscriptions")
        @classmethod
        def _symbols_fit_their_product(cls, subscriptions: Subscriptions) -> Subscriptions:
            if not any(subscriptions.values()):
                raise ValueError("name at least one symbol, as in {fx: [EURUSD]}")
            for symbol in (*subscriptions.get("dex", ()), *subscriptions.get("tvl", ())):
                if ":" not in symbol:
                    raise ValueError(f"{symbol} needs its chain in front, as in eth:{symbol}")
            return subscriptions

    options: Options

    def request(self) -> WebSocketRequest:
        key = self.options.api_key.get_secret_value()
        query = {"key": key} if self.options.auth == "query" else {}
        return WebSocketRequest("wss://stream.sifting.io/ws/v1", query=query)

    def rules(self) -> Rules:
        options = self.options
        auth = {"op": "auth", "key": options.api_key} if options.auth == "frame" else None
        return Rules.of(
            handshake=[{"send": auth, "expect": {"f": "ack", "op": "auth"}}],
            # Even under traffic, since only the client's frames reset the server's idle timer.
            keepalive={"every": options.ping_every, "send": {"op": "ping"}},
        )

    def new_session(self, intake: Intake) -> Session:
        return _Socket(self.rules(), intake, self.options.subscriptions)

    async def reconfigure(self, options: Options) -> bool:
        socket = self.session
        if not (isinstance(socket, _Socket) and socket.ready):
            return False
        if self.changed(options) - {"subscriptions"}:
            return False
        socket.change(options.subscriptions)
        self.options = options
        return True


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [Sifting]
