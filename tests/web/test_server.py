import asyncio
import socket
import ssl

import trustme

from relay import ServedSink
from relay.web import client as stream_client
from relay.web import listener
from tests.support.waiting import PATIENCE, accepts, eventually, free_port
from tests.web.sites import data_of, sse

APP = "https://app.example"


async def flood(site):
    """Far more than the socket of a stalled client takes."""
    for _ in range(4):
        await site.add(*(f"{number}{'x' * 1000}" for number in range(500)))


async def test_a_reload_touches_only_what_changed(site):
    kept, changed, removed = sse(), sse("b", path="/b"), sse("c", path="/c")
    added = await site.apply(kept, changed, removed)
    assert added == ["sink out added", "sink b added", "sink c added", "http added"]
    clients = [await site.listen(path) for path in ("/events", "/b", "/c")]
    assert await site.apply(sse(), changed, removed) == []

    changes = await site.apply(kept, sse("b", path="/c", format="data"))
    assert changes == ["sink b changed", "sink c removed"]
    await eventually(lambda: clients[1].ended and clients[2].ended)
    moved = await site.listen("/c")
    await site.add(7)
    assert await data_of(clients[0], 1) == [7]
    await eventually(lambda: moved.events == [7])
    assert (await site.get("/b")).status == 404


async def test_a_changed_token_or_origin_ends_the_streams_that_relied_on_the_old(site):
    await site.apply(sse(), allow_origins=APP)
    tokenless = await site.listen()
    browser = await site.listen("/events?token=first", headers={"Origin": APP})
    program = await site.listen("/events?token=first")

    assert await site.apply(sse(), allow_origins=APP, token="first") == ["http changed"]
    await eventually(lambda: tokenless.ended)
    assert site.sink["clients"] == 2
    await site.apply(sse(), token="first")
    await eventually(lambda: browser.ended)
    assert site.sink["clients"] == 1
    await site.apply(sse(), token="second")
    await eventually(lambda: program.ended)
    assert (await site.get("/status?token=first")).status == 401
    assert (await site.get("/status?token=second")).status == 200


async def test_the_port_follows_the_config(site):
    first, second = free_port(), free_port()
    await site.apply(sse(), listen=f"127.0.0.1:{first}")
    client = await site.listen()
    await site.apply(sse(), listen=f"127.0.0.1:{second}")
    await eventually(lambda: client.ended)
    assert (accepts(first), accepts(second)) == (False, True)
    assert await site.server.apply(None, {}) == ["sink out removed", "http removed"]
    assert (accepts(second), site.server.report()) == (False, None)


async def test_a_reload_takes_a_renewed_certificate_and_keeps_the_clients(site, tmp_path):
    def renew():
        authority, trust = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(file)
        authority.configure_trust(trust)
        return trust

    file, listen = tmp_path / "server.pem", f"127.0.0.1:{free_port()}"
    await site.apply(sse(), listen=listen)
    trust = renew()
    await site.apply(sse(), listen=listen, tls={"cert": file})
    client = await site.listen(tls=trust)
    trust = renew()
    await site.apply(sse(), listen=listen, tls={"cert": file})
    assert (await site.get("/healthz", ssl=trust)).status == 200
    await site.add(1)
    assert await data_of(client, 1) == [1]


async def test_a_busy_port_is_shown_and_tried_again(site, monkeypatch, caplog):
    monkeypatch.setattr(listener, "RETRY_INTERVAL", 0.02)
    port = free_port()
    with socket.create_server(("127.0.0.1", port)):
        await site.apply(sse(), listen=f"127.0.0.1:{port}")
        error = site.server.report()["error"]
        assert f"127.0.0.1:{port}: address already in use" in error and error in caplog.text
        assert (site.sink["state"], site.sink["error"]) == ("backoff", error)
    await eventually(lambda: site.sink["state"] == "live")
    assert site.server.report() == {"url": f"http://127.0.0.1:{port}", "error": None}
    assert (await site.listen()).status == 200


async def test_a_stalled_client_is_handed_little_and_delays_neither_others_nor_a_stop(site):
    await site.apply(sse())
    with await site.stalled():
        reader = await site.listen()
        await flood(site)
        await data_of(reader, 2000)
        assert 0 < site.sink["delivered"] - 2000 < 400
        await asyncio.wait_for(site.server.stop(), stream_client.STALL_TIMEOUT / 3)
        assert site.sink["clients"] == 0
    await eventually(lambda: reader.ended)


async def test_a_stalled_client_is_dropped_in_the_end(site, monkeypatch, caplog):
    monkeypatch.setattr(stream_client, "STALL_TIMEOUT", 0.1)
    await site.apply(sse())
    with await site.stalled():
        await flood(site)
        await eventually(lambda: site.sink["clients"] == 0, timeout=PATIENCE)
    assert "dropped a client that stopped reading" in caplog.text


async def test_a_faulty_plugin_fails_alone(site):
    class Raises(ServedSink):
        name = "raises"
        path = "/raises"

        async def serve(self, client, history):
            raise KeyError("oops")

    class Unbuildable(Raises):
        def __init__(self, options, context):
            raise ValueError("no way")

    await site.apply(sse(), sse("raises", Raises), sse("unbuildable", Unbuildable))
    assert (await site.get("/raises")).status == 500
    reports = site.server.sink_reports()
    assert "KeyError: 'oops'" in reports["raises"]["error"]
    assert reports["unbuildable"]["state"] == "failed"
    assert (await site.listen()).status == 200


async def test_health_follows_the_journals_writer(site):
    await site.apply()
    site.healthy = False
    assert (await site.get("/healthz")).status == 503
