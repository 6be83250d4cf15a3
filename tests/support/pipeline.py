"""The real supervisor and journal on the test's event loop, with plugins that the test steers."""

import asyncio
from contextlib import asynccontextmanager
from pathlib import Path

from relay import Item, Sink, Source
from relay.config.model import Config, SinkSpec, SourceSpec, TransformSpec
from relay.daemon.commands import Commands
from relay.daemon.supervisor import Supervisor
from relay_plugins.formats import relay_formats
from tests.support.journals import running_journal
from tests.support.waiting import eventually

FORMATS = {format.name: format for format in relay_formats()}
QUICK = {"initial": "10ms", "max": "20ms"}


def tick(price, key="XAU", **fields):
    return Item({"price": price}, "tick", key, **fields)


class Upstream:
    """Each step put on `steps` is a list of items, an exception, or a function of the intake."""

    def __init__(self, transforms=(), **options):
        self.steps = asyncio.Queue()
        self.cursors = []
        self.open = 0
        upstream = self

        class Steered(Source):
            name = "steered"

            async def run(self, intake):
                upstream.cursors.append(intake.cursor)
                assert not upstream.open
                upstream.open += 1
                try:
                    intake.connected()
                    while True:
                        await upstream._take(await upstream.steps.get(), intake)
                finally:
                    upstream.open -= 1

        self.plugin = Steered
        self.options = {"reconnect": QUICK, **options}
        self.transforms = tuple(TransformSpec(each, each.Options()) for each in transforms)

    async def _take(self, step, intake):
        try:
            if isinstance(step, BaseException):
                raise step
            if callable(step):
                step(intake)
            else:
                await intake.emit(step)
                await intake.flush()
        finally:
            self.steps.task_done()

    async def do(self, *steps):
        for step in steps:
            self.steps.put_nowait(step)
        await self.steps.join()

    def spec(self, name):
        options = self.plugin.Options.model_validate(self.options)
        return SourceSpec(name, self.plugin, options, self.transforms)


class Downstream:
    """Records what it is sent. `down` fails `open` and `send`; `on_send` may do anything first."""

    def __init__(self, on_send=None, attributes=None, **options):
        self.messages = []
        self.batches = []
        self.calls = []
        self.down = False
        self.on_send = on_send
        downstream = self

        class Recording(Sink):
            name = "recording"

            async def open(self):
                downstream.sink = self
                downstream._call("open")

            async def send(self, messages):
                downstream._call("send")
                downstream.batches.append([message.event.seq for message in messages])
                try:
                    if downstream.on_send:
                        await downstream.on_send(messages)
                except BaseException:
                    messages = [message for message in messages if message.settled]
                    raise
                finally:
                    downstream.messages += [each for each in messages if each.rejection is None]

            async def close(self):
                downstream.calls.append("close")

        self.plugin = type("Recording", (Recording,), attributes or {})
        self.options = {"retry": QUICK, **options}

    def _call(self, name):
        self.calls.append(name)
        if self.down:
            raise ConnectionRefusedError(111, "down")

    @property
    def seqs(self):
        return [message.event.seq for message in self.messages]

    @property
    def prices(self):
        return [message.event.data["price"] for message in self.messages]

    async def wait(self, count):
        await eventually(lambda: len(self.messages) >= count, lambda: f"{count}, got {self.seqs}")

    def spec(self, name):
        options = self.plugin.Options.model_validate(self.options)
        return SinkSpec(name, self.plugin, options, FORMATS[options.format])


class Pipeline:
    def __init__(self, journal):
        self.journal = journal
        self.supervisor = Supervisor(journal, None)
        self.commands = Commands(self.supervisor, journal)

    async def apply(self, parts, **how):
        sources = {n: part.spec(n) for n, part in parts.items() if isinstance(part, Upstream)}
        sinks = {n: part.spec(n) for n, part in parts.items() if isinstance(part, Downstream)}
        return await self.supervisor.apply(Config(Path(), Path(), sources, sinks), **how)

    def report(self, name):
        return {**self.supervisor.sources, **self.supervisor.sinks}[name].report()

    async def wait(self, name, **expected):
        await eventually(
            lambda: expected.items() <= self.report(name).items(),
            lambda: f"{expected} in {self.report(name)}",
        )
        return self.report(name)


@asynccontextmanager
async def pipeline(folder, journal=None, **parts):
    async with running_journal(folder, **(journal or {})) as opened:
        running = Pipeline(opened)
        await running.apply(parts)
        try:
            yield running
        finally:
            await running.supervisor.stop_sources()
            await running.supervisor.stop_sinks(5)
