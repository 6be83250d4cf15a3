"""`relay demo`."""

import json
import os
import shlex
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

import click

from relay.api.units import parse_duration
from relay.cli.remote import Remote
from relay.cli.terminal import paint
from relay.daemon.control_client import ControlError, stream
from relay.language.escapes import printable


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8787,
    show_default=True,
    metavar="PORT",
    help="For the page and the SSE endpoint. If it is busy, a free one is taken.",
)
@click.option("--duration", type=parse_duration, metavar="TIME", help="End after this, like 30s.")
@click.pass_context
def demo(context: click.Context, port: int, duration: float | None) -> None:
    """Watch a simulated metals feed go through relay.

    It needs no key, broker or network, and leaves nothing behind.

    \b
    Example:
      relay demo --duration 30s
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # as in `relay run`
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    from relay.demo.stage import run_demo, stop, usable_port

    chosen = usable_port(port)
    if port not in (0, chosen):
        click.echo(f"Port {port} is not free, so the demo uses {chosen}.")

    def audience(config_file: Path) -> None:
        remote = Remote(config_file)
        _wait_until_running(remote)
        if duration is not None:
            timer = threading.Timer(min(duration, threading.TIMEOUT_MAX), stop)
            timer.daemon = True
            timer.start()
        try:
            _say(_welcome(f"http://127.0.0.1:{chosen}", config_file))
            _print_ticks(remote)
        except (ControlError, OSError):  # the daemon has stopped, or the reader has gone
            return

    context.exit(run_demo(chosen, audience))


def _wait_until_running(remote: Remote) -> None:
    while True:
        try:
            remote.status()
            return
        except ControlError:
            time.sleep(0.05)


def _welcome(address: str, config_file: Path) -> str:
    relay = "relay" if shutil.which("relay") else f"{shlex.quote(sys.executable)} -m relay"
    return f"""\
{paint("These prices are simulated.", bold=True)} Gold comes over WebSocket and silver over SSE,
from a feed on this machine, through relay's real providers and journal.

  the page     {address}/
  the stream   curl -N {address}/events
  the status   {relay} status -c {shlex.quote(str(config_file))}

Ctrl-C ends the demo.
"""


def _print_ticks(remote: Remote) -> None:
    prices: dict[Any, float] = {}
    for news in stream(remote.state_dir, "tail", where='[{"type":"tick"}]', last=100, sources=[]):
        for event in map(json.loads, news["events"]):
            try:
                symbol, price = event["key"], event["data"]["price"]
                change = float(price) - prices.get(symbol, float(price))
                prices[symbol] = float(price)
            except (KeyError, TypeError, ValueError):  # from a source that the user has added
                continue
            moved = paint(f"{change:+7.3f}", fg="red" if change < 0 else "green")
            label = f"{event['received'][11:]}  {event['source']:7} {symbol}  {price:>8}"
            _say(f"{printable(label)}  {moved}")


def _say(text: str) -> None:
    # Past the buffer, whose lock this thread must not hold while the process exits.
    line = (text if os.isatty(1) else click.unstyle(text)) + "\n"
    os.write(1, line.encode(errors="replace"))
