"""HTTP requests to one origin. No error names a path or a query, which are often the secret."""

import asyncio
import ipaddress
import re
import socket
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote
from urllib.request import getproxies, proxy_bypass
from weakref import WeakSet

import aiohttp
from yarl import URL

from relay import Retry, Tls, excerpt, explain, keep_secret, parse_retry_after, tune_socket

_MOST_TO_READ = 64 * 1024
_BODY_TIMEOUT = 1.0
_HINTS = {
    401: "check the credentials",
    403: "check the credentials",
    404: "check the url",
    405: "check the method",
    410: "the receiver wants no more; change the url, or restart the sink to try again",
    415: "check the format, or set a Content-Type header",
}


class Refusal(Retry):
    """An answer other than 2xx."""

    def __init__(self, status: int, reason: str, after: float | None) -> None:
        super().__init__(reason, after=after)
        self.status = status


class HttpClient:
    def __init__(self, url: str, method: str, tls: Tls | None, timeout: float, size: int) -> None:
        parsed = URL(url)
        self.origin = str(parsed.origin())
        self._base = str(parsed.with_path("")).rstrip("/")  # with any user and password
        self._method = method
        self._timeout = timeout
        self._sockets: WeakSet[socket.socket] = WeakSet()
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=size,
                ssl=tls.client_context() if tls else True,
                socket_factory=self._make_socket,
            ),
            headers={"User-Agent": "relay", "Accept-Encoding": "identity"},
            proxy=environment_proxy(parsed),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(),
            auto_decompress=False,
        )

    async def close(self) -> None:
        # aiohttp leaves a socket open until its peer has read everything, so a request that was
        # given up would hold its memory, and could still arrive after the ones that follow it.
        for made in self._sockets:
            with suppress(OSError):
                made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                made.shutdown(socket.SHUT_RDWR)
        await self._session.close()

    def _make_socket(self, address: tuple[Any, ...]) -> socket.socket:
        made = socket.socket(*address[:3])
        tune_socket(made)
        self._sockets.add(made)
        return made

    async def request(
        self, url: str, headers: Mapping[str, str], body: bytes, accepted: Callable[[], None]
    ) -> None:
        """Calls `accepted` as soon as the status is 2xx. Else raises `Refusal` or `Retry`."""
        target = _target(url)
        try:
            async with asyncio.timeout(self._timeout):
                response = await self._session.request(
                    self._method,
                    URL(self._base + target, encoded=True),  # or %2F and its kin would be decoded
                    headers=headers,
                    data=body or None,
                    allow_redirects=False,
                )
        except TimeoutError:
            raise Retry(f"{self.origin} did not answer within {self._timeout:g} s") from None
        except (aiohttp.ClientError, OSError) as error:
            raise Retry(f"{self.origin}: {_without(target, _reason(error))}") from None
        async with response:
            if 200 <= response.status < 300:
                accepted()
                await _read_some(response)  # so that the connection can serve again
                return
            said = (await _read_some(response)).decode(errors="replace")
        reason = f"{self.origin} answered HTTP {response.status}"
        if 300 <= response.status < 400:
            reason += " (relay follows no redirect; set url to the final address)"
        elif hint := _HINTS.get(response.status):
            reason += f" ({hint})"
        if said.strip() and response.status // 100 != 3 and "html" not in response.content_type:
            reason += ": " + excerpt(_without(target, said.strip()), 200)
        after = parse_retry_after(response.headers.get("Retry-After"))
        raise Refusal(response.status, reason, after)


def environment_proxy(url: URL) -> str | None:
    host = url.host or ""
    try:
        address = ipaddress.ip_address(host)
        local = address.is_loopback or address.is_unspecified
    except ValueError:
        local = f".{host}".rstrip(".").endswith(".localhost")
    proxies = getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if local or not proxy or proxy_bypass(f"{host}:{url.port}"):
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    keep_secret(URL(proxy).password or "")
    return proxy


def _target(url: str) -> str:
    """The path and query, with what the config left unencoded now encoded."""
    return quote(re.sub(r"^[^/]*//[^/?#]*|#.*", "", url), safe="%/?:@!$&'()*+,;=[]")


def _without(target: str, text: str) -> str:
    """`text` without the target or any long piece of it, since servers echo what they refuse."""
    pieces = [target, *target.split("?", 1)]
    pieces += [piece for piece in re.split(r"[/?&=]", target) if len(piece) >= 8]
    spellings = {spelling for piece in pieces for spelling in (piece, unquote(piece))}
    for spelling in sorted(spellings, key=len, reverse=True):
        if len(spelling) > 1:
            text = text.replace(spelling, "***")
    return text


def _reason(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return explain(error.certificate_error)
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return f"cannot resolve the host name ({error.os_error.strerror})"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return f"cannot reach the proxy: {explain(error.os_error)}"
    if isinstance(error, aiohttp.ClientConnectorError):
        return explain(error.os_error)
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answered HTTP {error.status}"
    if isinstance(error, aiohttp.ClientResponseError):
        return "the answer is not valid HTTP"
    if "CERTIFICATE_REQUIRED" in str(error) or "UNKNOWN_CA" in str(error):
        return "the server wants a client certificate that it trusts; set tls.cert and tls.key"
    if isinstance(error, aiohttp.ClientConnectionError | ConnectionError):
        return "the connection closed before an answer came"
    return type(error).__name__


async def _read_some(response: aiohttp.ClientResponse) -> bytes:
    """The start of the body. The status has settled the matter, so a broken body is no fault."""
    body = b""
    with suppress(aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError):
        if response.content.is_eof():
            return response.content.read_nowait(_MOST_TO_READ)
        async with asyncio.timeout(_BODY_TIMEOUT):
            while len(body) < _MOST_TO_READ and (chunk := await response.content.readany()):
                body += chunk
    return body
