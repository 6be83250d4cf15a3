"""relay's public API: everything that a plugin may import. These names are a promise."""

from relay.api.errors import Fatal, Reject, Retry, parse_retry_after
from relay.api.event import Event, Item, Message
from relay.api.explain import excerpt, explain
from relay.api.hooks import hookimpl
from relay.api.options import Options, Secret, Tls
from relay.api.secrets import keep_secret
from relay.api.serving import Chunk, Client, History, ServedSink
from relay.api.sink import Format, Sink, SinkContext
from relay.api.sockets import tune_socket
from relay.api.source import Intake, Source, Transform
from relay.api.units import Duration, Interval, Size
from relay.language.exact_json import decode_json, encode_json, plain_decimal
from relay.language.match import Match
from relay.language.path import MISSING, Path
from relay.language.scope import Frame
from relay.language.template import Body, Template
from relay.rules.session import Session
from relay.rules.spec import Rules
from relay.transports.feed import FeedSource, Provider
from relay.transports.nats import NatsConnection, NatsOptions
from relay.transports.request import Request, SseRequest, WebSocketRequest

__all__ = [
    "MISSING",
    "Body",
    "Chunk",
    "Client",
    "Duration",
    "Event",
    "Fatal",
    "FeedSource",
    "Format",
    "Frame",
    "History",
    "Intake",
    "Interval",
    "Item",
    "Match",
    "Message",
    "NatsConnection",
    "NatsOptions",
    "Options",
    "Path",
    "Provider",
    "Reject",
    "Request",
    "Retry",
    "Rules",
    "Secret",
    "ServedSink",
    "Session",
    "Sink",
    "SinkContext",
    "Size",
    "Source",
    "SseRequest",
    "Template",
    "Tls",
    "Transform",
    "WebSocketRequest",
    "decode_json",
    "encode_json",
    "excerpt",
    "explain",
    "hookimpl",
    "keep_secret",
    "parse_retry_after",
    "plain_decimal",
    "tune_socket",
]
