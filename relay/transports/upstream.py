"""The name of the stream that a cursor belongs to. A rotated credential leaves it as it is."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from relay.api.secrets import is_sensitive, mask
from relay.language.exact_json import decode_json
from relay.language.template import FrameTemplate
from relay.transports.request import Request, SseRequest
from relay.transports.route import authority_of, is_credential, query_pairs


def name_upstream(request: Request, cursor: FrameTemplate | None) -> str:
    """The address, and after a `?` what selects the stream there and what its cursor means."""
    url = urlsplit(request.url)
    details = sorted(p for p in query_pairs(url.query, request.query) if not is_credential(p))
    if isinstance(request, SseRequest) and request.body is not None:
        details.append(f" body {json.dumps(_public_body(request.body), sort_keys=True)}")
    if cursor is not None:
        details.append(f" cursor {cursor.source}")
    return f"{authority_of(url)}{url.path or '/'}?{'&'.join(details)}".removesuffix("?")


def _public_body(body: Any) -> Any:
    if isinstance(body, str):
        with suppress(ValueError):
            return _public(decode_json(str(body)))
        body = "&".join(p for p in body.split("&") if not (_is_pair(p) and is_credential(p)))
    return _public(body)


def _is_pair(text: str) -> bool:
    """Whether this is a form's `name=value`, and not prose or a query that mentions a token."""
    return "=" in text and len(text.split()) == 1


def _public(value: Any) -> Any:
    if isinstance(value, Mapping):
        fields = ((str(name), inner) for name, inner in value.items())
        return {name: _public(inner) for name, inner in fields if not is_sensitive(name)}
    if isinstance(value, list | tuple):
        return [_public(element) for element in value]
    return mask(str(value))
