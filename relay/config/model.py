"""A checked config: the daemon's own settings, and each source and sink with its plugin."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pydantic import Field

from relay.api.options import Options, Secret
from relay.api.sink import BaseSink, Format
from relay.api.source import Source, Transform
from relay.api.units import Duration, Interval, Size
from relay.transports.nats import NatsOptions


class JournalSettings(Options):
    max_size: Size = Field(default=1024**3, ge=64 * 1024)
    """The most disk to use, dead letters included."""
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
    lease: Interval = 10.0
    """How long a silent node keeps its sources."""
    replicas: int = Field(default=1, ge=1, le=5)
    """How many NATS servers hold the bucket, when relay creates it."""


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
