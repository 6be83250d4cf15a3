import asyncio
import itertools
import ssl
import threading
from base64 import b64encode
from contextlib import asynccontextmanager

import pytest
from pydantic import ValidationError
from standardwebhooks import Webhook, WebhookVerificationError
from yarl import URL

from relay import Fatal, Message, Retry
from relay.testing.contract import SinkContract
from relay.testing.messages import make_event, make_messages
from relay_plugins import webhook_client
from relay_plugins.webhook import WebhookSink
from tests.support.waiting import PATIENCE, eventually, free_port
from tests.support.webhook import WebhookReceiver

OLD, NEW, OTHER = ("whsec_" + b64encode(bytes([byte]) * 32).decode() for byte in range(3))


@pytest.fixture
def hook(started):
    return started(WebhookReceiver())


@asynccontextmanager
async def opened(url, **options):
    sink = WebhookSink(WebhookSink.Options(url=url, **options))
    try:
        await sink.open()
        yield sink
    finally:
        await sink.close()


async def send(url, messages, **options):
    async with opened(url, **options) as sink:
        await sink.send(messages)
    return messages


def ids(messages):
    return [message.event.id for message in messages]


def arrived(hook):
    return [event["id"] for event in hook.events]


class TestContract(SinkContract):
    verbatim = True
    options = {}

    @pytest.fixture(autouse=True)
    def destination(self, hook):
        self.hook = hook
        self.break_destination, self.restore_destination = hook.kill, hook.start
        self.freeze_destination, self.thaw_destination = hook.freeze, hook.thaw

    def make_sink(self):
        return WebhookSink(WebhookSink.Options(url=self.hook.url, **self.options))

    def received(self):
        return [request.body for request in self.hook.accepted]


class TestContractInBatches(TestContract):
    verbatim = False
    options = {"batch": {"max": 100}, "concurrency": 4}

    def received(self):
        return [str(event) for event in self.hook.events]


async def test_the_standardwebhooks_package_verifies_with_either_secret(hook):
    (message,) = await send(hook.url, make_messages(1, key="金"), secret=[NEW, OLD])
    (request,) = hook.requests
    assert (request.method, request.headers["Content-Type"]) == ("POST", "application/json")
    for secret in (OLD, NEW):
        verified = Webhook(secret).verify(request.body, dict(request.headers))
        assert verified["id"] == request.headers["webhook-id"] == message.event.id
    with pytest.raises(WebhookVerificationError):
        Webhook(OTHER).verify(request.body, dict(request.headers))


async def test_feed_text_stays_text_in_the_url_and_headers(hook):
    await send(
        hook.origin + "/é a/{key}/x?k={key}&z=%2F",
        make_messages(2, keys=["a/b?c&d=#\r\nEvil: 金", ".."]),
        method="put",
        headers={"X-Key": "{key}", "content-type": "text/x"},
    )
    first, second = hook.requests
    encoded = "a%2Fb%3Fc%26d%3D%23%0D%0AEvil%3A%20%E9%87%91"
    assert (first.method, first.path) == ("PUT", f"/%C3%A9%20a/{encoded}/x?k={encoded}&z=%2F")
    assert first.headers["X-Key"].encode("latin-1").decode() == "a/b?c&d=#__Evil: 金"
    assert first.headers.get_all("Content-Type") == ["text/x"]
    assert second.path == "/%C3%A9%20a/_/x?k=..&z=%2F"
    assert first.client_port == second.client_port


async def test_get_with_a_login_in_the_url(hook):
    await send(
        f"http://me:p%40ss@127.0.0.1:{hook.port}?p={{data.price}}", make_messages(1), method="GET"
    )
    (request,) = hook.requests
    assert (request.method, request.path, request.body) == ("GET", "/?p=3312.45", b"")
    assert request.headers["Authorization"] == "Basic " + b64encode(b"me:p@ss").decode()


@pytest.mark.parametrize(
    ("status", "outcome"),
    [
        *((status, "delivered") for status in (200, 202, 204)),
        *((status, "rejected") for status in (400, 413, 422)),
        *((status, Retry) for status in (301, 302, 307, 401, 403, 404, 408, 414, 429, 500, 503)),
        (410, Fatal),
    ],
)
async def test_each_status_in_the_middle_of_a_send(hook, status, outcome):
    hook.script += [200, (status, {"Location": "/elsewhere"})]
    batch = make_messages(3)
    if isinstance(outcome, str):
        await send(hook.url, batch)
        assert [bool(message.rejection) for message in batch] == [0, outcome == "rejected", 0]
    else:
        with pytest.raises(outcome, match=f"HTTP {status}"):
            await send(hook.url, batch)
        assert [message.settled for message in batch] == [True, False, False]
    assert [request.path for request in hook.requests] == ["/hook"] * (2 + isinstance(outcome, str))


