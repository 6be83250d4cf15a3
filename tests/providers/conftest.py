import asyncio
from contextlib import suppress

import pytest

from relay import Fatal, Retry
from relay.testing.frames import RecordingIntake
from tests.support.waiting import PATIENCE, eventually


class Client(RecordingIntake):
    """One connection of a provider to its simulator, and all that it has told the host."""

    def __init__(self, source, **state):
        super().__init__(**state)
        self.source = source
        self.task = asyncio.create_task(source.run(self))

    async def until(self, condition):
        await eventually(lambda: condition() or self.task.done(), "the provider")
        assert condition(), self.task.exception()

    async def ended(self):
        with pytest.raises((Fatal, Retry)) as caught:
            await asyncio.wait_for(self.task, PATIENCE)
        return caught.value

    async def reconfigure(self, **changes):
        options = self.source.options
        given = {name: getattr(options, name) for name in options.model_fields_set}
        return await self.source.reconfigure(type(options)(**{**given, **changes}))


@pytest.fixture
async def connect():
    clients = []

    def start(plugin, simulator, options, **state):
        given = {"api_key": simulator.key, **options, "base_url": simulator.base_url}
        clients.append(Client(plugin(plugin.Options(**given)), **state))
        return clients[-1]

    yield start
    for client in clients:
        client.task.cancel()
        with suppress(asyncio.CancelledError, Fatal, Retry):
            await client.task
