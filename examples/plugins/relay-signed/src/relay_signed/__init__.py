"""`type: signed`: a WebSocket feed whose login is an HMAC that is good only once."""

import hmac
import secrets
import time

from pydantic import Field, field_validator

from relay import FeedSource, Rules, Secret, Source, WebSocketRequest, hookimpl


class SignedSource(FeedSource):
    """Trades from a feed that wants a signed login."""

    name = "signed"

    class Options(FeedSource.Options):
        url: str
        """The feed's `ws(s)://` address."""
        account: str = Field(pattern=r"^[\w.@-]+$")
        """Whose secret it is."""
        secret: Secret
        """Signs each login, and is never sent."""

        @field_validator("url")
        @classmethod
        def _check_url(cls, url: str) -> str:
            return WebSocketRequest(url).url

    options: Options

    def request(self) -> WebSocketRequest:
        return WebSocketRequest(self.options.url)

    def rules(self) -> Rules:
        # relay calls this for each connection, so every login is fresh.
        return Rules.of(
            handshake=[{"send": self._login(), "expect": {"type": "welcome"}}],
            frames=[
                {"match": {"type": "denied"}, "action": "fatal", "message": "denied: {reason}"},
                {
                    "match": {"type": "trade"},
                    "type": "trade",
                    "key": "{symbol}",
                    "data": {"price": "{price}"},
                },
                {"action": "ignore"},
            ],
            dedupe="{number}",
            cursor="{number}",
            resume={"query": "after"},
        )

    def _login(self) -> dict[str, object]:
        account, now, nonce = self.options.account, int(time.time()), secrets.token_hex(8)
        key = self.options.secret.get_secret_value().encode()
        signature = hmac.new(key, f"{account}:{now}:{nonce}".encode(), "sha256").hexdigest()
        return {"account": account, "time": now, "nonce": nonce, "signature": signature}


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [SignedSource]
