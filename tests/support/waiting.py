"""Waiting on conditions, and finding ports."""

import asyncio
import itertools
import os
import socket
import time

PATIENCE = 30


def wait_for(condition, what="", timeout=PATIENCE):
    """Poll until `condition()` is true, and return its value. `what` may be a function."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        _check(deadline, what or condition.__name__)
        time.sleep(0.02)
    return value


async def eventually(condition, what="", timeout=PATIENCE):
    """`wait_for`, on an event loop."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        _check(deadline, what or condition.__name__)
        await asyncio.sleep(0.01)
    return value


def _check(deadline, what):
    if time.monotonic() > deadline:
        raise AssertionError(f"timed out waiting for {what() if callable(what) else what}")


_candidates = itertools.count(os.getpid() * 97)
_reservations = []


def free_port():
    """A loopback port that stays ours while its server is down.

    It lies below the kernel's ephemeral range, and a UDP socket on the same number tells parallel
    test processes that it is taken.
    """
    while True:
        port = 12000 + next(_candidates) % 20000
        reservation = socket.socket(type=socket.SOCK_DGRAM)
        try:
            reservation.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            reservation.close()
            continue
        _reservations.append(reservation)
        if len(_reservations) > 200:
            _reservations.pop(0).close()
        return port


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