async def test_a_url_that_one_event_made_too_long_is_that_events_fault(hook):
    batch = await send(hook.url + "/{key}", make_messages(2, keys=["k" * 66_000, "a"]))
    assert "HTTP 414" in batch[0].rejection
    assert arrived(hook) == ids(batch[1:])


async def test_retry_after_is_passed_on(hook):
    hook.script.append((429, {"Retry-After": "17"}))
    with pytest.raises(Retry) as raised:
        await send(hook.url, make_messages(1))
    assert raised.value.after == 17


async def test_errors_quote_the_server_but_never_the_path_or_query(hook):
    target = "/services/T0PSECRET9?code=QUERYSECRET"
    hook.script += [
        (400, {}, f"bad\x1b[2J text for {target}".encode()),
        (404, {}, b"no hook T0PSECRET9 with QUERYSECRET"),
        (200, {"Content-Length": "nonsense"}),
    ]
    reasons = [(await send(hook.origin + target, make_messages(1)))[0].rejection]
    for origin in (hook.origin, hook.origin, f"http://127.0.0.1:{free_port()}"):
        with pytest.raises(Retry) as raised:
            await send(origin + target, make_messages(1))
        reasons.append(str(raised.value))
    assert reasons == [
        rf"{hook.origin} answered HTTP 400: bad\x1b[2J text for ***",
        f"{hook.origin} answered HTTP 404 (check the url): no hook *** with ***",
        f"{hook.origin}: the answer is not valid HTTP",
        f"{origin}: connection refused",
    ]


async def test_a_silent_server_times_out_and_a_stuck_upload_is_dropped(hook):
    hook.freeze()
    async with opened(hook.url, timeout="100ms") as sink:
        with pytest.raises(Retry, match=r"did not answer within 0\.1 s"):
            await sink.send([Message(make_event(), b"x" * 30_000_000)])
        sockets = list(sink._client._sockets)
    await eventually(lambda: [each.fileno() for each in sockets] == [-1], "the socket to close")


async def test_an_endless_or_stalled_answer_is_not_waited_for(hook, monkeypatch):
    def stalled():
        yield b"ok"
        release.wait(2 * PATIENCE)

    release = threading.Event()
    async with asyncio.timeout(PATIENCE):
        for timeout, body in ((2 * PATIENCE, itertools.repeat(b"x" * 4096)), (0.05, stalled())):
            monkeypatch.setattr(webhook_client, "_BODY_TIMEOUT", timeout)
            hook.script.append((200, {}, body))
            assert (await send(hook.url, make_messages(1)))[0].settled
    release.set()


async def test_batches_are_signed_arrays_with_an_id_that_follows_their_events(hook):
    batch = make_messages(5)
    async with opened(hook.url, batch={"max": 2, "wait": "250ms"}, secret=NEW) as sink:
        assert (sink.batch_fill, sink.batch_wait) == (2, 0.25)
        await sink.send(batch)
        await sink.send(batch[:2])
    arrays = [Webhook(NEW).verify(each.body, dict(each.headers)) for each in hook.requests]
    assert [len(array) for array in arrays] == [2, 2, 1, 2]
    assert arrived(hook) == ids(batch + batch[:2])
    *first, again = (request.headers["webhook-id"] for request in hook.requests)
    assert len(set(first)) == 3 and again == first[0]


async def test_a_batch_holds_any_payload_and_names_cloudevents(hook):
    odd = [(b'say "hi"', "text/plain"), (b"\xff", "application/octet-stream")]
    for payloads in (odd, [(b"{}", "application/cloudevents+json")]):
        await send(hook.url, [Message(make_event(), *each) for each in payloads], batch={})
    assert [(each.headers["Content-Type"], each.json()) for each in hook.requests] == [
        ("application/json", ['say "hi"', {"base64": "/w=="}]),
        ("application/cloudevents-batch+json", [{}]),
    ]


async def test_a_batch_goes_to_one_address(hook):
    await send(hook.origin + "/{key}", make_messages(4, keys="aaba"), batch={})
    sizes = [(request.path, len(request.json())) for request in hook.requests]
    assert sizes == [("/a", 2), ("/b", 1), ("/a", 1)]


