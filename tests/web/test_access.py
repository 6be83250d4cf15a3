import asyncio
import logging
import ssl

from tests.web.sites import data_of, sse

TOKEN = "c2VjcmV0+dG9rZW4="
GUARDED = ("/", "/status", "/readyz", "/metrics", "/events", "/_relay/events", "/_relay/dead", "/x")
APP = "https://app.example"


async def test_everything_but_health_needs_the_token(site):
    await site.apply(sse(), token=TOKEN)
    assert (await site.get("/healthz")).status == 200
    for path in GUARDED:
        refused = await site.get(path)
        assert (refused.status, refused.headers["WWW-Authenticate"][:6]) == (401, "Bearer")
    for wrong in ("", TOKEN[:-1], TOKEN + "x", "é"):
        assert (await site.get("/status", params={"token": wrong})).status == 401
        assert (await site.get("/status", {"Authorization": f"Bearer {wrong}"})).status == 401
    assert (await site.get("/status", {"Authorization": f"Basic {TOKEN}"})).status == 401
    assert (await site.get("/status", {"Authorization": f"bearer {TOKEN}"})).status == 200
    assert (await site.get("/status", params={"token": TOKEN})).status == 200
    assert (await site.listen(f"/events?token={TOKEN}")).status == 200


async def test_a_malformed_request_is_refused_and_its_token_is_not_logged(site, caplog):
    caplog.set_level(logging.DEBUG)
    await site.apply(token=TOKEN)
    for request, status in (
        (f"GET /status?token={TOKEN} \x01 HTTP/9\r\n\r\n".encode(), b" 400 "),
        (f"GET /status?token={TOKEN} HTTP/1.0\r\n\r\n".encode(), b" 200 "),
        (b"GET /?token=%ff HTTP/1.0\r\nAuthorization: Bearer \xff\r\n\r\n", b" 401 "),
    ):
        reader, writer = await asyncio.open_connection("127.0.0.1", site.url.rpartition(":")[2])
        writer.write(request)
        assert status in await reader.readline()
        writer.close()
    assert "listening on" in caplog.text
    assert TOKEN not in caplog.text and "Traceback" not in caplog.text


async def test_without_a_token_a_rebound_name_is_refused(site):
    await site.apply(sse())
    for host in ("localhost", "LOCALHOST.:80", "app.localhost:1", "127.0.0.1:1", "[::1]:8787"):
        assert (await site.get("/status", {"Host": host})).status == 200
    for host in ("evil.example", "localhost.evil.example:80", "127.0.0.1.evil.example", "[x]"):
        assert (await site.get("/status", {"Host": host})).status in (400, 403)
    for path in GUARDED:
        assert (await site.get(path, {"Host": "evil.example"})).status == 403
    for lifted in ({"public": True}, {"token": "t0ken"}):
        await site.apply(**lifted)
        assert (await site.get("/status?token=t0ken", {"Host": "proxy.example"})).status == 200


async def test_cors_is_only_for_allowed_origins(site):
    async def allowed(origin, path="/status", **how):
        answer = await site.get(path, {"Origin": origin}, **how)
        return answer.headers.get("Access-Control-Allow-Origin")

    await site.apply(sse())
    assert await allowed(APP) is None
    await site.apply(sse(), allow_origins=APP, token=TOKEN)
    assert await allowed(APP) == APP  # also on a 401, so that a page can tell what is wrong
    for other in (f"{APP}.evil.example", f"{APP}:8443", "null"):
        assert await allowed(other) is None
        assert await allowed(other, method="OPTIONS") is None
    preflight = await site.get("/events", {"Origin": APP}, method="OPTIONS")
    assert preflight.status == 204
    assert "Last-Event-ID" in preflight.headers["Access-Control-Allow-Headers"]
    stream = await site.listen(f"/events?token={TOKEN}", headers={"Origin": APP})
    assert stream.headers["Access-Control-Allow-Origin"] == APP
    await site.apply(allow_origins="*")
    assert await allowed("null") == "*"


async def test_tls(site, certificates):
    await site.apply(sse(), tls={"cert": certificates.server_cert, "key": certificates.server_key})
    assert site.url.startswith("https://127.0.0.1:")
    client = await site.listen(tls=ssl.create_default_context(cafile=certificates.ca))
    await site.add("x" * 200_000)
    assert await data_of(client, 1) == ["x" * 200_000]


async def test_only_known_paths_and_reading_methods_are_answered(site):
    await site.apply(sse(path="/prices"))
    missing = await site.get("/events")
    assert missing.status == 404 and "/prices" in missing.words
    assert (await site.get("/healthz", method="HEAD")).status == 200
    for path in ("/status", "/prices", "/_relay/dead"):
        assert (await site.get(path, method="POST")).status == 405
