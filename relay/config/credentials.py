"""Which of a config's values to mask.

A value from outside the file is masked unless it is plainly harmless, since stars in place of a
port or a symbol would make messages useless. A value typed in the file is masked only when its key
says that it is a credential. Options of type `Secret` are masked whatever is decided here.
"""

import re
from urllib.parse import unquote, urlsplit

from relay.api.secrets import is_sensitive, keep_secret, keep_url_secrets
from relay.config.errors import KeyPath

_URL = re.compile(r"[a-z][a-z0-9+.-]*://\S+", re.IGNORECASE)
_FILE_KEYS = re.compile(r"state_dir|plugin_dirs|path|credentials|.*_(file|dir)")
_FILE_NAME = re.compile(r"[\w ./~@:-]{1,255}")
_HARMLESS_NAME = re.compile(
    r"(?:^|_)(?:type|from|format|level|when_\w+|start|transport|method|listen|host(?:name)?|port"
    r"|node|bucket|stream|topic|subject|channel|client_id|user(?:name)?|origins|exchange|symbols?"
    r"|tickers?|pairs?|tokens|metrics|subscriptions|where|match)$",
    re.IGNORECASE,
)
_HARMLESS_VALUE = re.compile(
    r".{0,5}"
    r"|[0-9]{1,5}(?:\.[0-9]+)? ?[A-Za-z]{0,3}"  # a port, a duration or a size
    r"|[A-Z]{1,8}(?:[-_/:][A-Z]{2,5}){0,2}"  # a symbol
    r"|(?:localhost|(?:[a-z0-9-]+\.)+[a-z]{2,8}|[0-9]{1,3}(?:\.[0-9]{1,3}){3})(?::[0-9]+)?"
)
_TOKEN_LIKE = re.compile(r"(?=.*[0-9])(?=.*[A-Za-z]).{8,}|.{16,}")
_SENT_AS_IS = {"send", "query", "headers"}


def keep_inserted(value: str, path: KeyPath, *, variable: str | None) -> None:
    """Mask what `${…}` inserted, from the environment `variable` or else from a file."""
    keys = _keys(path)
    if _URL.fullmatch(value):
        _keep_url(value)
    elif variable and _names_a_file(keys) and _FILE_NAME.fullmatch(value):
        return
    elif is_sensitive(variable or "") or _names_a_credential(keys):
        _keep_lines(value)
    elif not _HARMLESS_VALUE.fullmatch(value):
        named_harmless = any(_HARMLESS_NAME.search(name) for name in (variable or "", *keys))
        if not (variable and named_harmless):
            _keep_lines(value)


def keep_literal(value: str, path: KeyPath) -> None:
    """Mask a credential in a finished value, even if its plugin never gets to see it."""
    if _URL.fullmatch(value):
        keep_url_secrets(re.sub(r"\{[^{}]*\}", "", value))
    elif len(value) >= 8 and "{" not in value and _names_a_credential(_keys(path)):
        _keep_lines(value)


def _keys(path: KeyPath) -> list[str]:
    """The option's keys, without the name that the user gave to its source or sink."""
    start = 2 if path[0] in ("sources", "sinks") else 0
    return [key for key in path[start:] if isinstance(key, str)] or [""]


def _names_a_file(keys: list[str]) -> bool:
    return keys[-2:-1] == ["tls"] or (
        _FILE_KEYS.fullmatch(keys[-1]) is not None and _SENT_AS_IS.isdisjoint(keys)
    )


def _names_a_credential(keys: list[str]) -> bool:
    if keys[-1] == "key":  # elsewhere it is an event's key
        return not _SENT_AS_IS.isdisjoint(keys)
    return (
        is_sensitive(keys[-1])
        and not _names_a_file(keys)
        and {"tokens", "where", "match", "expect", "data"}.isdisjoint(keys)
    )


def _keep_lines(value: str) -> None:
    keep_secret(value)
    for line in value.splitlines():
        if _TOKEN_LIKE.fullmatch(line):
            keep_secret(line)


def _keep_url(url: str) -> None:
    """A webhook's path is often its only secret. A bare scheme and host is none."""
    keep_url_secrets(url)
    try:
        parts = urlsplit(url)
    except ValueError:
        keep_secret(url)
        return
    if len(parts.path) > len("/mqtt") or parts.query:
        keep_secret(url)
    for piece in (*parts.path.split("/"), *re.findall(r"=([^&]*)", parts.query)):
        if _TOKEN_LIKE.fullmatch(piece):
            keep_secret(piece)
            keep_secret(unquote(piece))
