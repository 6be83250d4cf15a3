"""Where each request of a connection goes, and which credentials may go with it."""

import asyncio
import ipaddress
import ssl
from base64 import b64encode
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from urllib.parse import SplitResult, quote, unquote, unquote_plus, urljoin, urlsplit

from relay.api.errors import Fatal, Retry
from relay.api.explain import excerpt
from relay.api.secrets import MASK, is_sensitive, mask
from relay.language.escapes import in_header
from relay.rules.spec import Resume
from relay.transports.options import NetworkOptions
from relay.transports.request import Request, SseRequest, check_url, split_url

REDIRECTS = (301, 302, 303, 307, 308)
_MAX_REDIRECTS = 10
_URL_SAFE = "%/:?@!$&'()*+,;=[]"


def is_secure(url: SplitResult) -> bool:
    return url.scheme in ("https", "wss")


def address_of(url: SplitResult) -> tuple[str, int]:
    host = (url.hostname or "").encode("idna").decode()
    return host, url.port or (443 if is_secure(url) else 80)


def authority_of(url: SplitResult) -> str:
    host, port = address_of(url)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def basic_login(url: SplitResult) -> str | None:
    if not (url.username or url.password):
        return None
    login = unquote(f"{url.username}:{url.password or ''}")
    return f"Basic {b64encode(login.encode()).decode()}"


def holds_secret(text: str) -> bool:
    return mask(text) != text


def is_credential(pair: str) -> bool:
    """Whether a query's `name=value` is a credential, by its name or by its whole value."""
    return is_sensitive(_name(pair)) or mask(unquote(pair.partition("=")[2])) == MASK


def _name(pair: str) -> str:
    return unquote_plus(pair.partition("=")[0])


def _pairs(query: Mapping[str, Sequence[str]]) -> list[str]:
    return [
        f"{quote(name, safe='[]')}={quote(value, safe=',:/@')}"
        for name, values in query.items()
        for value in values
    ]


def query_pairs(own: str, query: Mapping[str, Sequence[str]]) -> list[str]:
    """The `name=value` pairs of a URL's query, as they were written, with `query` over them."""
    return [pair for pair in own.split("&") if pair and _name(pair) not in query] + _pairs(query)


class Route:
    """Starts at the source's request, and follows redirects."""

    def __init__(
        self, request: Request, options: NetworkOptions, resume: Resume, cursor: str | None
    ) -> None:
        self.request = request
        self.options = options
        self.foreign = False
        """Whether a redirect has led to another origin."""
        self._home = urlsplit(request.url)
        self._redirects = 0
        self._cursor_query: dict[str, list[str]] = {}
        self._cursor_header: dict[str, str] = {}
        header = resume.header or ("Last-Event-ID" if isinstance(request, SseRequest) else None)
        if cursor and resume.query:
            self._cursor_query[resume.query] = [cursor]
        elif cursor and header:
            self._cursor_header[header] = in_header(cursor, "").strip()
        self._go(self._home, query_pairs(self._home.query, request.query))

    def _go(self, url: SplitResult, pairs: Sequence[str]) -> None:
        query = "&".join(query_pairs("&".join(pairs), self._cursor_query))
        self.url = SplitResult(
            self.request.schemes[is_secure(url)],
            url.netloc.rpartition("@")[2],
            quote(url.path or "/", safe=_URL_SAFE),
            quote(query, safe=_URL_SAFE),
            "",
        )

    @property
    def authority(self) -> str:
        return authority_of(self.url)

    def describe(self) -> str:
        proxy = self.proxy()
        return self.authority + (f" through the proxy {authority_of(proxy)}" if proxy else "")

    def headers(self, defaults: Mapping[str, str]) -> dict[str, str]:
        login = None if self.foreign else basic_login(self._home)
        layers = (
            {"User-Agent": "feed-relay", **defaults},
            {"Authorization": login} if login else {},
            {} if self.foreign else self.request.headers,
            self._cursor_header,
        )
        merged = {name.lower(): (name, text) for layer in layers for name, text in layer.items()}
        return dict(merged.values())

    def follow(self, location: str) -> None:
        """Move to a redirect's target. Raises `Retry` for one that must not be followed."""
        self._redirects += 1
        if self._redirects > _MAX_REDIRECTS:
            raise Retry(f"the server redirected more than {_MAX_REDIRECTS} times")
        try:
            target = urljoin(self.url.geturl(), location)
            url = split_url(target, ("http", "https", "ws", "wss"))
        except ValueError as error:
            raise Retry(f"cannot follow a redirect to {excerpt(location, 200)}: {error}") from None
        if is_secure(self.url) and not is_secure(url):
            raise Retry(f"refused a redirect from TLS to plain text at {authority_of(url)}")
        self.foreign = not self._is_home(url)
        pairs = query_pairs(url.query, {})
        if self.foreign:
            # Servers often copy the request's query into the redirect.
            configured = self.request.query
            pairs = [p for p in pairs if _name(p) not in configured and not holds_secret(p)]
        else:
            present = set(map(_name, pairs))
            pairs += [pair for pair in _pairs(self.request.query) if _name(pair) not in present]
        self._go(url, pairs)
        self.guard(self.url.path)

    def _is_home(self, url: SplitResult) -> bool:
        if (is_secure(url), address_of(url)) == (is_secure(self._home), address_of(self._home)):
            return True
        host = url.hostname or ""
        return any(fnmatchcase(host, trusted.lower()) for trusted in self.options.trusted_hosts)

    def guard(self, outgoing: str) -> None:
        """Raise `Retry` rather than let a credential go to another origin."""
        if self.foreign and holds_secret(outgoing):
            raise Retry(f"refused to send a credential: {self.describe_redirect()}")

    def describe_redirect(self) -> str:
        return (
            f"the server redirected to {self.authority}, another origin, which gets no headers, "
            "query or credentials; use that address, or add its host to trusted_hosts"
        )

    async def tls_context(self) -> ssl.SSLContext | None:
        if not is_secure(self.url):
            return None
        try:
            return await asyncio.to_thread(self.options.tls.client_context)
        except ValueError as error:
            raise Retry(str(error)) from None

    def proxy(self) -> SplitResult | None:
        if self.options.proxy:
            return urlsplit(self.options.proxy)
        if _is_loopback(self.url.hostname or ""):
            return None
        import urllib.request

        proxies = urllib.request.getproxies()
        names = (self.url.scheme, "https" if is_secure(self.url) else "http", "all")
        name = next((name for name in names if proxies.get(name)), None)
        if name is None or urllib.request.proxy_bypass(self.authority):
            return None
        url = proxies[name] if "://" in proxies[name] else f"http://{proxies[name]}"
        try:
            return urlsplit(check_url(url, ("http", "https")))
        except ValueError as error:
            raise Fatal(f"cannot use the proxy in ${name.upper()}_PROXY: {error}") from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return f".{host}".rstrip(".").endswith(".localhost")
