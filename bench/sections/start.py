"""The time from exec to systemd's READY=1, with a full journal."""

import asyncio
import logging
import os
import select
import socket
import time
from pathlib import Path

from bench.plan import Plan
from bench.report.results import Sample, Table
from bench.rig.contender import Wiring
from bench.rig.feed import Feed
from bench.rig.processes import Program, free_port, in_own_process
from bench.rig.relay_daemon import RELAY, SINK, state_dir
from bench.rig.routes import NATS
from bench.rig.ticks import tick
from bench.rig.trial import scratch_folder
from relay.config.model import JournalSettings
from relay.daemon.control_client import ask
from relay.journal import Columns, Journal

_EVENTS_PER_ROW = 20
_READY = "start to READY, s"


def run(plan: Plan) -> Table:
    table = Table(
        "Start with a full journal",
        f"A dead sink's backlog, {_EVENTS_PER_ROW} events to a row, fills the default 1 GiB. The "
        "journal is dropped from the page cache before each start, and each run ends in SIGKILL.",
    )
    with scratch_folder() as folder, in_own_process(Feed, NATS.transport) as feed:
        asyncio.run(_fill(state_dir(folder)))
        wiring = Wiring(NATS, feed.port(), free_port(), folder)
        plan.alternate(table, {RELAY.name: lambda: _start(wiring)})
    if table.rows:
        table.under("start to READY", table.median(RELAY.name, _READY), 1.5, " s")
    return table


async def _fill(state: Path) -> None:
    logging.getLogger("relay.journal").setLevel(logging.ERROR)  # it would warn that it is full
    state.mkdir(mode=0o700)
    journal = await Journal.open(state, JournalSettings())
    writer = asyncio.create_task(journal.run())
    journal.sink(SINK, "oldest")
    source = await journal.source("gold", "benchmark")
    numbers = range(_EVENTS_PER_ROW)
    columns = Columns(
        ids=[f"{number:024}" for number in numbers],
        types=["tick" for _ in numbers],
        keys=["XAU-USD-SPOT" for _ in numbers],
        times=["2026-06-21T14:22:01Z" for _ in numbers],
        data=[b'{"symbol":"XAU-USD-SPOT","price":"3.%07d"}' % number for number in numbers],
        raw=[tick(number) for number in numbers],
    )
    while not (journal.paused or writer.done()):
        while journal.has_room:
            journal.append(source, columns)
        await journal.sync()
    journal.finish()
    await writer
    await journal.close()


def _start(wiring: Wiring) -> Sample:
    state = state_dir(wiring.folder)
    for file in state.glob("journal.db*"):
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    command = RELAY.command(wiring)
    name = f"relay-bench-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        began = time.monotonic()
        with Program(command, wiring.folder / "relay.log", {"NOTIFY_SOCKET": f"@{name}"}) as relay:
            relay.wait_for(lambda: _hears_ready(systemd), "READY=1")
            seconds = time.monotonic() - began
            journal = ask(state, "status")["journal"]
    return {
        _READY: seconds,
        "journal, MiB": journal["bytes"] / 1024**2,
        "events": journal["events"],
    }


def _hears_ready(systemd: socket.socket) -> bool:
    while select.select([systemd], [], [], 10)[0]:
        if b"READY=1" in systemd.recv(4096).splitlines():
            return True
    return False
