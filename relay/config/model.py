"""A checked config: the daemon's own settings, and each source and sink with its plugin."""

import ipaddress
import os
import re
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from relay.api.options import Options, Secret, loading_tls_files
from relay.api.sink import BaseSink, Format
from relay.api.source import Source, Transform
from relay.api.units import Duration, Interval, Size
from relay.transports.nats import NatsOptions

_LISTEN = re.compile(r"(?:(?:\[[0-9A-Fa-f:.]+(?:%\w+)?\]|[\w.-]*):)?(?P<port>[0-9]{1,5})")
_ORIGIN = re.compile(r"\*|null|[a-z][a-z0-9+.-]*://[^/?#*\s]+")


class JournalSettings(Options):
    max_size: Size = Field(default=1024**3, ge=64 * 1024)
    """The most disk to use, dead letters included. At least 64KiB."""
    retention: Duration = 24 * 3600.0
    """How long delivered events stay for replay. They go early when space is short."""
    when_full: Literal["pause", "drop_oldest"] = "pause"
    """Stop reading upstream, or drop what the slowest sinks have not taken."""
    when_corrupt: Literal["refuse", "quarantine"] = "refuse"
    """Refuse to start, or set the file aside, start anew and record a gap."""
    commit_interval: Duration = 0.0
    """Write at most this often, to spare an SD card. Events wait in memory meanwhile."""


class ServerTls(Options):
    cert: Path
    """The server's certificate chain, as a PEM file."""
    key: Path | None = None
    """Its key, unless `cert` holds it."""

    @model_validator(mode="after")
    def _files_are_usable(self) -> Self:
        self.server_context()
        return self

    def server_context(self) -> ssl.SSLContext:
        """Reads the files anew. Raises `ValueError`."""
        with loading_tls_files(self.cert, self.key):
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.cert, self.key, password="")
        return context


class HttpSettings(Options):
    listen: str = "127.0.0.1:8787"
    """The address and port to listen on."""
    token: Secret | None = None
    """Required of every request but `/healthz`, as `Authorization: Bearer` or `?token=`."""
    tls: ServerTls | None = None
    """Serve HTTPS."""
    allow_origins: list[str] = []
    """The origins whose pages may read from relay, or `*`."""
    public: bool = False
    """Allow listening beyond loopback with no token."""

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]") or "127.0.0.1", int(port)

    @property
    def on_loopback(self) -> bool:
        host = self.address[0]
        try:
            return ipaddress.ip_address(host).is_loopback
        except ValueError:
            return host.lower() == "localhost"

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        found = _LISTEN.fullmatch(listen)
        if found is None or int(found["port"]) > 65535:
            raise ValueError('expected HOST:PORT, like 127.0.0.1:8787 or "[::1]:8787"')
        return listen

    @field_validator("token")
    @classmethod
    def _is_not_empty(cls, token: Secret | None) -> Secret | None:
        if token is not None and not token.get_secret_value().strip():
            raise ValueError("the token is empty; give it a value, or remove the key")
        return token

    @field_validator("allow_origins")
    @classmethod
    def _as_browsers_send_them(cls, given: list[str]) -> list[str]:
        origins = [origin.lower().removesuffix("/") for origin in given]
        if not all(map(_ORIGIN.fullmatch, origins)):
            raise ValueError("an origin is * or a scheme and host, like https://example.com:8443")
        return origins

    @model_validator(mode="after")
    def _is_not_open_by_accident(self) -> Self:
        if not (self.on_loopback or self.token or self.public):
            raise ValueError(
                f"anyone who can reach {self.listen} could read every event; "
                "set http.token, or say public: true"
            )
        return self


class LogSettings(Options):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe messages to log."""
    format: Literal["text", "json"] = "text"
    """Lines for people, or one JSON object per line."""


class ClusterSettings(NatsOptions):
    bucket: str = Field(default="relay", pattern=r"^[A-Za-z0-9_-]+$")
    """The key-value bucket. Nodes that share it share their sources."""
    node: str = Field(default_factory=socket.gethostname, pattern=r"^[A-Za-z0-9_.-]+$")
    """This node's name. By default, the host name."""
    lease: Interval = Field(default=10.0, ge=1)
    """How long a silent node keeps its sources. At least 1s."""
    replicas: int = Field(default=1, ge=1, le=5)
    """How many NATS servers hold the bucket, when relay creates it."""


class Settings(Options):
    """The top level of a config file."""

    state_dir: Path | None = None
    """The journal's folder. By default `$STATE_DIRECTORY`, else `~/.local/state/relay`."""
    plugin_dirs: list[Path] = []
    """Folders whose `*.py` files are loaded as plugins."""
    shutdown_timeout: Duration = 10.0
    """How long a stop waits for the sinks to drain."""
    journal: JournalSettings = Field(default_factory=JournalSettings)
    """How much is stored, and for how long."""
    log: LogSettings = Field(default_factory=LogSettings)
    """What goes to standard error."""
    http: HttpSettings | None = None
    """Serve status, metrics and the page. Without this or an `sse` sink, no port is opened."""
    cluster: ClusterSettings | None = None
    """Share the sources between several machines."""
    sources: dict[str, Any] = {}
    """The feeds to read, by name. At least one."""
    sinks: dict[str, Any] = {}
    """Where events go, by name. At least one."""

    @field_validator("state_dir")
    @classmethod
    def _is_a_folder(cls, folder: Path | None) -> Path | None:
        if folder and os.path.exists(folder) and not os.path.isdir(folder):
            raise ValueError(f"{folder} is a file; name a folder")
        return folder


@dataclass(frozen=True)
class TransformSpec:
    plugin: type[Transform]
    options: Transform.Options


@dataclass(frozen=True)
class SourceSpec:
    """Two specs are equal when a reload need not touch the source."""

    name: str
    plugin: type[Source]
    options: Source.Options
    transforms: tuple[TransformSpec, ...] = ()


@dataclass(frozen=True)
class SinkSpec:
    """Two specs are equal when a reload need not touch the sink."""

    name: str
    plugin: type[BaseSink]
    options: BaseSink.Options
    format: type[Format]


@dataclass(frozen=True)
class Config:
    path: Path
    state_dir: Path
    sources: Mapping[str, SourceSpec]
    sinks: Mapping[str, SinkSpec]
    journal: JournalSettings = field(default_factory=JournalSettings)
    log: LogSettings = field(default_factory=LogSettings)
    http: HttpSettings | None = None
    """Also set, to its defaults, when a served sink needs the server."""
    cluster: ClusterSettings | None = None
    shutdown_timeout: float = 10.0
    """How long a stop waits for the sinks to drain."""
    files: frozenset[Path] = frozenset()
    """The config file and every `${file:…}` in it: what a reload watches."""
    warnings: tuple[str, ...] = ()
    """What is wrong but does not stop this config, such as a broken plugin that it does not use."""
