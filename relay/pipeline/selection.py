"""Which events a sink takes, and how they are encoded: `from`, `where`, `format` and `body`."""

from collections.abc import Callable, Iterable

from relay.api.event import Event, Message
from relay.api.explain import explain
from relay.api.sink import Format
from relay.config.model import SinkSpec
from relay.journal import Batch

_TEXT = "text/plain; charset=utf-8"


class Selection:
    def __init__(self, spec: SinkSpec) -> None:
        options = spec.options
        self.sources = None if options.from_ is None else frozenset(options.from_)
        self._where = options.where
        self._type_of: Callable[[Event], str] | None = None
        self._encode: Callable[[Event], bytes]
        if options.body is not None:
            self._encode = options.body.encode
            self._type = "application/json" if options.body.is_json else _TEXT
        else:
            format = spec.format()
            self._encode, self._type = format.encode, format.content_type
            if spec.format.content_type_of is not Format.content_type_of:
                self._type_of = format.content_type_of

    def events(self, batch: Batch, after: int) -> list[Event]:
        """The selected events of a batch that follow a seq."""
        if self.sources is not None and batch.source not in self.sources:
            return []
        events = batch.events(after)
        return events if self._where is None else [each for each in events if self._holds(each)]

    def _holds(self, event: Event) -> bool:
        assert self._where is not None
        try:
            return self._where.holds(event)
        except ValueError:  # data that a plugin nested too deeply to read matches nothing
            return False

    def messages(self, events: Iterable[Event]) -> list[Message]:
        """One for each event. One that cannot be encoded comes back already rejected."""
        encode, type_of, content_type = self._encode, self._type_of, self._type
        messages = []
        for event in events:
            try:
                payload = encode(event)
                if type(payload) is not bytes:
                    raise TypeError(f"encode must return bytes, not {type(payload).__name__}")
                message = Message(event, payload, type_of(event) if type_of else content_type)
            except Exception as error:
                message = Message(event, b"")
                message.reject(f"the event cannot be encoded: {explain(error)}")
            messages.append(message)
        return messages
