"""The sd_notify protocol. Outside systemd it does nothing."""

import logging
import os
import socket
import time

from relay.api.explain import excerpt

log = logging.getLogger("relay.systemd")


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._status = ""
        self._unsent: dict[str, str] = {}
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.watchdog = int(microseconds) / 1e6 if ours and microseconds.isdecimal() else 0.0
        """The seconds after which systemd kills a silent service, or 0."""

    @property
    def active(self) -> bool:
        return bool(self._address)

    def ready(self) -> None:
        self._send("state", "READY=1")

    def reloading(self) -> None:
        self._send("state", f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self, seconds: float) -> None:
        self._send("state", f"STOPPING=1\nEXTEND_TIMEOUT_USEC={int(seconds * 1e6)}")

    def status(self, text: str) -> None:
        """Call it regularly: it also sends what systemd was too busy to take."""
        if text != self._status:
            self._status = text
            self._unsent["status"] = f"STATUS={excerpt(text, 300)}"
        self._flush()

    def feed_watchdog(self) -> None:
        if self.watchdog:
            self._send("watchdog", "WATCHDOG=1")

    def _send(self, kind: str, message: str) -> None:
        self._unsent[kind] = message
        self._flush()

    def _flush(self) -> None:
        if not self._address or not self._unsent:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as datagrams:
                datagrams.setblocking(False)
                datagrams.sendto("\n".join(self._unsent.values()).encode(), self._address)
            self._unsent.clear()
        except OSError as error:
            self._unsent.pop("watchdog", None)  # sent later, it would vouch for another moment
            log.warning("cannot notify systemd: %s", error.strerror or error)
