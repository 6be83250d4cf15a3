"""Each login on a real server, and each thing that relay relies on inside nats-py."""

import asyncio
import json
import os
import socket
from base64 import urlsafe_b64encode
from contextlib import asynccontextmanager

import nkeys
import pytest
from pydantic import ValidationError

from relay import NatsConnection, NatsOptions, Retry, excerpt
from relay.transports import nats as transport
from tests.support.nats import NatsReceiver
from tests.support.waiting import PATIENCE, eventually, free_port

REFUSED = "refused the login"


@asynccontextmanager
async def connected(url, losses=None, connect_timeout=PATIENCE, **options):
    connection = NatsConnection(
        NatsOptions(url=url, **options),
        on_lost=([] if losses is None else losses).append,
        connect_timeout=connect_timeout,
    )
    try:
        await connection.open()
        yield connection
    finally:
        await connection.close()


async def publishes(url, **options):
    async with connected(url, **options) as connection:
        subscription = await connection.client.subscribe("a")
        await connection.write(b"PUB a 2\r\nhi\r\n")
        return (await subscription.next_msg(PATIENCE)).data == b"hi"


async def refusal(url, **options):
    with pytest.raises(Retry) as raised:
        await publishes(url, **options)
    return str(raised.value)


def key_pair(prefix=nkeys.PREFIX_BYTE_USER):
    return nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix))


def jwt(issuer, subject, kind, **claims):
    def encode(part):
        return urlsafe_b64encode(part).rstrip(b"=")

    body = {
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "nats": {"type": kind, "version": 2, **claims},
    }
    header = {"typ": "JWT", "alg": "ed25519-nkey"}
    signed = b".".join(encode(json.dumps(part).encode()) for part in (header, body))
    return (signed + b"." + encode(issuer.sign(signed))).decode()


async def test_user_and_password(nats_server):
    server = nats_server('authorization {user: me, password: "p@ss/word-4711"}')
    assert await publishes(server.url, user="me", password="p@ss/word-4711")
    assert await publishes(server.url, username="me", password="p@ss/word-4711")
    assert await publishes(f"me:p%40ss%2Fword-4711@127.0.0.1:{server.port}")
    assert REFUSED in await refusal(server.url)
    reason = await refusal(f"nats://me:wrong-4711@127.0.0.1:{server.port}")
    assert reason.startswith(f"cannot connect to {server.url}: the server {REFUSED}")
    assert excerpt("wrong-4711") == "***"


async def test_token(nats_server):
    server = nats_server("authorization {token: token-4711}")
    assert await publishes(server.url, token="token-4711")
    assert await publishes(f"nats://token-4711@127.0.0.1:{server.port}")
    assert REFUSED in await refusal(server.url, token="other-4711")


async def test_nkey(nats_server):
    user = key_pair()
    server = nats_server(f"authorization {{users: [{{nkey: {user.public_key.decode()}}}]}}")
    assert await publishes(server.url, nkey=user.seed.decode() + "\n")
    assert REFUSED in await refusal(server.url, nkey=key_pair().seed.decode())


async def test_credentials_as_a_file_or_its_text(nats_server, tmp_path):
    operator = key_pair(nkeys.PREFIX_BYTE_OPERATOR)
    system, account, stranger = (key_pair(nkeys.PREFIX_BYTE_ACCOUNT) for _ in range(3))
    unlimited = {"subs": -1, "data": -1, "payload": -1}
    limits = {**unlimited, "conn": -1, "wildcards": True}
    preload = ", ".join(
        f'{each.public_key.decode()}: "{jwt(operator, each, "account", limits=limits)}"'
        for each in (system, account)
    )
    server = nats_server(
        f'operator: "{jwt(operator, operator, "operator")}"\n'
        f"system_account: {system.public_key.decode()}\n"
        f"resolver: MEMORY\nresolver_preload: {{{preload}}}"
    )

    def credentials(issuer):
        user = key_pair()
        return (
            f"-----BEGIN NATS USER JWT-----\r\n{jwt(issuer, user, 'user', **unlimited)}\r\n"
            "------END NATS USER JWT------\r\n\r\n"
            f"-----BEGIN USER NKEY SEED-----\r\n{user.seed.decode()}\r\n"
            "------END USER NKEY SEED------\r\n"
        )

    (file := tmp_path / "user.creds").write_text(credentials(account))
    assert await publishes(server.url, credentials=str(file))
    assert await publishes(server.url, credentials=credentials(account))
    assert REFUSED in await refusal(server.url, credentials=credentials(stranger))


