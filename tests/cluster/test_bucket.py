import asyncio

import pytest

from relay.cluster.bucket import Bucket, Conflict
from relay.cluster.records import Checkpoint, Identity, Lease
from relay.cluster.view import View
from relay.config.model import ClusterSettings
from tests.support.nats import NatsReceiver
from tests.support.waiting import eventually


def lease(node, cursor):
    return Lease(Identity(node, node, node), 1, checkpoint=Checkpoint(cursor=cursor))


@pytest.fixture
async def follow():
    tasks = []

    def start(url, **settings):
        view = View()
        bucket = Bucket(ClusterSettings(url=url, lease=1, **settings), view, lambda: None)
        tasks.append(asyncio.create_task(bucket.run()))
        return bucket, view

    yield start
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def test_a_stale_holder_cannot_overwrite_the_checkpoint(nats_server, follow):
    bucket, view = follow(nats_server().url)
    await eventually(lambda: view.current_since)
    await bucket.write("source.x", lease("a", "1"), 0)
    stale = view["source.x"].revision
    await bucket.write("source.x", lease("b", "9"), stale)
    with pytest.raises(Conflict):
        await bucket.write("source.x", lease("a", "2"), stale)
    assert view["source.x"].record == lease("b", "9")


async def test_a_deleted_bucket_is_made_anew_and_its_leases_stand(nats_server, started, follow):
    server = nats_server()
    bucket, view = follow(server.url)
    await eventually(lambda: view.current_since)
    await bucket.write("source.x", lease("a", "1"), 0)
    started(NatsReceiver(server.url, None)).jetstream("delete_stream", "KV_relay")
    await eventually(lambda: view["source.x"].revision == 0 and view.current_since)
    assert view["source.x"].record == lease("a", "1")
    await bucket.write("source.x", lease("a", "2"), 0)


async def test_it_logs_in_over_tls_and_says_what_is_refused(nats_server, certificates, follow):
    rights = '{publish: ["$KV.relay.>", "$JS.API.>", "$JS.FC.>"], subscribe: "_INBOX.>"}'
    server = nats_server(
        f"authorization {{users: [{{user: u, password: open-sesame, permissions: {rights}}}]}}\n"
        f'tls {{cert_file: "{certificates.server_cert}", key_file: "{certificates.server_key}"}}'
    )
    tls = {"ca": certificates.ca}
    wrong, _ = follow(server.url, user="u", password="wrong-word", tls=tls)
    login = {"user": "u", "password": "open-sesame", "tls": tls}
    many, _ = follow(server.url, **login, bucket="many", replicas=3)
    bucket, view = follow(server.url, **login)
    await eventually(lambda: view.current_since)
    await bucket.write("source.x", lease("a", "1"), 0)
    await eventually(lambda: "refused the login" in str(wrong.error), lambda: wrong.error)
    await eventually(lambda: "bucket many: replicas" in str(many.error), lambda: many.error)
