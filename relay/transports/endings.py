"""A refusal or a close, in words, with the server's own message."""

import re
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from relay.api.explain import excerpt
from relay.language.exact_json import as_text, decode_json
from relay.transports.sse_parser import SseParser

_CLOSE_MEANINGS = {
    1000: "normal closure",
    1001: "going away",
    1002: "protocol error",
    1003: "unsupported data",
    1005: "no reason given",
    1008: "policy violation",
    1009: "message too big",
    1011: "server error",
    1012: "service restart",
    1013: "try again later",
}


def describe_status(status: int, body: bytes) -> str:
    text = f"HTTP {status}"
    with suppress(ValueError):
        text += f" {HTTPStatus(status).phrase}"
    said = excerpt(_message_in(body), 300)
    return f"{text}: {said}" if said else text


def describe_close(code: int, reason: str) -> str:
    if code == 1006:
        return "the connection was lost" + (f": {reason}" if reason else "")
    reason = excerpt(reason) or _CLOSE_MEANINGS.get(code, "")
    return f"the server closed with code {code}" + (f": {reason}" if reason else "")


def _message_in(body: bytes) -> str:
    """The gist of an error body: JSON, an SSE event that holds JSON, a page or plain text."""
    if events := SseParser(len(body), lambda start: None).feed(body + b"\n\n"):
        body = next((event for event in events if event.event == "error"), events[0]).data
    text = body.decode(errors="replace").strip()
    with suppress(ValueError):
        return _message_of(decode_json(text)) or text
    title = re.search(r"<title>([^<]*)</title>", text, re.IGNORECASE)
    return title[1].strip() if title else text


def _message_of(value: Any) -> str | None:
    if not isinstance(value, dict):
        return value if isinstance(value, str) else None
    for name in ("message", "msg", "detail", "error_description", "error"):
        if message := _message_of(value.get(name)):
            code = value.get("code", value.get("error"))
            named = isinstance(code, str | int) and code != value[name]
            return f"{message} ({as_text(code)})" if named else message
    return None
