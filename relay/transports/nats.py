"""Connecting to NATS, for the sink and the cluster alike."""

import asyncio
import random
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, field_validator, model_validator

from relay.api.errors import Retry
from relay.api.explain import explain
from relay.api.options import Options, Secret, Tls
from relay.transports.nats_login import Server, check_seed, parse_server, read_credentials

if TYPE_CHECKING:
    from nats.aio.client import Client

    from relay.transports.nats_client import DirectClient

PING_INTERVAL = 20
"""A server that leaves two pings unanswered is given up at the third."""


class NatsOptions(Options):
    url: list[str] = Field(min_length=1)
    """One server, or several to choose from: `nats://host:4222`, or `tls://…` to insist on TLS."""
    user: str | None = None
    """A user name, with `password`."""
    username: str | None = None
    """Another spelling of `user`, as the `mqtt` sink has it."""
    password: Secret | None = None
    """The user's password."""
    token: Secret | None = None
    """An authorization token."""
    nkey: Secret | None = None
    """A user's nkey seed, which starts with `SU`."""
    credentials: Path | Secret | None = None
    """A `.creds` file with a user's JWT and seed, or its text."""
    tls: Tls | None = None
    """Insist on TLS, with these settings."""

    @model_validator(mode="before")
    @classmethod
    def _username_means_user(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and "username" in given and "user" not in given:
            return {"user" if name == "username" else name: given[name] for name in given}
        return given

    @field_validator("url")
    @classmethod
    def _urls_are_usable(cls, urls: list[str]) -> list[str]:
        urls = [url.strip() for listed in urls for url in listed.split(",")]
        for url in urls:
            parse_server(url)
        return urls

    @field_validator("nkey")
    @classmethod
    def _seed_is_usable(cls, seed: Secret | None) -> Secret | None:
        if seed is not None:
            check_seed(seed.get_secret_value().strip())
        return seed

    @field_validator("credentials", mode="before")
    @classmethod
    def _file_or_its_text(cls, given: Any) -> Any:
        if isinstance(given, str):
            return Secret(given) if "\n" in given or "-----" in given else Path(given)
        return given

    @model_validator(mode="after")
    def _one_way_to_log_in(self) -> Self:
        if self.username is not None:
            raise ValueError("user and username mean the same; keep one")
        if (self.user is None) != (self.password is None):
            raise ValueError("user and password go together")
        ways = [name for name in ("user", "token", "nkey", "credentials") if getattr(self, name)]
        if len(ways) > 1:
            raise ValueError(f"{' and '.join(ways)} are different ways to log in; keep one")
        _login(self)
        return self


def _login(options: NatsOptions) -> dict[str, Any]:
    """Arguments to nats-py's `connect`. Files are read anew, so a renewed one takes effect."""
    if options.password is not None:
        return {"user": options.user, "password": options.password.get_secret_value()}
    if options.token:
        return {"token": options.token.get_secret_value()}
    if options.nkey:
        return {"nkeys_seed_str": options.nkey.get_secret_value()}
    if source := options.credentials:
        text = read_credentials(source if isinstance(source, Path) else source.get_secret_value())
        return {"user_credentials": text}
    return {}


def _reason(error: BaseException | None) -> str:
    text = str(error or "").removeprefix("nats: ").strip("'").lower()
    if error is None or "unexpected eof" in text or text == "connection lost":
        return "the server closed the connection"
    if "authorization" in text:
        return "the server refused the login; check user and password, token, nkey or credentials"
    if "stale connection" in text:
        return "the server stopped answering"
    if "expecting info" in text:
        return "it does not answer as a NATS server does"
    if "secure connection" in text:
        return "the server does not offer TLS"
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, socket.gaierror):
        return f"cannot resolve the host name ({error.strerror})"
    return text if str(error).startswith("nats: ") else explain(error)


