"""A folder with a config and plugins of its own, for the tests of loading."""

from textwrap import dedent

import pytest

from relay.config.errors import ConfigError
from relay.config.loader import load_config

PLUGINS = '''
import pathlib
from typing import Any, Literal

from pydantic import Field

from relay import *


class Feed(Source):
    """A feed for tests."""

    name = "feed"

    class Options(Source.Options):
        url: str = ""
        api_key: Secret | None = None
        symbols: list[str] = []
        send: Any = None

    async def run(self, intake): ...


class Scale(Transform):
    name = "scale"

    class Options(Transform.Options):
        by: int = 1

    def apply(self, item): ...


class Batch(Options):
    size: int = 1
    """Events in one request."""


class Room(Sink):
    name = "room"

    class Options(Sink.Options):
        room: str = Field(default="lobby", max_length=40)
        """Where to post."""
        port: int = Field(default=1, le=65535)
        qos: Literal[0, 1, 2] = 1
        version: Literal["5", "3.1.1"] = "5"
        loud: bool = False
        batch: bool | Batch = False
        topic: Template | None = None
        labels: dict[str, str] = {}
        sizes: dict[Literal["s", "l"], list[int]] = {}
        file: pathlib.Path | None = None

    async def send(self, messages): ...


class Door(Sink):
    name = "door"

    class Options(Sink.Options):
        number: str
        """The number on the door."""

    async def send(self, messages): ...


class Window(ServedSink):
    name = "window"

    class Options(ServedSink.Options):
        path: str = "/window"

    @property
    def path(self):
        return self.options.path

    async def serve(self, client, history): ...


@hookimpl
def relay_sources():
    return [Feed]


@hookimpl
def relay_transforms():
    return [Scale]


@hookimpl
def relay_sinks():
    return [Room, Door, Window]
'''


def config_text(source="", sink="", top=""):
    """A config whose source options start on line 5. With one line of them, the sink's on 9."""

    def indented(text):
        return dedent(text).strip("\n").replace("\n", "\n    ")

    return (
        "plugin_dirs: plugins\n"
        f"sources:\n  in:\n    type: feed\n    {indented(source)}\n"
        f"sinks:\n  out:\n    type: room\n    {indented(sink)}\n"
        f"{top}\n"
    )


class Folder:
    def __init__(self, path):
        self.path = path
        self.file = path / "relay.yaml"
        self.plugin("kit", PLUGINS)

    def plugin(self, name, code):
        file = self.path / "plugins" / f"{name}.py"
        file.parent.mkdir(exist_ok=True)
        file.write_text(dedent(code))
        return file

    def write(self, content=None, **parts):
        content = config_text(**parts) if content is None else content
        self.file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return self.file

    def load(self, content=None, **parts):
        return load_config(self.write(content, **parts))

    def source(self, options):
        return self.load(source=options).sources["in"].options

    def sink(self, options):
        return self.load(sink=options).sinks["out"].options

    def error(self, content=None, **parts):
        with pytest.raises(ConfigError) as caught:
            self.load(content, **parts)
        return caught.value

    def report(self, content=None, **parts):
        """The report, with each line starting at its line number."""
        return str(self.error(content, **parts)).replace(f"{self.file}:", "")
