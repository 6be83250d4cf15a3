"""The calibration: it cuts ticks out of the feed's bytes and wraps them, with no parsing.

What it reaches, the feed, the broker and the counter can carry together.
Usage: byte_copier.py TRANSPORT FEED_PORT DESTINATION PORT WEBHOOK_BATCH
"""

import re
import socket
import sys

TICK = re.compile(rb'\{"type":"tick"[^}]*\}')
NATS_CONNECT = b'CONNECT {"verbose":false}\r\nSUB acks 1\r\nPING\r\n'
MQTT_CONNECT = b"\x10\x12\x00\x04MQTT\x04\x02\x00\x00\x00\x06copier"
WEBSOCKET_UPGRADE = b"Upgrade: websocket\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"


def connect(port, greeting=b""):
    connection = socket.create_connection(("127.0.0.1", int(port)))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.sendall(greeting)
    return connection


def receive(connection):
    return connection.recv(1 << 17) or sys.exit("a connection was closed")


def await_answers(connection, count, mark):
    heard = b""
    while count > 0:
        heard = heard[max(0, len(heard) - len(mark) + 1) :] + receive(connection)
        count -= heard.count(mark)


def to_nats(out, ticks):
    out.sendall(b"".join(b"PUB ticks.XAU-USD-SPOT 110\r\n%b\r\n" % tick for tick in ticks))


def to_jetstream(out, ticks):
    out.sendall(b"".join(b"PUB ticks.XAU-USD-SPOT acks 110\r\n%b\r\n" % tick for tick in ticks))
    await_answers(out, len(ticks), b'"seq"')


def to_mqtt(out, ticks):
    packet = b"\x32\x84\x01\x00\x12ticks/XAU-USD-SPOT%b%b"
    out.sendall(b"".join(packet % (n.to_bytes(2), tick) for n, tick in enumerate(ticks, 1)))
    pubacks = 4 * len(ticks)
    while pubacks > 0:
        pubacks -= len(receive(out))


def to_webhook(out, ticks, batch):
    for start in range(0, len(ticks), batch):
        body = b",".join(ticks[start : start + batch])
        out.sendall(b"POST / HTTP/1.1\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
        await_answers(out, 1, b"\r\n\r\n")


def main(transport, feed_port, destination, port, batch):
    greeting, answer, write = {
        "nats": (NATS_CONNECT, b"PONG", to_nats),
        "jetstream": (NATS_CONNECT, b"PONG", to_jetstream),
        "mqtt": (MQTT_CONNECT, b"\x20\x02\x00\x00", to_mqtt),
        "webhook": (b"", b"", lambda out, ticks: to_webhook(out, ticks, 1)),
        "webhook-batch": (b"", b"", lambda out, ticks: to_webhook(out, ticks, int(batch))),
    }[destination]
    out = connect(port, greeting)
    await_answers(out, 1 if answer else 0, answer)
    upgrade = WEBSOCKET_UPGRADE if transport == "websocket" else b""
    feed = connect(feed_port, b"GET / HTTP/1.1\r\n%b\r\n" % upgrade)
    rest = b""
    while True:
        data = rest + receive(feed)
        write(out, TICK.findall(data))
        rest = data[data.rfind(b"}") + 1 :]


if __name__ == "__main__":
    main(*sys.argv[1:])
