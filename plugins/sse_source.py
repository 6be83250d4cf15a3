"""`type: sse`: any Server-Sent Events feed, described by rules."""

from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from relay import FeedSource, Rules, Source, SseRequest, hookimpl


class SseSource(FeedSource):
    """Any Server-Sent Events feed."""

    name = "sse"

    class Options(Rules, FeedSource.Options):
        url: str
        """The stream's `http(s)://` address."""
        method: Literal["GET", "POST", "PUT", "PATCH"] | None = None
        """By default `GET`, or `POST` when there is a `body`."""
        body: Any = None
        """The request's body: a structure goes as JSON, and a string as it is."""

        @field_validator("url")
        @classmethod
        def _check_url(cls, url: str) -> str:
            if url.lower().startswith(("ws://", "wss://")):
                raise ValueError("a ws:// or wss:// URL needs type: websocket")
            return SseRequest(url).url

        @field_validator("method", mode="before")
        @classmethod
        def _in_any_case(cls, method: Any) -> Any:
            return method.upper() if isinstance(method, str) else method

        @model_validator(mode="after")
        def _fits_sse(self) -> Self:
            SseRequest(self.url, body=self.body)  # masks the body's credentials
            codes = (self.fatal, self.transient, self.reset_cursor)
            for what, used in {
                "send in a handshake": any(step.send for step in self.handshake),
                "action: reply": any(rule.send for rule in self.frames),
                "keepalive": self.keepalive,
                "decompress": self.decompress,
                "close_codes": any(group.close_codes for group in codes),
            }.items():
                if used:
                    raise ValueError(f"{what} needs type: websocket; SSE is one-way text")
            return self

    options: Options

    def request(self) -> SseRequest:
        options = self.options
        method = options.method or ("GET" if options.body is None else "POST")
        return SseRequest(options.url, method=method, body=options.body)

    def rules(self) -> Rules:
        return self.options


@hookimpl
def relay_sources() -> list[type[Source]]:
    return [SseSource]
