"""TCP settings that every connection gets."""

import socket
from typing import Any

# A vanished peer is noticed after 60 s of silence and three probes 10 s apart, or after 90 s of
# unacknowledged data.
TCP_OPTIONS: list[tuple[int, int, int]] = [
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    *(
        (socket.IPPROTO_TCP, getattr(socket, name), value)
        for name, value in (
            ("TCP_NODELAY", 1),
            ("TCP_KEEPIDLE", 60),
            ("TCP_KEEPINTVL", 10),
            ("TCP_KEEPCNT", 3),
            ("TCP_USER_TIMEOUT", 90_000),
        )
        if hasattr(socket, name)
    ),
]


def tune_socket(sock: Any) -> None:
    """Turn on keepalive, and turn off Nagle's delay."""
    for level, option, value in TCP_OPTIONS:
        sock.setsockopt(level, option, value)
