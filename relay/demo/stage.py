"""Sets the demo up, runs the daemon in this process, and clears everything away."""

import asyncio
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from relay.daemon.process import run_daemon
from relay.demo.feed import MetalsFeed

_CONFIG = """\
# The demo's config. Save a change, and the running demo takes it.
state_dir: ./state
http: {{listen: "127.0.0.1:{port}"}}
log: {{level: warning}}

sources:
  gold:
    type: goldprice
    transport: websocket
    symbols: [XAU-USD-SPOT]
    api_key: not-a-real-key
    base_url: http://127.0.0.1:{feed_port}
  silver:
    type: goldprice
    transport: sse
    symbols: [XAG-USD-SPOT]
    api_key: not-a-real-key
    base_url: http://127.0.0.1:{feed_port}

sinks:
  events:
    type: sse
  archive:
    type: file
    path: ./ticks.jsonl
"""


def usable_port(wanted: int) -> int:
    """The wanted port if relay could listen on it, else any free one."""
    try:
        probe = socket.create_server(("127.0.0.1", wanted))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return int(probe.getsockname()[1])


def run_demo(port: int, audience: Callable[[Path], None]) -> int:
    """Returns the exit code. `audience` gets the config on a thread, and ends the demo with it."""
    with TemporaryDirectory(prefix="relay-demo-") as folder, _simulated_feed() as feed_port:
        config_file = Path(folder, "relay.yaml")
        config_file.write_text(_CONFIG.format(port=port, feed_port=feed_port))
        over = threading.Event()

        def watch() -> None:
            try:
                audience(config_file)
            finally:
                if not over.is_set():
                    stop()

        threading.Thread(target=watch, daemon=True).start()
        try:
            return run_daemon(config_file)
        finally:
            over.set()
            for number in (signal.SIGINT, signal.SIGTERM):  # nothing may cut the clearing short
                signal.signal(number, signal.SIG_IGN)


def stop() -> None:
    os.kill(os.getpid(), signal.SIGTERM)


@contextmanager
def _simulated_feed() -> Iterator[int]:
    """Serves on a thread of its own, as a stranger's server would. Gives the port."""
    listener = socket.create_server(("127.0.0.1", 0))
    finished = threading.Event()

    async def serve() -> None:
        async with MetalsFeed().serve(listener):
            while not finished.is_set():
                await asyncio.sleep(0.1)

    port = listener.getsockname()[1]
    thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
    thread.start()
    try:
        yield port
    finally:
        finished.set()
        thread.join(1)
