"""A running daemon between a feed and a webhook, for tests of an operator's commands."""

import os
import pty
import select
import subprocess
import termios
from contextlib import contextmanager, suppress

from click.testing import CliRunner

from relay.cli import main
from relay.testing.feeds import SseFeed
from tests.support.process import COMMAND, Relay
from tests.support.waiting import wait_for
from tests.support.webhook import WebhookReceiver

SECRET = "s3cr3t-t0ken-value"
HOSTILE = "[bold]x[/]\x1b[2J\x9b31m\u202e\nforged"


def assert_harmless(text):
    assert all(line.isprintable() for line in text.split("\n")), ascii(text)
    assert "\nforged" not in text


class Rig:
    """The source `feed` takes `{"n", "k", "t"}` as data, key and type. The sink is `hook`."""

    def __init__(self, folder, feed, hook):
        self.feed, self.hook = feed, hook
        source = {
            "type": "sse",
            "url": feed.url,
            "headers": {"Authorization": f"Bearer {SECRET}"},
            "reconnect": {"initial": "20ms", "max": "50ms"},
            "frames": [
                {"match": {"bad": True}, "split": "nothing"},
                {"key": "{k}", "type": "{t|message}"},
            ],
        }
        sink = {"type": "webhook", "url": hook.url, "retry": {"initial": "20ms", "max": "50ms"}}
        self.config = {"sources": {"feed": source}, "sinks": {"hook": sink}}
        self.daemon = Relay(folder, self.config)

    def emit(self, *frames):
        """Returns once they are in the journal. A number stands for `{"n": NUMBER}`."""
        head = self.daemon.status()["journal"]["head"] + len(frames)
        self.feed.send(*({"n": each} if isinstance(each, int) else each for each in frames))
        self.daemon.wait_status(lambda status: status["journal"]["head"] >= head)

    def reload(self):
        self.daemon.configure(self.config)
        assert self.call("reload").exit_code == 0

    def wait_sink(self, **fields):
        self.daemon.wait_status(lambda status: fields.items() <= status["sinks"]["hook"].items())

    @property
    def delivered(self):
        return [event["data"]["n"] for event in self.hook.events]

    def run(self, *words, input=""):
        """The installed command."""
        return self.daemon.command(*words, input=input)

    def call(self, *words, input=None):
        """The same in this process, which spares a start of Python."""
        words = [*map(str, words), "-c", str(self.daemon.config_file)]
        return CliRunner().invoke(main, words, input=input, catch_exceptions=False)

    def spawn(self, *words, **options):
        return Running(*words, "-c", self.daemon.config_file, **options)


@contextmanager
def running_rig(folder, adjust=lambda config: None):
    hook = WebhookReceiver().start()
    with SseFeed() as feed:
        rig = Rig(folder, feed, hook)
        try:
            adjust(rig.config)
            rig.daemon.configure(rig.config)
            rig.daemon.start().wait_live()
            yield rig
        finally:
            rig.daemon.kill()
            hook.kill()


class Running:
    """A command whose two outputs go to one pipe or terminal, to be read as they come."""

    def __init__(self, *words, terminal=None, env=None, answers=False):
        """`terminal` is its rows and columns."""
        self._reader, writer = pty.openpty() if terminal else os.pipe()
        if terminal:
            termios.tcsetwinsize(writer, terminal)
        unset = ("NO_COLOR", "COLUMNS", "LINES", "PYTHONUNBUFFERED")
        inherited = {name: value for name, value in os.environ.items() if name not in unset}
        self.process = subprocess.Popen(
            [COMMAND, *map(str, words)],
            stdin=subprocess.PIPE if answers else subprocess.DEVNULL,
            stdout=writer,
            stderr=writer,
            env={**inherited, **(env or {})},
        )
        os.close(writer)
        self._read = b""

    @property
    def output(self):
        with suppress(OSError):  # a terminal's way to say that the other end has closed
            while select.select([self._reader], [], [], 0)[0]:
                if not (more := os.read(self._reader, 65536)):
                    break
                self._read += more
        return self._read.decode(errors="replace").replace("\r\n", "\n")

    def wait_for(self, text, times=1):
        wait_for(lambda: self.output.count(text) >= times, lambda: f"{text!r} in {self.output!r}")

    def wait(self):
        wait_for(lambda: (self.output, self.process.poll())[1] is not None, lambda: self.output)
        return self.process.returncode

    def answer(self, text):
        self.process.stdin.write(f"{text}\n".encode())
        self.process.stdin.close()

    def stop_reading(self):
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), self._reader)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._reader)
