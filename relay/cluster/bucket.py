"""The connection to the key-value bucket: it keeps the view current, and writes."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

import nats.errors
from nats.js import errors
from nats.js.client import JetStreamContext
from nats.js.kv import KeyValue

from relay.api.errors import Retry
from relay.api.explain import explain
from relay.cluster.records import Record, decode, encode
from relay.cluster.view import RENEW_EVERY, View, clock
from relay.config.model import ClusterSettings
from relay.transports.nats import NatsConnection

log = logging.getLogger("relay.cluster")


class Bucket:
    def __init__(self, settings: ClusterSettings, view: View, changed: Callable[[], None]) -> None:
        self.error: str | None = None
        """Why the view is not current."""
        self.timeout = min(max(settings.lease / 5, 0.5), 3.0)
        self.retry_pause = min(settings.lease / 20, 0.5)
        self._settings = settings
        self._view = view
        self._changed = changed
        self._stream = f"KV_{settings.bucket}"
        self._store: KeyValue | None = None

    @property
    def is_open(self) -> bool:
        return self._store is not None

    async def run(self) -> None:
        while True:
            self.error = await self._connect_and_follow()
            self._changed()
            # No backoff: every lease in the cluster may be running out.
            await asyncio.sleep(self.retry_pause)

    async def write(self, key: str, record: Record | None, revision: int) -> None:
        """Compare and set. After `Retry`, the write may or may not have been applied."""
        store = self._store
        if store is None:
            raise Retry(self.error or "not connected to NATS")
        try:
            try:
                revision = await store.update(key, encode(record), last=revision)
            except errors.KeyWrongLastSequenceError:
                await self._read(store, key)
                raise Conflict(f"{key} has changed") from None
        except Conflict:
            raise
        except Exception as error:
            raise Retry(self._describe(error, "write to")) from None
        self._observe(key, record, revision)

    async def _read(self, store: KeyValue, key: str) -> None:
        try:
            entry = await store.get(key)
        except errors.KeyNotFoundError as missing:
            if missing.entry:  # deleted by hand
                self._observe(key, None, missing.entry.revision)
            else:
                self._view.observe_missing(key)
        else:
            self._observe(key, decode(key, entry.value), entry.revision or 0)

    def _observe(self, key: str, record: Record | None, revision: int) -> None:
        if self._view.observe(key, record, revision, clock()):
            self._changed()

    async def _connect_and_follow(self) -> str:
        """Returns why it ended. Whatever went wrong, a new connection is the cure."""
        connection = NatsConnection(
            self._settings,
            name=f"relay {self._settings.node}",
            on_lost=lambda error: lost.set_result(str(error)),
            connect_timeout=self.timeout,
        )
        lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        following = asyncio.create_task(self._follow(connection))
        try:
            await asyncio.wait([following, lost], return_when=asyncio.FIRST_COMPLETED)
            return (lost if lost.done() else following).result()
        finally:
            self._store = None
            self._view.disconnected()
            while not following.done():  # nats-py can swallow a cancellation
                following.cancel()
                await asyncio.wait([following], timeout=0.1)
            await connection.close()

    async def _follow(self, connection: NatsConnection) -> str:
        try:
            await connection.open()
            jetstream = connection.client.jetstream(timeout=self.timeout)
            self._store = await self._open(jetstream)
            await self._watch(jetstream, self._store)
        except Exception as error:
            return self._describe(error, "read" if self._store else "open")
        return f"{connection.address} stopped sending the changes to the bucket"

    async def _open(self, jetstream: JetStreamContext) -> KeyValue:
        name, replicas = self._settings.bucket, self._settings.replicas
        try:
            return await jetstream.key_value(name)
        except errors.BucketNotFoundError:
            store = await jetstream.create_key_value(bucket=name, history=1, replicas=replicas)
            log.info("created the bucket %s, with replicas: %d", name, replicas)
            return store

    async def _watch(self, jetstream: JetStreamContext, store: KeyValue) -> None:
        """Returns if the watch falls silent while the bucket changes."""
        lease = self._settings.lease
        watcher: Any = await store.watch(">", inactive_threshold=max(lease, 5.0))
        watched = written = 0
        while True:
            try:
                entry = await watcher.updates(timeout=lease * RENEW_EVERY * 1.2)
            except TimeoutError:
                # A watch lives on one server, and says nothing when that server dies.
                if watched < written:
                    return
                state = (await jetstream.stream_info(self._stream)).state
                written = state.last_seq if state.messages else 0
                if state.last_seq < watched:  # the bucket was made anew
                    return
                continue
            if entry is None:
                self.error = None
                self._view.caught_up(clock())
                self._changed()
            else:
                watched = entry.revision
                self._observe(entry.key, decode(entry.key, entry.value), entry.revision)

    def _describe(self, error: Exception, verb: str) -> str:
        if isinstance(error, Retry):
            return str(error)
        if isinstance(error, errors.APIError) and error.description:
            reason = error.description
        elif isinstance(error, errors.ServiceUnavailableError | nats.errors.NoRespondersError):
            reason = "JetStream is not enabled, or not ready"
        elif isinstance(error, errors.NoStreamResponseError):
            reason = "it has no leader, or is gone"
        elif isinstance(error, TimeoutError):
            reason = "no answer; JetStream may lack a quorum, or this user the permission"
        else:
            reason = explain(error)
        return f"cannot {verb} the NATS bucket {self._settings.bucket}: {reason}"


class Conflict(Retry):
    """The key was not at the expected revision."""
