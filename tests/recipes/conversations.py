"""For each recipe: what its feed says, and what relay must ask, send and emit."""

import gzip
import json
from dataclasses import dataclass, field

from relay import Frame
from relay.testing.feeds import Expect, Wire
from tests.recipes.recipe import KEY, SECRET

ISO = "2026-01-02T03:04:05Z"
MS = 1767323045000
BEARER = {"authorization": f"Bearer {KEY}"}


def event(data, name=None, id=None):
    return Frame((data if isinstance(data, str) else json.dumps(data)).encode(), name, id)


def comment(text):
    return Wire(f":{text}\n\n".encode())


def zipped(value):
    return gzip.compress(json.dumps(value).encode())


@dataclass
class Conversation:
    target: str
    frames: list
    events: list
    """Each as `(type, key, time, data)`."""
    opening: list = field(default_factory=list)
    """The feed's side of the handshake."""
    sent: list = field(default_factory=list)
    headers: dict = field(default_factory=dict)
    cursor: str | None = None


def _edit(id, domain="en.wikipedia.org"):
    return {"type": "edit", "wiki": "enwiki", "meta": {"id": id, "dt": ISO, "domain": domain}}


def _jetstream(kind, **payload):
    return {"$type": "message", "payload": {"$type": f"jetstream#{kind}", **payload}}


_WIKI_ID = '[{"topic":"eqiad.mediawiki.recentchange","partition":0,"timestamp":1}]'
_STATUS = {"id": "103775323572738245", "content": "<p>hi</p>"}
_NOTE = {"id": "hwQ2YpKdmg", "time": 1767323045, "event": "message", "topic": "alerts"}
_PUT = {"path": "/", "data": {"a": 1}}
_PATCH = {"path": "/a", "data": {"b": 2}}
_PYTH = [{"id": id, "price": {"price": "61", "expo": -8, "publish_time": 17}} for id in "ab"]
_LIGHTS = [{"id": id, "type": "light", "on": {"on": True}} for id in "abc"]
_COMMIT = {"did": "did:plc:a", "time_us": MS * 1000, "kind": "commit", "commit": {"rkey": "r"}}
_TICKER = {"type": "ticker", "product_id": "BTC-USD", "sequence": 7, "time": ISO}
_MATCH = {**_TICKER, "type": "match"}
_KRAKEN_ACK = {"method": "subscribe", "result": {"channel": "ticker"}, "success": True}
_OKX_ARG = {"channel": "trades", "instId": "BTC-USDT"}
_OKX_TRADE = {"instId": "BTC-USDT", "tradeId": "7", "px": "30218.8", "ts": str(MS)}
_HTX_TRADE = {"id": 100182534526255757567432481, "ts": MS, "direction": "buy"}
_HTX_TOPIC = "market.btcusdt.trade.detail"
_ALPACA = [{"T": "t", "S": symbol, "p": 126, "t": ISO} for symbol in ("AAPL", "NVDA")]
_FINNHUB = [{"p": 7, "s": "AAPL", "t": MS, "v": 1}] * 2
_POLYGON = {"ev": "T", "sym": "AAPL", "p": 114, "s": 100, "t": MS, "q": 1}
_STATE = {"entity_id": "light.desk", "new_state": {"state": "on"}}
_SHIP = {"MessageType": "PositionReport", "MetaData": {"MMSI": 244}, "Message": {}}

