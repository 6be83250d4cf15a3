"""What both transports do alike, on real sockets."""

import asyncio
import logging
import socket
from base64 import b64encode
from contextlib import asynccontextmanager, suppress

import pytest

from relay import Fatal, Frame, Retry
from relay.testing.feeds import Close, Drop, Freeze, Refuse, SseFeed, WebSocketFeed
from relay.testing.frames import RecordingIntake
from relay.transports import http_exchange, sse_client
from tests.support.generic_sources import (
    both_transports,
    data_of,
    running,
    server_tls,
    source_for,
    to_the_end,
)
from tests.support.waiting import eventually, free_port

pytestmark = both_transports
KEY = "k3y/with+odd=chars"


def url_at(Feed, port):
    return Feed(port=port).url


@asynccontextmanager
async def raw_server(answer, *, hang_up=False):
    async def serve(reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError):
            await reader.readuntil(b"\r\n\r\n")
            writer.write(answer)
            if not hang_up:
                await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


@asynccontextmanager
async def proxy_server(refuse=False):
    """Forwards to loopback only. Gives its address and the request heads that it saw."""
    heads = []

    async def pipe(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def serve(reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        heads.append(head.decode())
        if refuse:
            writer.write(b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n")
            writer.close()
            return
        port = int(head.split(b" ")[1].split(b"127.0.0.1:")[1].split(b"/")[0])
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        if head.startswith(b"CONNECT"):
            writer.write(b"HTTP/1.0 200 Established\r\n\r\n")
        else:
            far_writer.write(head)
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}", heads


@pytest.mark.parametrize("ending", [Close(), Drop()])
async def test_everything_before_the_end_arrives(Feed, ending):
    with Feed([*range(500), ending]) as feed:
        intake, error = await to_the_end(feed.url)
    assert data_of(intake) == list(range(500)) and isinstance(error, Retry)


async def test_the_request(Feed):
    with Feed([Close()]) as feed:
        await to_the_end(
            feed.url.replace("//", "//me:p%40ss@") + "/a b/é?keep=%2F+x&over=1&flag&from=old#part",
            query={"over": 2, "ids[]": ["a&b", True]},
            headers={"X-N": 5, "user-agent": "mine", "X-Name": "Zoë"},
        )
    [request] = feed.requests
    assert request.target == "/a%20b/%C3%A9?keep=%2F+x&flag&from=old&over=2&ids[]=a%26b&ids[]=true"
    assert request.headers["authorization"] == f"Basic {b64encode(b'me:p@ss').decode()}"
    assert [request.headers[name] for name in ("x-n", "user-agent", "x-name")] == [
        "5",
        "mine",
        "Zoë",
    ]


@pytest.mark.parametrize("carrier", ["query", "header"])
async def test_a_cursor_stays_text(Feed, carrier):
    cursor = " é&x=1\r\nEvil: 1 "
    with Feed([Close()]) as feed:
        source = source_for(feed.url + "/?from=0", cursor="{n}", resume={carrier: "from"})
        with pytest.raises(Retry):
            await source.run(RecordingIntake(cursor))
    [request] = feed.requests
    assert "evil" not in request.headers and "last-event-id" not in request.headers
    if carrier == "query":
        assert request.query == {"from": [cursor]}
    else:
        assert request.headers["from"] == "é&x=1__Evil: 1"


@pytest.mark.parametrize(
    ("status", "body", "kind", "words"),
    [
        (204, "", Fatal, "HTTP 204 No Content"),
        (401, {"error": {"message": "bad key", "code": "E1"}}, Fatal, ": bad key (E1)"),
        (403, 'event: error\ndata: {"message":"upgrade"}\n\n', Fatal, "Forbidden: upgrade"),
        (404, "gone\x1b[2J", Retry, "gone\\x1b[2J"),
        (429, {"error": "slow"}, Retry, "Requests: slow"),
        (502, "<html><title>Bad gateway</title>…", Retry, ": Bad gateway"),
    ],
)
async def test_a_refusal_has_the_servers_words(Feed, status, body, kind, words):
    with Feed([Refuse(status, body, {"Retry-After": "7"})]) as feed:
        intake, error = await to_the_end(feed.url)
    assert type(error) is kind and str(error).endswith(words) and not intake.live
    assert getattr(error, "after", 7) == 7


@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.0 401 No\r\n\r\nwrong key",
        b"HTTP/1.1 401 No\r\nTransfer-Encoding: chunked\r\n\r\n9\r\nwrong key\r\n0\r\n\r\n",
        b"HTTP/1.1 401 No\r\nTransfer-Encoding: chunked\r\n\r\n9\r\nwrong key\r\n",
        b"HTTP/1.1 401 No\r\nContent-Length: 999999999\r\n\r\nwrong key",
    ],
)
async def test_a_refusal_counts_even_if_its_body_never_ends(Feed, answer, monkeypatch):
    for module in (sse_client, http_exchange):
        monkeypatch.setattr(module, "ERROR_BODY_WAIT", 0.1)
    async with raw_server(answer) as port:
        _, error = await to_the_end(url_at(Feed, port))
    assert isinstance(error, Fatal) and str(error) == "HTTP 401 Unauthorized: wrong key"