async def test_a_refused_batch_is_split_until_the_poison_stands_alone(hook):
    batch = make_messages(11) + make_messages(1, key="poison") + make_messages(20)
    hook.respond = lambda request: 422 if b"poison" in request.body else 200
    await send(hook.url, batch, batch={})
    assert [message for message in batch if message.rejection] == [batch.pop(11)]
    assert arrived(hook) == ids(batch)
    assert len(hook.requests) == 11


@pytest.mark.parametrize("options", [{}, {"batch": {"max": 3}}])
async def test_requests_overlap_up_to_the_limit_and_each_key_stays_in_order(hook, options):
    together, active = threading.Barrier(3), set()

    def respond(request):
        body = request.json()
        keys = {event["key"] for event in (body if options else [body])}
        clash = keys & active
        active.update(keys)
        if request in hook.requests[:3]:
            together.wait(PATIENCE)
        active.difference_update(keys)
        return 500 if clash else 200

    hook.respond = respond
    batch = await send(hook.url, make_messages(60, keys="abcde"), concurrency=3, **options)
    assert len({request.client_port for request in hook.requests}) == 3
    by_key = sorted(hook.events, key=lambda event: event["key"])
    assert [event["id"] for event in by_key] == ids(sorted(batch, key=lambda each: each.event.key))


async def test_a_failure_stops_its_key_and_lets_requests_under_way_finish(hook):
    release = threading.Event()
    hook.respond = lambda request: (
        503 if b'"bad"' in request.body else release.wait(PATIENCE) and 200
    )
    batch = make_messages(4, keys=["bad", "slow"])
    sending = asyncio.create_task(send(hook.url, batch, concurrency=2))
    await eventually(lambda: {request.status for request in hook.requests} == {503, None})
    release.set()
    with pytest.raises(Retry, match="503"):
        await sending
    assert [message.settled for message in batch[:3]] == [False, True, False]


async def test_tls_is_verified_and_a_client_certificate_is_sent(started, certificates):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificates.ca)
    context.load_cert_chain(certificates.server_cert, certificates.server_key)
    context.verify_mode = ssl.CERT_REQUIRED
    hook = started(WebhookReceiver(tls=context))
    tls = {"ca": certificates.ca}
    with pytest.raises(Retry, match=r"not trusted.*set tls\.ca"):
        await send(hook.url, make_messages(1))
    with pytest.raises(Retry, match=r"client certificate|closed before an answer"):
        await send(hook.url, make_messages(1), tls=tls)
    tls |= {"cert": certificates.client_cert, "key": certificates.client_key}
    assert ids(await send(hook.url, make_messages(1), tls=tls)) == arrived(hook)


async def test_the_environments_proxy_serves_all_but_loopback(hook, started, monkeypatch):
    proxy = started(WebhookReceiver())
    monkeypatch.setenv("http_proxy", proxy.origin)
    monkeypatch.setenv("no_proxy", "direct.invalid")
    for host in ("localhost", "[::1]", "direct.invalid"):
        assert webhook_client.environment_proxy(URL(f"http://{host}/")) is None
    assert webhook_client.environment_proxy(URL("http://hook.invalid/")) == proxy.origin
    await send(hook.url, make_messages(1))
    await send("http://hook.invalid/a", make_messages(1))
    assert [request.path for request in hook.requests] == ["/hook"]
    assert [request.path for request in proxy.requests] == ["http://hook.invalid/a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"url": bad}, "expected a URL") for bad in ("host/x", "ftp://h", "http://h:x", "{key}")),
        ({"url": "https://{key}.example.test/"}, "cannot choose the server"),
        ({"url": "https://example.test{key}"}, "cannot choose the server"),
        ({"url": "https://example.test/a\n"}, "line break"),
        ({"url": "https://a:b@example.test", "headers": {"Authorization": "c"}}, "keep one"),
        ({"headers": {"a:": "b"}}, "not a header name"),
        ({"headers": {"a": "b\r\nc: d"}}, "one line"),
        ({"headers": {"Webhook-Id": "x"}}, "relay sets Webhook-Id itself"),
        ({"secret": "not base64!"}, "openssl rand"),
        ({"secret": ""}, "openssl rand"),
        ({"method": "GET", "batch": {}}, "needs a body"),
        ({"tls": {"verify": False}}, "needs an https"),
    ],
)
def test_bad_options_say_what_is_wrong(options, message):
    with pytest.raises(ValidationError, match=message):
        WebhookSink.Options(**{"url": "http://127.0.0.1/", **options})
