"""The Unix socket through which commands reach the daemon. `control_client` gives the protocol."""

import asyncio
import inspect
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from relay.api.explain import explain
from relay.daemon.control_client import SOCKET_NAME, ControlError, socket_address
from relay.journal import JournalError
from relay.language.exact_json import encode_json

log = logging.getLogger("relay.control")

Handlers = Mapping[str, Callable[..., Any]]
"""By command: a coroutine function for one result, or an async generator for several."""


@asynccontextmanager
async def serve_control(state_dir: Path, handlers: Handlers) -> AsyncIterator[None]:
    """Call it under the state directory's lock, which makes a leftover socket safe to remove."""
    path = state_dir / SOCKET_NAME
    listener = socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with socket_address(state_dir) as address:
            listener.bind(address)
        os.chmod(path, 0o600)  # before it listens
    except OSError as error:
        listener.close()
        raise JournalError(f"cannot create the control socket {path}: {error.strerror}") from None
    clients: set[asyncio.Task[None]] = set()

    def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(_serve_client(reader, writer, handlers))
        clients.add(task)
        task.add_done_callback(clients.discard)

    server = await asyncio.start_unix_server(connected, sock=listener, limit=2**20)
    try:
        yield
    finally:
        server.close()
        for task in clients:
            task.cancel()
        with suppress(OSError):
            path.unlink()


async def _serve_client(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, handlers: Handlers
) -> None:
    async def reply(**body: Any) -> None:
        writer.write(encode_json(body) + b"\n")
        await writer.drain()

    try:
        try:
            call = _begin(await reader.readline(), handlers)
            if not inspect.isasyncgen(call):
                await reply(result=await call)
                return
            # A stream may have nothing to write for days, so its client's leaving is watched.
            hangup = asyncio.create_task(_cancel_on_hangup(reader, asyncio.current_task()))
            try:
                async for result in call:
                    await reply(result=result)
            finally:
                hangup.cancel()
        except (ControlError, JournalError) as error:
            await reply(error=str(error))
        except OSError:
            raise
        except Exception as error:
            log.debug("a command failed", exc_info=True)
            await reply(error=explain(error))
    except (OSError, RuntimeError):  # the client has gone; uvloop says so with a RuntimeError
        pass
    finally:
        writer.close()


async def _cancel_on_hangup(reader: asyncio.StreamReader, task: asyncio.Task[Any] | None) -> None:
    with suppress(OSError):
        await reader.read(1)
    if task:
        task.cancel()


def _begin(line: bytes, handlers: Handlers) -> Any:
    try:
        arguments = json.loads(line)
        return handlers[arguments.pop("command")](**arguments)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ControlError(
            "the daemon does not know this request; after an upgrade, restart it"
        ) from None
