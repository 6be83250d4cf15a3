"""How an inserted value stays text in each place that it can land.

Each function takes the value's text and the template's own text before it.
"""

import re
from collections.abc import Callable
from urllib.parse import quote

Escape = Callable[[str, str], str]

_CONTROL = r"\x00-\x1f\x7f-\x9f"
# Brokers disconnect a client for a Unicode noncharacter.
_NONCHARACTER = r"\ufdd0-\ufdef" + "".join(
    chr(plane * 0x10000 + last) for plane in range(17) for last in (0xFFFE, 0xFFFF)
)


def _level(reserved: str) -> Escape:
    unsafe = re.compile(rf"[{reserved}\s{_CONTROL}{_NONCHARACTER}]")

    def escape(text: str, before: str) -> str:
        if not before and text.startswith("$"):  # $SYS, $JS and their kin are the broker's own
            text = "_" + text[1:]
        return unsafe.sub("_", text) or "_"

    return escape


in_topic = _level("/+#")
in_subject = _level(".*>")

_LINE_BREAKING = re.compile(rf"[{_CONTROL}\u2028\u2029]")


def in_header(text: str, before: str) -> str:
    return _LINE_BREAKING.sub("_", text)


def in_url(text: str, before: str) -> str:
    if text in (".", "..") and "?" not in before:  # servers resolve these even when encoded
        return "_"
    return quote(text, safe="")


def unchanged(text: str, before: str) -> str:
    return text


def printable(text: str) -> str:
    """Text that cannot move a terminal's cursor, forge a log line or reorder what is shown."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
