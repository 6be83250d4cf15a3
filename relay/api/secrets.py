"""One process-wide list of credentials, so that every output can be masked in one way."""

import json
import re
from base64 import b64encode
from contextvars import ContextVar
from urllib.parse import parse_qsl, quote, quote_plus, unquote, urlsplit

MASK = "***"
# A secret this short is masked only where it stands alone, or it would eat ordinary words.
_SHORT = 6
# On a market feed, `tokens` are symbols.
_SENSITIVE_NAME = re.compile(
    r"auth(?!or(?!iz))|token(?!s$)|secret|passw|passphrase|credential|cookie|signature|jwt"
    r"|(?:api|access|app|application|private|subscription)[-_]?key|(?:^|[-_])(?:key|sig|pass)$",
    re.IGNORECASE,
)

_PASSING_KEPT = 1000

# Each secret's spellings. A reload adds to these from another thread, so readers take a copy.
_lasting: dict[str, frozenset[str]] = {}
_passing: dict[str, frozenset[str]] = {}

inside_connection = ContextVar("inside_connection", default=False)
"""A secret that is made per connection, such as a signature, must not pile up for months."""


def is_sensitive(name: str) -> bool:
    """Whether a header, query parameter or field with this name usually holds a credential."""
    return _SENSITIVE_NAME.search(name) is not None


def keep_secret(value: str) -> None:
    """Mask `value` in all of relay's output from now on, also where it appears encoded."""
    value = str(value).strip()
    if not value or value in _lasting:
        return
    if inside_connection.get():
        _passing[value] = _passing.pop(value) if value in _passing else _spell(value)
        if len(_passing) > _PASSING_KEPT:
            del _passing[next(iter(_passing))]
    else:
        _lasting[value] = _spell(value)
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
    secrets = [*_lasting.copy().values(), *_passing.copy().values()]
    found = [spelling for spellings in secrets for spelling in spellings if spelling in text]
    for spelling in sorted(found, key=len, reverse=True):
        if len(spelling) < _SHORT:
            text = re.sub(rf"(?<![^\W_]){re.escape(spelling)}(?![^\W_])", MASK, text)
        else:
            text = text.replace(spelling, MASK)
    return text


def _spell(value: str) -> frozenset[str]:
    raw = value.encode(errors="backslashreplace")
    in_urls = (quote(raw), quote(raw, safe=""), quote_plus(raw))
    in_json = json.dumps(value)[1:-1]
    return frozenset(
        (
            value,
            *in_urls,
            *(re.sub(r"%\w\w", lambda code: code[0].lower(), each) for each in in_urls),
            in_json,
            in_json.replace("/", "\\/"),
            json.dumps(value, ensure_ascii=False)[1:-1],
            repr(value)[1:-1],
            repr(raw)[2:-1],
        )
    )
