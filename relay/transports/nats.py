"""Connecting to NATS, for the sink and the cluster alike."""

from relay.api.options import Options


class NatsOptions(Options):
    url: list[str]
    """One server, or several to choose from."""


class NatsConnection:
    """One connection that never reconnects by itself."""
