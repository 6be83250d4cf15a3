"""Any payload as a JSON value, for sinks that put several into one line-based file or array."""

from base64 import b64encode

from relay import Message, encode_json


def is_json(message: Message) -> bool:
    return message.content_type.partition(";")[0].strip().endswith(("/json", "+json"))


def as_json(message: Message) -> bytes:
    """JSON as it is, text as a string, and other bytes as `{"base64": …}`."""
    if is_json(message):
        return message.payload
    try:
        return encode_json(message.payload.decode())
    except UnicodeDecodeError:
        return encode_json({"base64": b64encode(message.payload).decode()})