CONVERSATIONS = {
    "wikimedia": Conversation(
        "/v2/stream/recentchange",
        headers={"user-agent": "feed-relay (no contact given)"},
        frames=[
            comment("ok"),
            *(event(_edit(id), "message", _WIKI_ID) for id in "aba"),
            event(_edit("c", "canary"), "message", _WIKI_ID),
        ],
        events=[("edit", "enwiki", ISO, _edit(id)) for id in "ab"],
        cursor=_WIKI_ID,
    ),
    "mastodon-sse": Conversation(
        "/api/v1/streaming/user",
        headers=BEARER,
        frames=[
            comment("thump"),
            event(_STATUS, "update"),
            event(_STATUS["id"], "delete"),
            event("undefined", "filters_changed"),
        ],
        events=[
            ("update", _STATUS["id"], None, _STATUS),
            ("delete", _STATUS["id"], None, {"id": _STATUS["id"]}),
            ("filters_changed", None, None, {}),
        ],
    ),
    "mastodon-websocket": Conversation(
        "/api/v1/streaming",
        headers=BEARER,
        opening=[Expect()],
        sent=[{"type": "subscribe", "stream": "hashtag:local", "tag": "gold"}],
        frames=[
            {"stream": ["hashtag:local"], "event": "update", "payload": json.dumps(_STATUS)},
            {"stream": ["hashtag:local"], "event": "delete", "payload": _STATUS["id"]},
            {"stream": ["user"], "event": "filters_changed"},
        ],
        events=[
            ("update", _STATUS["id"], None, _STATUS),
            ("delete", _STATUS["id"], None, {"id": _STATUS["id"]}),
            ("filters_changed", None, None, {}),
        ],
    ),
    "ntfy": Conversation(
        "/alerts,backups/sse",
        frames=[
            event({"id": "opening", "event": "open"}, "open"),
            _NOTE,
            _NOTE,
            event({"id": "later", "event": "keepalive"}, "keepalive"),
        ],
        events=[("message", "alerts", _NOTE["time"], _NOTE)],
        cursor=_NOTE["id"],
    ),
    "mercure": Conversation(
        "/.well-known/mercure?match=https://example.com/books/1&match=https://example.com/books/2",
        headers=BEARER,
        frames=[event({"sold": 1}, id="urn:1"), comment(""), event("any text", id="urn:2")],
        events=[("message", None, None, {"sold": 1}), ("message", None, None, "any text")],
        cursor="urn:2",
    ),
    "firebase": Conversation(
        f"/messages.json?auth={KEY}",
        headers={"accept": "text/event-stream"},
        frames=[event(_PUT, "put"), event("null", "keep-alive"), event(_PATCH, "patch")],
        events=[("put", "/", None, _PUT), ("patch", "/a", None, _PATCH)],
    ),
    "pyth": Conversation(
        "/v2/updates/price/stream?ids[]=e62df6c8",
        headers=BEARER,
        frames=[{"binary": {"encoding": "hex", "data": []}, "parsed": _PYTH}],
        events=[("price", update["id"], 17, update) for update in _PYTH],
    ),
    "hue": Conversation(
        "/eventstream/clip/v2",
        headers={"hue-application-key": KEY},
        frames=[
            [
                {"id": "1", "creationtime": ISO, "type": "update", "data": _LIGHTS[:2]},
                {"id": "2", "creationtime": ISO, "type": "add", "data": _LIGHTS[2:]},
            ]
        ],
        events=[
            (type, light["id"], ISO, light)
            for type, light in zip(("update", "update", "add"), _LIGHTS, strict=True)
        ],
    ),
    "bluesky-v1": Conversation(
        "/subscribe?wantedCollections=app.bsky.feed.post",
        frames=[_COMMIT, _COMMIT],
        events=[("commit", "did:plc:a", MS * 1000, _COMMIT)],
        cursor=str(MS * 1000),
    ),
    "bluesky-v2": Conversation(
        "/xrpc/network.bsky.jetstream.subscribeEvents?kinds=commit&collections=app.bsky.feed.post",
        headers={"sec-websocket-protocol": "xrpc.v1.json"},
        frames=[_jetstream("commit", seq=9), _jetstream("commit", seq=9), _jetstream("info")],
        events=[("jetstream#commit", None, None, {"$type": "jetstream#commit", "seq": 9})],
        cursor="9",
    ),
    "coinbase": Conversation(
        "/",
        opening=[Expect(), {"type": "subscriptions", "channels": []}],
        sent=[
            {
                "type": "subscribe",
                "product_ids": ["BTC-USD"],
                "channels": ["ticker", "matches", "heartbeat"],
            }
        ],
        frames=[{"type": "heartbeat"}, _TICKER, _MATCH, _TICKER, {"type": "brand_new"}],
        events=[("ticker", "BTC-USD", ISO, _TICKER), ("match", "BTC-USD", ISO, _MATCH)],
    ),
    "kraken": Conversation(
        "/v2",
        opening=[{"channel": "status", "type": "update", "data": [{}]}, Expect(), _KRAKEN_ACK],
        sent=[
            {
                "method": "subscribe",
                "params": {"channel": "ticker", "symbol": ["BTC/USD", "ETH/USD"]},
            }
        ],
        frames=[
            _KRAKEN_ACK,
            {"channel": "ticker", "type": "snapshot", "data": [{"symbol": "BTC/USD"}]},
            {"channel": "heartbeat"},
            {"method": "pong"},
        ],
        events=[("ticker", "BTC/USD", None, {"symbol": "BTC/USD"})],
    ),
    "binance": Conversation(
        "/stream",
        opening=[Expect(), {"result": None, "id": 1}],
        sent=[{"method": "SUBSCRIBE", "params": ["btcusdt@trade", "ethusdt@trade"], "id": 1}],
        frames=[{"stream": "btcusdt@trade", "data": {"p": "0.001"}}],
        events=[("trade", "btcusdt@trade", None, {"p": "0.001"})],
    ),
    "okx": Conversation(
        "/ws/v5/public",
        opening=[Expect(), {"event": "subscribe", "arg": _OKX_ARG}],
        sent=[{"op": "subscribe", "args": [_OKX_ARG, {**_OKX_ARG, "channel": "tickers"}]}],
        frames=[
            {"event": "subscribe", "arg": _OKX_ARG},
            "pong",
            {"arg": _OKX_ARG, "data": [_OKX_TRADE]},
        ],
        events=[("trades", "BTC-USDT", str(MS), _OKX_TRADE)],
    ),
    "bybit": Conversation(
        "/v5/public/spot",
        opening=[Expect(), {"success": True, "op": "subscribe"}],
        sent=[{"op": "subscribe", "args": ["publicTrade.BTCUSDT"]}],
        frames=[
            {"success": True, "op": "ping", "ret_msg": "pong"},
            {"op": "pong"},
            {"topic": "publicTrade.BTCUSDT", "type": "snapshot", "ts": MS, "data": [{"p": "1"}]},
        ],
        events=[("trade", "publicTrade.BTCUSDT", MS, {"p": "1"})],
    ),
    "htx": Conversation(
        "/ws",
        opening=[
            Expect(),
            zipped({"ping": MS}),
            Expect(),
            zipped({"id": 1, "status": "ok", "subbed": _HTX_TOPIC}),
            Expect(),
            zipped({"id": 2, "status": "ok", "subbed": "market.ethusdt.trade.detail"}),
        ],
        sent=[
            {"sub": _HTX_TOPIC, "id": 1},
            {"pong": MS},
            {"sub": "market.ethusdt.trade.detail", "id": 2},
        ],
        frames=[zipped({"ch": _HTX_TOPIC, "ts": MS, "tick": {"data": [_HTX_TRADE]}})],
        events=[("trade", _HTX_TOPIC, MS, _HTX_TRADE)],
    ),
    "alpaca": Conversation(
        "/v2/iex",
        opening=[
            [{"T": "success", "msg": "connected"}],
            Expect(),
            [{"T": "success", "msg": "authenticated"}],
            Expect(),
            [{"T": "subscription", "trades": ["AAPL", "NVDA"]}],
        ],
        sent=[
            {"action": "auth", "key": KEY, "secret": SECRET},
            {"action": "subscribe", "trades": ["AAPL", "NVDA"]},
        ],
        frames=[_ALPACA],
        events=[("trade", trade["S"], ISO, trade) for trade in _ALPACA],
    ),
    "finnhub": Conversation(
        f"/?token={KEY}",
        opening=[Expect(), Expect()],
        sent=[{"type": "subscribe", "symbol": name} for name in ("AAPL", "BINANCE:BTCUSDT")],
        frames=[{"type": "ping"}, {"type": "trade", "data": _FINNHUB}],
        events=[("trade", "AAPL", MS, trade) for trade in _FINNHUB],
    ),
    "polygon": Conversation(
        "/stocks",
        opening=[
            [{"ev": "status", "status": "connected"}],
            Expect(),
            [{"ev": "status", "status": "auth_success"}],
            Expect(),
            [{"ev": "status", "status": "success"}],
        ],
        sent=[
            {"action": "auth", "params": KEY},
            {"action": "subscribe", "params": "T.AAPL,T.NVDA"},
        ],
        frames=[[{"ev": "status", "status": "success"}, _POLYGON]],
        events=[("trade", "AAPL", MS, _POLYGON)],
    ),
    "home-assistant": Conversation(
        "/api/websocket",
        opening=[
            {"type": "auth_required"},
            Expect(),
            {"type": "auth_ok"},
            Expect(),
            {"id": 1, "type": "result", "success": True},
        ],
        sent=[
            {"type": "auth", "access_token": KEY},
            {"id": 1, "type": "subscribe_events", "event_type": "state_changed"},
        ],
        frames=[
            {"id": 2, "type": "pong"},
            {
                "id": 1,
                "type": "event",
                "event": {"event_type": "state_changed", "data": _STATE, "time_fired": ISO},
            },
        ],
        events=[("state_changed", "light.desk", ISO, _STATE)],
    ),
    "aisstream": Conversation(
        "/v0/stream",
        opening=[Expect()],
        sent=[{"APIKey": KEY, "BoundingBoxes": [[[51, 1], [52.5, 4.5]]]}],
        # Whether its frames are text or binary is not documented.
        frames=[{"MessageType": "SubscriptionConfirmation"}, _SHIP, json.dumps(_SHIP).encode()],
        events=[("PositionReport", "244", None, _SHIP)] * 2,
    ),
    "pusher": Conversation(
        f"/app/{KEY}?protocol=7&client=feed-relay&version=1",
        opening=[{"event": "pusher:connection_established", "data": "{}"}, Expect()],
        sent=[
            {"event": "pusher:subscribe", "data": {"channel": "orders"}},
            {"event": "pusher:pong", "data": {}},
        ],
        frames=[
            {"event": "pusher_internal:subscription_succeeded", "channel": "orders", "data": "{}"},
            {"event": "pusher:ping", "data": "{}"},
            Expect(),
            {"event": "placed", "channel": "orders", "data": '{"n":1}'},
            {"event": "noted", "channel": "orders", "data": "any text"},
        ],
        events=[("placed", "orders", None, {"n": 1}), ("noted", "orders", None, "any text")],
    ),
}