async def test_a_page_served_as_200_is_malformed_and_retried(Feed):
    with Feed([Refuse(200, "<h1>Log in</h1>", {"Content-Type": "text/html"})]) as feed:
        intake, error = await to_the_end(feed.url)
    assert isinstance(error, Retry) and "Log in" in str(error)
    assert len(intake.malformed_frames) == 1 and not intake.live


async def test_faults_before_an_answer(Feed):
    port = free_port()
    _, error = await to_the_end(url_at(Feed, port))
    assert str(error) == f"cannot connect to 127.0.0.1:{port}: connection refused"
    async with raw_server(b"") as port:
        _, error = await to_the_end(url_at(Feed, port), connect_timeout="50ms")
    assert "within connect_timeout" in str(error)
    for answer in (b"", b"SSH-2.0\r\n\r\n"):
        async with raw_server(answer, hang_up=True) as port:
            assert isinstance((await to_the_end(url_at(Feed, port)))[1], Retry)


async def test_no_log_or_error_shows_a_key(Feed, caplog):
    caplog.set_level(logging.DEBUG)
    with Feed(lambda request: [Refuse(401, f"{request.target} {request.headers}")]) as feed:
        _, error = await to_the_end(feed.url, query={"key": KEY}, headers={"X-Api-Key": KEY})
    assert "/?key=***" in str(error) and "k3y" not in f"{error} {caplog.text}"


async def test_tls_verifies_by_default(Feed, certificates):
    with Feed([1, Close()], tls=server_tls(certificates)) as feed:
        _, error = await to_the_end(feed.url)
        assert "set tls.ca" in str(error)
        for tls in ({"ca": certificates.ca}, {"verify": False}):
            assert data_of((await to_the_end(feed.url, tls=tls))[0]) == [1]


async def test_a_client_certificate(Feed, certificates):
    tls = {"ca": certificates.ca, "cert": certificates.client_cert, "key": certificates.client_key}
    with Feed([1, Close()], tls=server_tls(certificates, ask_client=True)) as feed:
        assert data_of((await to_the_end(feed.url, tls=tls))[0]) == [1]
        assert data_of((await to_the_end(feed.url, tls={"ca": certificates.ca}))[0]) == []


@pytest.mark.parametrize("secure", [False, True])
async def test_through_a_proxy(Feed, secure, certificates):
    with Feed([1, Close()], tls=server_tls(certificates) if secure else None) as feed:
        async with proxy_server() as (address, heads):
            options = {"proxy": f"http://me:pass@{address}", "tls": {"ca": certificates.ca}}
            intake, _ = await to_the_end(feed.url, **options)
    assert data_of(intake) == [1] and b64encode(b"me:pass").decode() in heads[0]


async def test_a_proxys_refusal_names_the_proxy(Feed, certificates):
    with Feed(tls=server_tls(certificates)) as feed:
        async with proxy_server(refuse=True) as (address, _):
            _, error = await to_the_end(feed.url, proxy=f"http://{address}")
    assert address in str(error) and "407" in str(error)


async def test_the_environments_proxy_is_not_for_loopback(Feed, monkeypatch):
    with Feed([1, Close()]) as feed:
        async with proxy_server() as (address, heads):
            for name in ("http_proxy", "ws_proxy", "all_proxy"):
                monkeypatch.setenv(name, f"http://{address}")
            monkeypatch.setenv("no_proxy", "")
            intake, _ = await to_the_end(feed.url)
    assert (data_of(intake), heads) == ([1], [])


def redirect(location, status=302):
    return [Refuse(status, headers={"Location": location})]


SIGNED = {"headers": {"X-Api-Key": KEY, "X-Plain": "1"}, "query": {"token": KEY, "plain": "1"}}


async def test_a_redirect_within_the_origin_keeps_everything(Feed):
    with Feed(redirect("/new?v=2"), [1, Close()]) as feed:
        intake, _ = await to_the_end(feed.url, **SIGNED)
    assert data_of(intake) == [1] and feed.requests[1].headers["x-api-key"] == KEY
    assert feed.requests[1].query == {"v": ["2"], "token": [KEY], "plain": ["1"]}