async def test_tls_and_client_certificates(nats_server, certificates):
    server = nats_server(
        f'tls {{cert_file: "{certificates.server_cert}", key_file: "{certificates.server_key}",'
        f'ca_file: "{certificates.ca}", verify: true, timeout: {PATIENCE}}}'
    )
    tls = {"ca": certificates.ca, "cert": certificates.client_cert, "key": certificates.client_key}
    assert await publishes(server.url, tls=tls)
    assert "set tls.ca" in await refusal(server.url)
    assert "tls.cert" in await refusal(server.url, tls={"ca": certificates.ca})
    async with asyncio.timeout(PATIENCE / 2), connected(server.url, tls=tls):
        server.freeze()


async def test_asking_for_tls_never_falls_back(nats_server):
    server = nats_server()
    assert "does not offer TLS" in await refusal(f"tls://127.0.0.1:{server.port}")
    assert "does not offer TLS" in await refusal(server.url, tls={})


async def test_several_servers_are_each_tried_once(nats_server):
    dead = sorted(f"nats://127.0.0.1:{free_port()}" for _ in range(2))
    assert await refusal(",".join(dead)) == (
        f"cannot connect to {dead[0]}: connection refused; {dead[1]}: connection refused"
    )
    server = nats_server()
    for _ in range(5):
        assert await publishes([*dead, server.url])


async def test_a_silent_server_times_out(nats_server):
    server = nats_server()
    server.freeze()
    assert (await refusal(server.url, connect_timeout=0.05)).endswith("timed out")


async def test_a_write_follows_what_the_client_has_buffered(nats_server, started):
    receiver = started(NatsReceiver((server := nats_server()).url, "a"))
    async with connected(server.url) as connection:
        await connection.client.publish("a", b"1")
        assert await connection.write(b"PUB a 1\r\n2\r\n") == []
    assert [message.data for message in receiver.wait(2)] == [b"1", b"2"]


async def test_keepalive_notices_a_frozen_server_and_wakes_every_waiter(nats_server, monkeypatch):
    monkeypatch.setattr(transport, "PING_INTERVAL", 0.1)
    server, losses = nats_server(), []
    async with connected(server.url, losses) as connection:
        server.freeze()
        tuned = connection.client._transport._io_writer.get_extra_info("socket")
        assert tuned.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        request, write = await asyncio.gather(
            connection.client.request("a", timeout=PATIENCE),
            connection.write(b"PUB a 1\r\nx\r\n" * 1_000_000),
            return_exceptions=True,
        )
        assert isinstance(request, ConnectionError) and isinstance(write, Retry)
        assert not connection.is_open
    assert list(map(str, losses)) == [f"lost {server.url}: the server stopped answering"]


@pytest.mark.parametrize("ending", ["close", "loss", "refusal", "cancel"])
async def test_no_task_outlives_a_connection(nats_server, ending):
    server, losses = nats_server("authorization {token: token-4711}"), []
    before = asyncio.all_tasks()
    if ending == "refusal":
        await refusal(server.url)
    elif ending == "cancel":
        server.freeze()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(publishes(server.url), 0.05)
    else:
        async with connected(server.url, losses, token="token-4711") as connection:
            await connection.client.subscribe("a", cb=asyncio.sleep)
            if ending == "loss":
                server.kill()
                await eventually(lambda: losses)
    await eventually(lambda: asyncio.all_tasks() == before, asyncio.all_tasks)
    assert len(losses) == (ending == "loss")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"url": bad}, "expected a URL") for bad in ("http://h", "h:x", "", "nats://a:1/c@h")),
        ({"user": "me"}, "go together"),
        ({"token": "token-4711", "user": "me", "password": "pass-4711"}, "keep one"),
        ({"nkey": "./user.nk"}, "starts with SU"),
        ({"nkey": "SU4711"}, "starts with SU"),
        ({"credentials": "absent.creds"}, "cannot read absent.creds"),
        ({"credentials": os.devnull}, "holds a user JWT"),
    ],
)
def test_bad_options_say_what_is_wrong(options, message):
    with pytest.raises(ValidationError, match=message):
        NatsOptions(**{"url": "127.0.0.1", **options})
