"""The ways from a feed to a receiver."""

from typing import Literal, NamedTuple

WEBHOOK_BATCH = 100


class Route(NamedTuple):
    title: str
    transport: Literal["websocket", "sse"]
    destination: Literal["nats", "jetstream", "mqtt", "webhook", "webhook-batch", "sse"]
    chunked: bool = False


NATS = Route("WebSocket to core NATS", "websocket", "nats")
SSE_NATS = Route("SSE to core NATS, chunked", "sse", "nats", chunked=True)
SSE_PLAIN_NATS = Route("SSE to core NATS, not chunked", "sse", "nats")
MQTT = Route("WebSocket to MQTT QoS 1", "websocket", "mqtt")
JETSTREAM = Route("WebSocket to JetStream", "websocket", "jetstream")
WEBHOOK = Route("WebSocket to a webhook", "websocket", "webhook")
WEBHOOK_BATCHED = Route(
    f"WebSocket to a webhook, {WEBHOOK_BATCH} to a request", "websocket", "webhook-batch"
)
SSE_CLIENTS = Route("WebSocket to SSE clients", "websocket", "sse")
