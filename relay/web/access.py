"""Who may read: the token, the Host check and CORS."""

import hmac
import ipaddress
import re
from hashlib import sha256

from aiohttp import web

from relay.config.model import HttpSettings

_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<plain>[^:]+?)\.?)(?::[0-9]*)?")
_EVERY_RESPONSE = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "Server": "relay",
    "Vary": "Origin",
    "X-Content-Type-Options": "nosniff",
}
_PREFLIGHT = {
    "Access-Control-Allow-Headers": "Authorization, Cache-Control, Last-Event-ID",
    "Access-Control-Allow-Methods": "GET",
    "Access-Control-Max-Age": "600",
}


def plain(status: int, text: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers=headers)


def refusal(settings: HttpSettings, request: web.BaseRequest) -> web.Response | None:
    """The answer to a request that may not go on."""
    if settings.token is None:
        if settings.public or _names_no_other_site(request.headers.get("Host", "localhost")):
            return None
        return plain(
            403,
            "without http.token, relay answers only to localhost or an IP address; "
            "behind a proxy, set http.token or say http.public: true",
        )
    # A browser sends its preflight without credentials.
    if request.path == "/healthz" or request.method == "OPTIONS":
        return None
    if _has_token(request, settings.token.get_secret_value()):
        return None
    return plain(
        401,
        "send http.token as the header `Authorization: Bearer TOKEN`, or add ?token=TOKEN",
        {"WWW-Authenticate": 'Bearer realm="relay"'},
    )


def response_headers(settings: HttpSettings, request: web.BaseRequest) -> dict[str, str]:
    origin = request.headers.get("Origin", "").lower()
    allowed = next((each for each in settings.allow_origins if each in ("*", origin)), None)
    if allowed is None:
        return _EVERY_RESPONSE
    preflight = _PREFLIGHT if request.method == "OPTIONS" else {}
    return {**_EVERY_RESPONSE, **preflight, "Access-Control-Allow-Origin": allowed}


def _names_no_other_site(host: str) -> bool:
    """A page can point its own DNS name at loopback, but its requests still carry that name."""
    if not (found := _HOST.fullmatch(host.lower())):
        return False
    name = found["bracketed"] or found["plain"]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name == "localhost" or name.endswith(".localhost")
    return True


def _has_token(request: web.BaseRequest, token: str) -> bool:
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    in_query = request.query.get("token", "")
    # A base64 token that is pasted into a URL arrives with a space for each +.
    offered = [in_query, in_query.replace(" ", "+")]
    if scheme.lower() == "bearer":
        offered.append(credentials)
    return any(hmac.compare_digest(_digest(each), _digest(token)) for each in offered)


def _digest(text: str) -> bytes:
    """Digests are of one length, so comparing them does not give away the token's."""
    return sha256(text.strip().encode(errors="surrogatepass")).digest()