class NatsConnection:
    """One connection that never reconnects by itself: after a loss, `close` it and make another.

    Its methods raise `Retry` with a reason that is fit to show. `on_lost` is called once, on the
    event loop, if the open connection ends other than by `close` or `abort`.
    """

    def __init__(
        self,
        options: NatsOptions,
        *,
        name: str = "relay",
        on_lost: Callable[[Exception], None] = lambda error: None,
        connect_timeout: float = 5.0,
    ) -> None:
        self._options = options
        self._name = name
        self._on_lost = on_lost
        self._connect_timeout = connect_timeout
        self._client: DirectClient | None = None
        self._open = False
        self._failure = "not connected to NATS"
        self.address = ""
        """The URL of the server in use, without credentials."""

    @property
    def is_open(self) -> bool:
        return self._open

    @property
    def client(self) -> "Client":
        """The nats-py client, for subscriptions, requests and JetStream."""
        return self._checked()

    @property
    def standalone(self) -> bool:
        """Whether the server keeps streams itself and has no peers to replicate them to."""
        return self._checked().standalone

    async def open(self) -> None:
        """Try each server once, in random order."""
        reasons = []
        for url in random.sample(self._options.url, len(self._options.url)):
            server = parse_server(url)
            try:
                await self._connect(server)
                return
            except Exception as error:
                reason = _reason(error)
                # TLS 1.3 refuses a client only after the handshake, often with no word of why.
                hung_up = isinstance(error, OSError) and not isinstance(error, TimeoutError)
                if hung_up and self._client and self._client.encrypted:
                    reason = "the server hung up; it may want a certificate in tls.cert and tls.key"
                reasons.append(f"{server.address}: {reason}")
            finally:
                if not self._open:
                    await self.close()
        raise Retry(f"cannot connect to {'; '.join(sorted(reasons))}")

    async def write(self, commands: bytes) -> list[str]:
        """Send protocol commands, and return when the server has read them, one round trip later.

        Returns the subject of each publish that it denied. Make one call at a time.
        """
        denied = await self._checked().write_and_confirm(commands)
        if violation := self._checked().violation:
            raise Retry(f"{self.address} says: {violation}")
        return denied

    def check(self) -> None:
        """Raise the reason if the connection is not open."""
        if not self._open:
            raise Retry(self._failure)

    def abort(self) -> None:
        """Drop the connection now, with whatever is unsent. `close` must still follow."""
        self._open = False
        if self._client:
            self._client.abort()

    async def close(self) -> None:
        """Like `abort`, and ends the client's tasks. It never waits for the server."""
        self.abort()
        client, self._client = self._client, None
        if client:
            await client.close()

    def _checked(self) -> "DirectClient":
        self.check()
        assert self._client
        return self._client

    async def _connect(self, server: Server) -> None:
        from nats.aio.client import RawCredentials

        from relay.transports.nats_client import DirectClient

        def closed() -> None:
            if self._open and self._client is client:
                self._open = False
                self._failure = f"lost {self.address}: {_reason(client.last_error)}"
                self._on_lost(Retry(self._failure))

        async def ignore(error: Exception) -> None:
            """nats-py would log a traceback. Each error that matters is raised elsewhere."""

        login = _login(self._options) or server.login
        if "user_credentials" in login:
            login["user_credentials"] = RawCredentials(login["user_credentials"])
        tls = self._options.tls
        self._client = client = DirectClient(closed)
        async with asyncio.timeout(self._connect_timeout):
            await client.connect(
                server.address,
                name=self._name,
                tls=tls.client_context() if tls else None,
                error_cb=ignore,
                allow_reconnect=False,
                connect_timeout=3600,
                ping_interval=PING_INTERVAL,
                pending_size=0,  # or a publish may wait on the socket, and swallow a cancellation
                **login,
            )
        if not client.is_connected:
            raise client.last_error or ConnectionError("connection lost")
        self.address = server.address
        self._open = True
