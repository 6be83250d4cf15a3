"""The script that a user would write: read a frame, parse it, and publish it as it came.

Usage: plain_script.py TRANSPORT FEED_PORT DESTINATION PORT
"""

import asyncio
import json
import socket
import sys


async def websocket(port):
    import websockets

    async with websockets.connect(f"ws://127.0.0.1:{port}/") as connection:
        async for frame in connection:
            yield frame


async def sse(port):
    import httpx
    from httpx_sse import aconnect_sse

    async with (
        httpx.AsyncClient(timeout=None) as client,
        aconnect_sse(client, "GET", f"http://127.0.0.1:{port}/") as source,
    ):
        async for event in source.aiter_sse():
            yield event.data


async def to_nats(frames, port, jetstream=False):
    import nats

    client = await nats.connect(f"nats://127.0.0.1:{port}")
    publish = client.jetstream().publish if jetstream else client.publish
    async for frame in frames:
        tick = json.loads(frame)
        if tick["type"] == "tick":
            await publish(f"ticks.{tick['symbol']}", frame.encode())


async def to_jetstream(frames, port):
    await to_nats(frames, port, jetstream=True)


async def to_mqtt(frames, port):
    import paho.mqtt.client as mqtt

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.max_inflight_messages_set(0)  # with a limit, paho searches its queue at each PUBACK
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_start()
    async for frame in frames:
        tick = json.loads(frame)
        if tick["type"] == "tick":
            client.publish(f"ticks/{tick['symbol']}", frame, qos=1)


async def to_webhook(frames, port):
    import aiohttp

    async with aiohttp.ClientSession(headers={"Content-Type": "application/json"}) as session:
        async for frame in frames:
            if json.loads(frame)["type"] == "tick":
                async with session.post(f"http://127.0.0.1:{port}/", data=frame) as response:
                    response.raise_for_status()


if __name__ == "__main__":
    transport, feed_port, destination, port = sys.argv[1:]
    read = {"websocket": websocket, "sse": sse}[transport]
    write = {"nats": to_nats, "jetstream": to_jetstream, "mqtt": to_mqtt, "webhook": to_webhook}
    asyncio.run(write[destination](read(feed_port), int(port)))
