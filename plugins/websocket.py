"""`type: websocket`: any WebSocket feed, described by rules."""

from typing import Self

from pydantic import field_validator, model_validator

from relay import FeedSource, Rules, Source, WebSocketRequest, hookimpl


class WebSocketSource(FeedSource):
    """Any WebSocket feed."""

    name = "websocket"

    class Options(Rules, FeedSource.Options):
        url: str
        """The feed's `ws(s)://` address."""
        subprotocols: list[str] = []
        """Subprotocols to offer, the preferred one first."""

        @field_validator("url")
        @classmethod
        def _check_url(cls, url: str) -> str:
            if url.lower().startswith(("http://", "https://")):
                raise ValueError("write ws:// or wss:// for a WebSocket, or use type: sse")
            return WebSocketRequest(url).url

        @model_validator(mode="after")
        def _fits_websocket(self) -> Self:
            WebSocketRequest(self.url, subprotocols=self.subprotocols)  # checks them
            carried = self.resume.query or self.resume.header
            if self.cursor and not carried:
                raise ValueError(
                    "cursor needs resume, to say how the feed takes it back: "
                    "resume: {query: NAME} or {header: NAME}"
                )
            if carried and not self.cursor:
                raise ValueError('resume needs cursor, to say where it is: cursor: "{seq}"')
            return self

    options: Options

    def request(self) -> WebSocketRequest:
        return WebSocketRequest(self.options.url, subprotocols=self.options.subprotocols)

    def rules(self) -> Rules:
        return self.options


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [WebSocketSource]