async def test_nothing_configured_follows_a_redirect_to_another_origin(Feed):
    with (
        Feed([Refuse(401)]) as other,
        Feed(lambda request: redirect(f"{other.base_url}{request.target}&sig=theirs")) as feed,
    ):
        url = feed.url.replace("//", "//me:password@") + "/?own=1&api_key=in-the-url"
        _, error = await to_the_end(url, **SIGNED)
        await to_the_end(url, trusted_hosts="127.0.0.*", **SIGNED)
    stranger, trusted = other.requests
    assert stranger.query == {"own": ["1"], "sig": ["theirs"]}
    assert not {"x-api-key", "x-plain", "authorization"} & set(stranger.headers)
    assert "trusted_hosts" in str(error)
    assert trusted.headers["x-api-key"] == KEY and trusted.query["token"] == [KEY]


async def test_a_login_in_a_frame_or_body_does_not_follow_either(Feed):
    login = {"body": {"key": KEY}} if Feed is SseFeed else {"handshake": {"send": {"key": KEY}}}
    with Feed() as other, Feed(redirect(other.url, 307)) as feed:
        _, error = await to_the_end(feed.url, **login)
    assert "refused to send a credential" in str(error)
    assert not other.received and not any(request.body for request in other.requests)


async def test_redirects_that_are_not_followed(Feed, certificates):
    with Feed(redirect("/again")) as feed:
        assert "more than 10 times" in str((await to_the_end(feed.url))[1])
    with Feed(redirect("mailto:x")) as feed:
        assert "cannot follow" in str((await to_the_end(feed.url))[1])
    with Feed() as plain, Feed(redirect(plain.url), tls=server_tls(certificates)) as feed:
        _, error = await to_the_end(feed.url, tls={"ca": certificates.ca})
    assert "from TLS to plain text" in str(error) and not plain.requests


@pytest.fixture
def sockets(monkeypatch):
    """The client's sockets, once they are tuned."""
    tuned = []
    for module in (sse_client, http_exchange):
        tune = module.tune_socket
        monkeypatch.setattr(module, "tune_socket", lambda s, tune=tune: (tune(s), tuned.append(s)))
    return tuned


@pytest.mark.parametrize("secure", [False, True])
async def test_cancelling_closes_the_socket_to_a_frozen_peer(Feed, secure, certificates, sockets):
    with Feed([1, Freeze()], tls=server_tls(certificates) if secure else None) as feed:
        async with running(source_for(feed.url, tls={"ca": certificates.ca})) as intake:
            await eventually(lambda: intake.items)
            assert sockets[0].getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        await eventually(lambda: sockets[0].fileno() == -1, timeout=5)


async def test_reading_stops_while_emit_waits_and_keepalives_go_on(Feed):
    release, written = asyncio.Event(), []

    class Blocked(RecordingIntake):
        async def emit(self, items, *, cursor=None):
            await release.wait()
            await super().emit([item.replace(data=0, raw=None) for item in items])

    def flood(request):
        for number in range(1000):
            written.append(number)
            yield Frame(b"x" * 60_000)

    options = {"keepalive": {"every": "10ms", "send": "ping"}} if Feed is WebSocketFeed else {}
    with Feed(flood) as feed:
        async with running(source_for(feed.url, **options), Blocked()) as intake:
            counts = []

            def stalled():
                counts.append(len(written))
                return counts[-1] and counts.count(counts[-1]) > 15

            await eventually(stalled)
            pings = len(feed.received)
            await eventually(lambda: not options or len(feed.received) > pings + 2)
            assert len(written) < 1000
            release.set()
            await eventually(lambda: len(intake.items) == 1000)


async def test_an_oversize_frame_is_skipped_on_the_open_connection(Feed):
    with Feed([1, "x" * 3_000_000, 2, Close()]) as feed:
        intake, _ = await to_the_end(feed.url, max_frame_size="64KiB")
    assert data_of(intake) == [1, 2]
    assert [reason for _, reason in intake.malformed_frames] == ["larger than max_frame_size"]


async def test_a_handshake_timeout_says_what_it_waited_for(Feed):
    steps = [{"expect": {"a": 1}}, {"expect": {"a": 2}, "timeout": "300ms"}]
    with Feed([{"a": 1}, {"a": 3}]) as feed:
        _, error = await to_the_end(feed.url, handshake=steps)
    assert str(error) == (
        'timed out after 300ms: handshake step 2 waited for {"a":2}, but last came {"a":3}'
    )
