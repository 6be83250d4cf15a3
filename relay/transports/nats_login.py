"""NATS addresses and credentials, checked before nats-py sees them."""

import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from relay.api.options import explain_file_error
from relay.api.secrets import keep_secret, keep_url_secrets

_JWT = re.compile(r"BEGIN NATS USER JWT-+\s+([\w.=-]+)")
_SEED = re.compile(r"BEGIN USER NKEY SEED-+\s+(\w+)")


class Server(NamedTuple):
    address: str
    """The URL without credentials."""
    login: dict[str, Any]
    """The URL's credentials, as arguments to nats-py's `connect`."""


def parse_server(url: str) -> Server:
    url = url if "://" in url else f"nats://{url}"
    keep_url_secrets(url)
    try:
        parts = urlsplit(url)
        port = parts.port or 4222
    except ValueError:
        parts = None
    if not parts or parts.scheme not in ("nats", "tls") or not parts.hostname or "@" in parts.path:
        raise ValueError(
            "expected a URL like nats://host:4222 or tls://host:4222, "
            "with any password in it percent-encoded"
        )
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    login = {}
    if parts.password is not None:
        login = {"user": unquote(parts.username or ""), "password": unquote(parts.password)}
    elif parts.username:
        login = {"token": unquote(parts.username)}
    return Server(f"{parts.scheme}://{host}:{port}", login)


def check_seed(seed: str) -> None:
    import nkeys  # type: ignore[import-untyped]

    try:
        usable = seed.startswith("SU") and nkeys.from_seed(bytearray(seed.encode())).public_key
    except Exception:  # nkeys lets through whatever base32 and libsodium raise
        usable = False
    if not usable:
        raise ValueError(
            "expected a user's nkey seed, which starts with SU; "
            "for one in a file, write ${file:PATH}"
        )


def read_credentials(source: Path | str) -> str:
    """A credentials file, or its text, in the one layout that nats-py reads without hanging."""
    if isinstance(source, Path):
        try:
            source = source.read_text(errors="replace")
        except OSError as error:
            raise ValueError(explain_file_error(Path(source), error)) from None
    jwt, seed = _JWT.search(source), _SEED.search(source)
    if not jwt or not seed:
        raise ValueError(
            "a NATS credentials file holds a user JWT and an nkey seed, "
            "as `nsc generate creds` writes them"
        )
    keep_secret(jwt[1])
    keep_secret(seed[1])
    check_seed(seed[1])
    return f"BEGIN NATS USER JWT\n{jwt[1]}\nBEGIN USER NKEY SEED\n{seed[1]}\n"
