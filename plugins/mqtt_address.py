"""Where MQTT messages go: a broker's URL, and what a topic may be."""

import re
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from relay import keep_secret

LONGEST_TEXT = 65_535
"""The most bytes in a topic, or in any other MQTT string."""

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_MOST_LEVELS = 201  # mosquitto disconnects a client that goes deeper
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef]")


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    secure: bool
    websocket: bool
    path: str
    query: str = field(repr=False)
    username: str | None = field(repr=False)
    password: str | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        try:
            parts = urlsplit(url.strip())
            port = parts.port
        except ValueError:
            raise ValueError(
                "the host or port is not valid; percent-encode any / ? # or [ in a password"
            ) from None
        if parts.password:
            keep_secret(parts.password)
            keep_secret(unquote(parts.password))
        if parts.scheme not in _PORTS or not parts.hostname:
            raise ValueError("expected a URL like mqtt://host:1883; also mqtts://, ws:// or wss://")
        websocket = parts.scheme.startswith("ws")
        if not websocket and (parts.path.strip("/") or parts.query or parts.fragment):
            raise ValueError(f"an {parts.scheme}:// URL ends at the port; set the topic in `topic`")
        return cls(
            host=parts.hostname,
            port=port or _PORTS[parts.scheme],
            secure=parts.scheme in ("mqtts", "wss"),
            websocket=websocket,
            path=parts.path or "/mqtt",
            query=parts.query,
            username=unquote(parts.username) if parts.username else None,
            password=unquote(parts.password) if parts.password else None,
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def check_text(text: str) -> str:
    """Refuse a string that would make a broker disconnect."""
    if not text:
        raise ValueError("cannot be empty")
    for char in text:
        if _CONTROL.match(char) or ord(char) & 0xFFFE == 0xFFFE:
            raise ValueError(f"MQTT does not allow the character U+{ord(char):04X}")
    if len(text.encode()) > LONGEST_TEXT:
        raise ValueError(f"MQTT allows at most {LONGEST_TEXT:,} bytes")
    return text


def check_topic(topic: str) -> str:
    if "+" in topic or "#" in topic:
        raise ValueError("+ and # are wildcards, for subscribing; a message needs one exact topic")
    if topic.count("/") >= _MOST_LEVELS:
        raise ValueError(f"a topic can have at most {_MOST_LEVELS} levels")
    return check_text(topic)
