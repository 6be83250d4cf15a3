"""The built-in payload formats."""

import re
from functools import lru_cache
from urllib.parse import quote

import msgspec

from relay import Event, Format, encode_json, hookimpl

_check_json = msgspec.json.Decoder(msgspec.Raw).decode
# CloudEvents allows neither control characters nor Unicode noncharacters in an attribute.
_NOT_IN_ATTRIBUTE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\ufdd0-\ufdef"
    + "".join(chr(plane * 0x10000 + last) for plane in range(17) for last in (0xFFFE, 0xFFFF))
    + "]"
)


class EventFormat(Format):
    """The whole event as JSON."""

    name = "event"

    encode = staticmethod(Event.to_json)  # type: ignore[assignment]


class DataFormat(Format):
    """The event's `data` as JSON."""

    name = "data"

    def encode(self, event: Event) -> bytes:
        return event.data_json


class RawFormat(Format):
    """The upstream frame, byte for byte."""

    name = "raw"

    def encode(self, event: Event) -> bytes:
        return event.raw

    def content_type_of(self, event: Event) -> str:
        try:
            event.raw.decode()
            _check_json(event.raw)
        except UnicodeDecodeError:
            return "application/octet-stream"
        except (msgspec.DecodeError, RecursionError):
            return "text/plain; charset=utf-8"
        return "application/json"


class _CloudEvent(msgspec.Struct, omit_defaults=True, gc=False):
    specversion: str
    id: str
    source: str
    type: str
    time: str
    datacontenttype: str
    data: msgspec.Raw
    subject: str = ""


def _attribute(text: str) -> str:
    return text if text.isprintable() else _NOT_IN_ATTRIBUTE.sub("_", text)


@lru_cache(maxsize=1024)
def _uri_reference(source: str) -> str:
    return quote(source, safe="")


class CloudEventsFormat(Format):
    """CloudEvents 1.0 as structured JSON, with the event's key as `subject`."""

    name = "cloudevents"
    content_type = "application/cloudevents+json"

    def encode(self, event: Event) -> bytes:
        return encode_json(
            _CloudEvent(
                specversion="1.0",
                id=event.id,
                source=_uri_reference(event.source),
                type=_attribute(event.type) or "message",
                time=event.time,
                datacontenttype="application/json",
                data=msgspec.Raw(event.data_json),
                subject=_attribute(event.key or ""),
            )
        )


@hookimpl
def relay_formats() -> list[type[Format]]:
    return [EventFormat, DataFormat, RawFormat, CloudEventsFormat]
