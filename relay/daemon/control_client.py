"""Talking to a running daemon over its Unix socket.

A request is one line of JSON, `{"command": NAME, ...arguments}`. Each reply is one line,
`{"result": VALUE}` or `{"error": TEXT}`, and the daemon closes the connection after the last.
"""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SOCKET_NAME = "control.sock"
_LONGEST_ADDRESS = 100


class ControlError(Exception):
    """The daemon cannot be reached, or it refused the request."""


@contextmanager
def socket_address(state_dir: Path) -> Iterator[str]:
    """The socket's path, through a descriptor when it is too long for a socket address."""
    path = str(state_dir / SOCKET_NAME)
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS:
        yield path
        return
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)


def stream(
    state_dir: Path, command: str, *, timeout: float | None = None, **arguments: Any
) -> Iterator[Any]:
    """Each result of a command, as it comes."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            with socket_address(state_dir) as address:
                connection.connect(address)
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with connection.makefile("rb") as replies:
                for line in replies:
                    if not line.endswith(b"\n"):
                        raise ConnectionResetError
                    reply = json.loads(line)
                    if "error" in reply:
                        raise ControlError(reply["error"])
                    yield reply["result"]
    except (FileNotFoundError, ConnectionRefusedError):
        raise ControlError(
            f"relay is not running on {state_dir}; start it, or name its config with -c"
        ) from None
    except PermissionError:
        raise ControlError(
            f"only its owner may open {state_dir / SOCKET_NAME}; try again with sudo"
        ) from None
    except TimeoutError:
        raise ControlError(f"relay did not answer within {timeout:g}s") from None
    except ConnectionError:
        raise ControlError("relay closed the connection") from None
    except OSError as error:
        raise ControlError(f"cannot reach relay on {state_dir}: {error.strerror}") from None


def ask(state_dir: Path, command: str, *, timeout: float | None = 30, **arguments: Any) -> Any:
    """The result of a command that has one."""
    for result in stream(state_dir, command, timeout=timeout, **arguments):
        return result
    raise ControlError("relay closed the connection")
