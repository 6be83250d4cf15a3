"""Receivers for what relay publishes to NATS. They block, and need no event loop."""

import asyncio
import json
import threading

import nats

from tests.support.waiting import PATIENCE, wait_for


class NatsReceiver:
    """A core subscriber on a thread of its own, which can also manage and read streams.

    Use it as `started(NatsReceiver(server.url))`. It does not reconnect: after a server restart,
    call `start` again. With `subject=None` it subscribes to nothing. `login` goes to nats-py.
    """

    def __init__(self, url, subject="relay.>", **login):
        self.url, self.subject, self.login = url, subject, login
        self.messages = []
        self._loop = self._client = None

    def start(self):
        self.kill()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._run(self._connect())
        return self

    def kill(self):
        if self._loop:
            self._run(self._disconnect())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            self._loop = None

    @property
    def payloads(self):
        return [message.data for message in self.messages]

    @property
    def events(self):
        return [json.loads(payload) for payload in self.payloads]

    def wait(self, count):
        """The messages (`subject`, `data`, `headers`), once there are `count`."""
        wait_for(
            lambda: len(self.messages) >= count,
            lambda: f"{count} NATS messages, got {len(self.messages)}",
        )
        return list(self.messages)

    def jetstream(self, method, *args, timeout=5, **kwargs):
        """Call a method of nats-py's JetStream context, such as `stream_info`."""
        return self._run(getattr(self._client.jetstream(timeout=timeout), method)(*args, **kwargs))

    def add_stream(self, name, subjects=("relay.>",), **config):
        return self.jetstream("add_stream", name=name, subjects=list(subjects), **config)

    def count(self, stream):
        return self.jetstream("stream_info", stream).state.messages

    def stored(self, stream):
        """Every message that the stream holds now, in order."""
        count = self.count(stream)
        return self._run(self._read(stream, count), PATIENCE + count / 500)

    def _run(self, coroutine, timeout=PATIENCE):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(timeout)

    async def _connect(self):
        async def keep(message):
            self.messages.append(message)

        async def ignore(error):
            pass

        self._client = await nats.connect(
            self.url, allow_reconnect=False, error_cb=ignore, connect_timeout=PATIENCE, **self.login
        )
        if self.subject:
            await self._client.subscribe(self.subject, cb=keep)
            for _ in range(2):  # the first PING can overtake the subscription
                await self._client.flush()

    async def _disconnect(self):
        if self._client:
            await asyncio.wait([asyncio.create_task(self._client.close())], timeout=1)
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _read(self, stream, count):
        if not count:
            return []
        reader = await self._client.jetstream().subscribe(">", stream=stream, ordered_consumer=True)
        messages = [await reader.next_msg(PATIENCE) for _ in range(count)]
        await reader.unsubscribe()
        return messages


def stream_messages(url, stream, **login):
    """Every message that a stream holds now, over a connection of its own."""
    receiver = NatsReceiver(url, None, **login).start()
    try:
        return receiver.stored(stream)
    finally:
        receiver.kill()
