"""Everything that relay needs from inside nats-py. tests/sinks/test_nats_connection.py pins it."""

import ast
import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from nats.aio.client import Client

from relay.api.sockets import tune_socket

_DENIED = re.compile(rb"-ERR\s+'Permissions Violation for Publish to (\"(?:[^\"\\]|\\.)*\")", re.I)


class DirectClient(Client):
    """A client for a single connection, which ends at once and can write a batch in one piece."""

    def __init__(self, on_closed: Callable[[], None]) -> None:
        super().__init__()
        self._on_closed = on_closed
        self._denied: list[str] = []
        self.violation: str | None = None
        """The server's last word on permissions, other than a denied publish."""

    @property
    def standalone(self) -> bool:
        """Whether the server keeps streams itself and has no peers to replicate them to."""
        return bool(self._server_info.get("jetstream")) and "cluster" not in self._server_info

    @property
    def encrypted(self) -> bool:
        return self._transport_encrypted

    async def write_and_confirm(self, commands: bytes) -> list[str]:
        """Returns the denied subjects once the server has read `commands` or the connection ends.

        `flush` cannot do this: its PING may leave ahead of what is buffered.
        """
        assert self._transport
        pong = asyncio.get_running_loop().create_future()
        self._pongs.append(pong)
        self._denied = []
        self._transport.write(b"".join([*self._pending, commands, b"PING\r\n"]))
        self._pending, self._pending_data_size = [], 0
        await pong
        return self._denied

    def abort(self) -> None:
        """Drop the socket, with whatever is unsent, and wake everything that waits on it."""
        self._pending, self._pending_data_size = [], 0
        for name in ("_io_writer", "_bare_io_writer"):
            if writer := getattr(self._transport, name, None):
                writer.transport.abort()
        self._on_closed()
        for pong in self._pongs:
            if not pong.done():
                pong.set_result(False)
        for reply in list(self._resp_map.values()):
            if not reply.done():
                reply.set_exception(ConnectionError("the connection to NATS is closed"))
                reply.exception()  # its request may have failed before it came to wait

    async def _select_next_server(self) -> None:
        # nats-py retries here for two minutes, even when it is told not to reconnect.
        server = self._server_pool[0]
        await self._connect_to_server(server)
        self._current_server = server
        transport: Any = self._transport
        tune_socket(transport._io_writer.get_extra_info("socket"))

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        # nats-py would wait for a frozen peer to take what is buffered.
        self.abort()
        self._transport = None
        await super()._close(status, do_cbs)

    async def _process_err(self, err_msg: str) -> None:
        if "permissions violation" not in err_msg:
            await super()._process_err(err_msg)
            self.abort()  # before the end of the stream can take this error's place
        elif found := _DENIED.match(self._ps.buf):  # err_msg is in lower case, and subjects are not
            self._denied.append(ast.literal_eval(found[1].decode()))  # Go quotes as Python does
            del self._denied[:-65536]
            await super()._process_err(err_msg)
        else:
            self.violation = self._ps.buf.partition(b"\r\n")[0][5:].decode().strip("'")
            await super()._process_err(err_msg)

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        # An account's own limit comes in a later INFO, which nats-py overlooks.
        if info.get("max_payload", 0) > 0:
            self._max_payload = info["max_payload"]
        await super()._process_info(info, initial_connection)

    async def _read_loop(self) -> None:
        await super()._read_loop()
        with suppress(RuntimeError):  # the event loop may be closing
            self.abort()  # nats-py can stop reading and still count as connected
