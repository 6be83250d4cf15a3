"""The listening port. While it cannot be opened, relay runs on and keeps trying."""

import asyncio
import errno
import logging
import os
import socket
import ssl
import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from relay.api.explain import explain
from relay.api.options import loading_tls_files
from relay.config.model import HttpSettings
from relay.pipeline.health import Health
from relay.web.client import GOODBYE_TIMEOUT

log = logging.getLogger("relay.http")

RETRY_INTERVAL = 1.0
_BACKLOG = 2048
_IDLE_TIMEOUT = 75.0
_FIXES = {
    errno.EADDRINUSE: "stop what holds the port, or change http.listen",
    errno.EACCES: "choose a port above 1023 in http.listen",
    errno.EADDRNOTAVAIL: "name one of this machine's addresses in http.listen",
}

# aiohttp logs each malformed request with a traceback that quotes it, token and all.
_unheard = logging.Logger("unheard", logging.CRITICAL + 1)


class Listener:
    def __init__(
        self,
        settings: HttpSettings,
        handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]],
    ) -> None:
        self.health = Health()
        self._settings = settings
        self._port = settings.address[1]
        self._tls: ssl.SSLContext | None = None
        self._server: asyncio.Server | None = None
        self._retrying: asyncio.Task[None] | None = None
        self._http = web.Server(
            handler,
            handler_cancellation=True,
            access_log=None,
            logger=_unheard,
            keepalive_timeout=_IDLE_TIMEOUT,
            auto_decompress=False,
        )

    @property
    def url(self) -> str:
        host = self._settings.address[0]
        scheme = "https" if self._settings.tls else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self._port}"

    def fits(self, settings: HttpSettings) -> bool:
        return (settings.address, settings.tls) == (self._settings.address, self._settings.tls)

    async def open(self) -> None:
        if not await self._bind():
            self._retrying = asyncio.create_task(self._retry())

    async def _retry(self) -> None:
        while self._server is None:
            await asyncio.sleep(RETRY_INTERVAL)
            await self._bind()

    async def _bind(self) -> bool:
        settings = self._settings
        try:
            self._tls = settings.tls.server_context() if settings.tls else None
            self._server = await asyncio.get_running_loop().create_server(
                self._http, *settings.address, ssl=self._tls, backlog=_BACKLOG
            )
        except (OSError, ValueError) as error:
            reason = f"cannot listen on {settings.listen}: {_explain_bind(error)}"
            if reason != self.health.error:
                log.error("%s", reason)
            self.health = Health("backoff", reason, time.monotonic() + RETRY_INTERVAL)
            return False
        self._port = self._server.sockets[0].getsockname()[1]
        self.health = Health("live")
        log.info("listening on %s", self.url)
        return True

    def reload_certificate(self) -> None:
        """A renewed certificate serves new connections, and the open ones go on."""
        if self._tls and (files := self._settings.tls):
            try:
                files.server_context()  # a load that fails halfway would spoil the one in use
                with loading_tls_files(files.cert, files.key):
                    self._tls.load_cert_chain(files.cert, files.key, password="")
            except ValueError as error:
                log.error("the old TLS certificate stays in use: %s", error)

    async def close(self) -> None:
        if self._retrying:
            self._retrying.cancel()
            await asyncio.wait([self._retrying])
        if self._server:
            self._server.close()
        transports = [each.transport for each in self._http.connections if each.transport]

        def cut_off() -> None:
            for transport in transports:
                transport.abort()

        # Ours runs out first: aiohttp logs a traceback if a handler ends just as its own does.
        deadline = asyncio.get_running_loop().call_later(GOODBYE_TIMEOUT, cut_off)
        self._http.pre_shutdown()
        await self._http.shutdown(6 * GOODBYE_TIMEOUT)
        await asyncio.sleep(0)  # uvloop sends the last writes at the end of a turn
        deadline.cancel()
        cut_off()


def _explain_bind(error: OSError | ValueError) -> str:
    if isinstance(error, socket.gaierror):
        return "the host name is unknown; check http.listen"
    if isinstance(error, OSError) and error.errno in _FIXES:
        return f"{os.strerror(error.errno).lower()}; {_FIXES[error.errno]}"
    return explain(error)
