"""The options of every network source, and of every provider."""

from typing import Any
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from relay.api.options import Secret, Tls
from relay.api.source import Source
from relay.api.units import Interval
from relay.transports.request import CONTROL, check_headers, check_query, check_url


class NetworkOptions(Source.Options):
    headers: dict[str, Any] = {}
    """Request headers."""
    query: dict[str, Any] = {}
    """Query parameters, merged into the URL's own. A list repeats the key."""
    tls: Tls = Field(default_factory=Tls)
    """Which servers to trust, and a client certificate."""
    proxy: str | None = None
    """An `http(s)://` proxy. By default `$HTTPS_PROXY` and its kin, except for loopback."""
    connect_timeout: Interval = 30.0
    """How long to wait for the server's response headers."""
    trusted_hosts: list[str] = []
    """Hosts, like `*.example.com`, that count as the feed's own when it redirects to them."""

    _check_headers = field_validator("headers")(check_headers)
    _check_query = field_validator("query")(check_query)

    @field_validator("proxy")
    @classmethod
    def _check_proxy(cls, url: str | None) -> str | None:
        return check_url(url, ("http", "https")) if url else None


class ProviderOptions(NetworkOptions):
    api_key: Secret
    """The key that the provider gave you."""
    base_url: str | None = None
    """An `http(s)://host[:port]` that replaces the provider's scheme and host."""

    @field_validator("api_key", mode="before")
    @classmethod
    def _check_key(cls, key: Any) -> Any:
        if type(key) is int:
            return str(key)
        if not isinstance(key, str):
            return key
        if not key.strip():
            raise ValueError("the key is empty")
        if CONTROL.search(key.strip()):
            raise ValueError("the key holds a line break or control character")
        return key.strip()

    @field_validator("base_url")
    @classmethod
    def _check_base_url(cls, url: str | None) -> str | None:
        if not url:
            return None
        parts = urlsplit(check_url(url, ("http", "https", "ws", "wss")))
        if parts.path.strip("/") or parts.query:
            raise ValueError("base_url replaces only the scheme and host, so leave out the path")
        return f"{parts.scheme}://{parts.netloc}"
