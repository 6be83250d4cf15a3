"""What a source asks its transport to open."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self
from urllib.parse import SplitResult, urlsplit

from relay.api.secrets import is_sensitive, keep_secret, keep_url_secrets
from relay.language.exact_json import as_text
from relay.rules.outgoing import keep_field_secrets
from relay.rules.spec import HEADER_NAME

CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def check_url(url: str, schemes: Sequence[str]) -> str:
    """Registers the URL's credentials. Raises `ValueError`, which never quotes the URL."""
    url = str(url).strip()
    keep_url_secrets(url)
    split_url(url, schemes)
    return url


def split_url(url: str, schemes: Sequence[str]) -> SplitResult:
    try:
        parts = urlsplit(url)
        (parts.hostname or "").encode("idna")
        usable = bool(parts.hostname) and parts.port != 0 and not re.search(r"\s", parts.netloc)
    except ValueError:
        raise ValueError(
            "the URL's host or port is not valid; percent-encode any / ? # or @ in a password"
        ) from None
    if parts.scheme not in schemes:
        raise ValueError(f"the URL must start with {' or '.join(f'{s}://' for s in schemes)}")
    if not usable:
        raise ValueError("the URL needs a valid host and port")
    if CONTROL.search(url):
        raise ValueError("the URL holds a line break or control character")
    return parts


def _text(what: str, value: Any) -> str:
    if value is None or isinstance(value, Mapping | list | tuple):
        raise ValueError(f'{what} needs text or a number; put it in quotes, or write "" for none')
    return str(as_text(value))


def check_headers(headers: Mapping[str, Any]) -> dict[str, str]:
    """The values as text, with credentials registered. Raises `ValueError`."""
    checked = {}
    for name, given in headers.items():
        if not HEADER_NAME.fullmatch(name):
            raise ValueError(f"{name!r} is not a header name")
        value = checked[name] = _text(f"the header {name}", given).strip()
        if is_sensitive(name):
            keep_secret(value)
        if name.lower() == "cookie":
            for cookie in re.findall(r"=([^;]{8,})", value):
                keep_secret(cookie)
        if CONTROL.search(value):
            raise ValueError(f"the header {name} holds a line break or control character")
    return checked


def check_query(query: Mapping[str, Any]) -> dict[str, list[str]]:
    """Each parameter's values as text, with credentials registered. Raises `ValueError`."""
    checked = {
        name: [
            _text(f"the query parameter {name}", value)
            for value in (given if isinstance(given, list | tuple) else [given])
        ]
        for name, given in query.items()
    }
    keep_field_secrets(checked)
    return checked


@dataclass(frozen=True, repr=False)
class Request:
    """Checks itself, raising `ValueError`, and masks the credentials that it holds."""

    schemes: ClassVar[tuple[str, str]]
    """Without and with TLS."""

    url: str
    headers: Mapping[str, Any] = field(default_factory=dict)
    query: Mapping[str, Any] = field(default_factory=dict)
    """Merged into the URL's own. A list repeats the key."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "url", check_url(self.url, self.schemes))
        object.__setattr__(self, "headers", check_headers(self.headers))
        object.__setattr__(self, "query", check_query(self.query))

    def adding(
        self, *, headers: Mapping[str, Any] | None = None, query: Mapping[str, Any] | None = None
    ) -> Self:
        """A copy with more headers and query parameters, which replace those of the same name."""
        replaced = {name.lower() for name in headers or ()}
        kept = {name: text for name, text in self.headers.items() if name.lower() not in replaced}
        return replace(
            self, headers={**kept, **(headers or {})}, query={**self.query, **(query or {})}
        )


@dataclass(frozen=True, repr=False)
class SseRequest(Request):
    """A Server-Sent Events stream: `SseRequest(url, headers=…, query=…)`."""

    schemes = ("http", "https")

    method: str = "GET"
    body: Any = None
    """A structure goes as JSON, and a string as it is."""
    json_lines: bool = False
    """Take a line that is one JSON object at once, with or without `data:` or a blank line."""

    def __post_init__(self) -> None:
        super().__post_init__()
        keep_field_secrets(self.body)


@dataclass(frozen=True, repr=False)
class WebSocketRequest(Request):
    """A WebSocket: `WebSocketRequest(url, headers=…, query=…)`."""

    schemes = ("ws", "wss")

    subprotocols: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(HEADER_NAME.fullmatch(name) for name in self.subprotocols):
            raise ValueError("a subprotocol is one word, with no space, comma or slash")
