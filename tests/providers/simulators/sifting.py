from contextlib import suppress

from tests.providers.simulators.server import Simulator

PRODUCTS = ("cex", "dex", "fx", "us", "tvl")
T = 1778019852426


def error(code, **more):
    return {"f": "error", "code": code, "message": f"the server's words on {code}", **more}


def frame_of(product, symbol, value, t=T):
    chain, _, pair = symbol.rpartition(":")
    if product == "tvl":
        return {"f": "tvl", "chain": chain, "s": pair, "usd": value, "r0": 1, "r1": 2, "t": t}
    on_chain = {"chain": chain} if chain else {}
    return {"f": "tick", "class": product, "s": pair, "p": value, "t": t, **on_chain}


class Sifting(Simulator):
    key = "sft_0123456789"
    cap = 1
    max_subs = 5
    products = PRODUCTS
    auth_window = 5
    idle_timeout = 90
    """Only client frames reset it."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.snapshots = {}

    def routes(self):
        return {"/ws/v1": self._websocket}

    def tick(self, product, symbol, value, t=T):
        self.snapshots[product, symbol] = frame = frame_of(product, symbol, value, t)
        self.publish((product, symbol), frame)

    async def _websocket(self, request):
        async with self.socket(request) as link:
            with suppress(EOFError):
                if "key" in request.query:
                    self._authenticate(link, request.query["key"])
                while True:
                    self._obey(link, await self._next(link))
        return link.response

    async def _next(self, link):
        try:
            return await self.receive(
                link, self.idle_timeout if link.holds_slot else self.auth_window
            )
        except TimeoutError:
            if not link.holds_slot:
                link.send(error("auth_timeout"))
            return await self.hang_up(link, 1000, "idle timeout" if link.holds_slot else "")

    def _authenticate(self, link, key):
        if key != self.key:
            link.send(error("auth_failed"))
        elif self.is_full():
            link.send(error("max_connections", limit=self.cap))
        else:
            link.holds_slot = True
            limits = {"max_conn": self.cap, "max_subs": self.max_subs, "active_conn": 1}
            link.send({"f": "ack", "op": "auth", "tier": "free", **limits})

    def _obey(self, link, frame):
        match frame:
            case {"op": "auth", "key": key} if not link.holds_slot:
                self._authenticate(link, key)
            case {"op": "ping"}:
                link.send({"f": "pong"})
            case {"op": "subscribe" | "unsubscribe" as op, "product": product, "symbols": [*names]}:
                self._change(link, op, product, names)
            case _:
                link.send(error("bad_op"))

    def _change(self, link, op, product, symbols):
        channels = [(product, symbol) for symbol in symbols]
        after = link.channels.union(channels) if op == "subscribe" else link.channels - {*channels}
        if not link.holds_slot:
            link.send(error("auth_required"))
        elif product not in self.products:
            link.send(error("unknown_product"))
        elif len(after) > self.max_subs:
            link.send(error("max_subscriptions", limit=self.max_subs))
        else:
            for channel in channels:
                if op == "subscribe" and channel in self.snapshots:
                    link.send(self.snapshots[channel])
            link.send({"f": "ack", "op": op, "product": product, "symbols": symbols})
            link.channels = after
