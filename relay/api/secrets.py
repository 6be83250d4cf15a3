"""One process-wide list of credentials, so that every output can be masked in one way."""

import json
import re
from base64 import b64encode
from urllib.parse import parse_qsl, quote, quote_plus, unquote, urlsplit

MASK = "***"
# A secret this short is masked only where it stands alone, or it would eat ordinary words.
_SHORT = 6
_SENSITIVE_NAME = re.compile(
    r"auth(?!or(?!iz))|token|secret|passw|passphrase|credential|cookie|signature|jwt"
    r"|(?:api|access|app|application|private|subscription)[-_]?key|(?:^|[-_])(?:key|sig|pass)$",
    re.IGNORECASE,
)

_spellings: set[str] = set()
_pattern: re.Pattern[str] | None = None


def is_sensitive(name: str) -> bool:
    """Whether a header, query parameter or field with this name usually holds a credential."""
    return _SENSITIVE_NAME.search(name) is not None


def keep_secret(value: str) -> None:
    """Mask `value` in all of relay's output from now on, also where it appears encoded."""
    global _pattern
    value = str(value).strip()
    if not value or value in _spellings:
        return
    _spellings.update(
        (
            value,
            quote(value),
            quote(value, safe=""),
            quote_plus(value),
            json.dumps(value)[1:-1],
            json.dumps(value)[1:-1].replace("/", "\\/"),
            repr(value)[1:-1],
            repr(value.encode())[2:-1],
        )
    )
    _pattern = None
    scheme, _, credentials = value.partition(" ")
    if scheme.lower() in ("bearer", "basic", "token"):
        keep_secret(credentials)


def keep_url_secrets(url: str) -> None:
    """Mask the password or token in a URL's user part, and its sensitive query values."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return
    if credential := parts.password or parts.username:
        keep_secret(credential)
        keep_secret(unquote(credential))
        login = unquote(f"{parts.username}:{parts.password or ''}")
        keep_secret(b64encode(login.encode()).decode())
    for name, value in parse_qsl(parts.query):
        if is_sensitive(name):
            keep_secret(value)


def mask(text: str) -> str:
    """`text` with every known credential replaced. Mask before shortening, never after."""
    global _pattern
    if not _spellings:
        return text
    if _pattern is None:
        longest_first = sorted(_spellings, key=len, reverse=True)
        _pattern = re.compile("|".join(map(_expression, longest_first)))
    return _pattern.sub(MASK, text)


def _expression(spelling: str) -> str:
    literal = re.sub(r"%[0-9A-F]{2}", r"(?i:\g<0>)", re.escape(spelling))
    return rf"(?<![^\W_]){literal}(?![^\W_])" if len(spelling) < _SHORT else literal
