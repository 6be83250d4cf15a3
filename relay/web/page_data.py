"""What the page shows beside status: recent events and dead letters, masked and cut short."""

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import Any

from relay.api.event import Event
from relay.api.explain import excerpt
from relay.api.secrets import mask
from relay.api.times import from_milliseconds
from relay.journal import Journal
from relay.journal.dead_letters import Which

MOST_EVENTS = 50
_MOST_LETTERS = 20
_MOST_WORDS = 8
_SEARCHED_EVENTS = 2000
_SEARCHED_BYTES = 4096
_STEP = 64 * 1024
_MOST_STEPS = 32
_NAME_LENGTH = 120


async def recent_events(journal: Journal, after: int, words: Sequence[str]) -> dict[str, Any]:
    """The newest events after a seq that hold all the words. A fast feed is only sampled."""
    head, words = journal.head, words[:_MOST_WORDS]
    window = _SEARCHED_EVENTS if words else MOST_EVENTS
    position = max(after, head - window, journal.oldest - 1)
    found: deque[Event] = deque(maxlen=MOST_EVENTS)
    sampled = position > after
    for _ in range(_MOST_STEPS):
        if position >= head or not (batches := await journal.read(position, _STEP)):
            break
        events = [each for batch in batches for each in batch.events(position)]
        matching = [event for event in events if _holds(event, words)]
        sampled |= len(found) + len(matching) > MOST_EVENTS
        found += matching
        position = batches[-1].last
        await asyncio.sleep(0)
    return {
        "instance": journal.instance,
        "last": min(position, journal.head),
        "sampled": sampled,
        "events": [_describe(event) for event in found],
    }


def _holds(event: Event, words: Sequence[str]) -> bool:
    if not words:
        return True
    data = event.data_json[:_SEARCHED_BYTES].decode(errors="replace")
    text = f"{event.source} {event.type} {event.key or ''} {data}"
    # Search what is shown, or the filter would spell out a masked secret.
    return all(word in text.lower() for word in words) and all(
        word in mask(text).lower() for word in words
    )


async def dead_letters(journal: Journal) -> dict[str, Any]:
    letters = await journal.dead.read(Which(), _MOST_LETTERS, newest=True)
    return {
        "letters": [
            {
                "id": letter.id,
                "sink": letter.sink,
                "failed": from_milliseconds(letter.failed),
                "reason": excerpt(letter.reason),
                "event": _describe(letter.event),
            }
            for letter in letters
        ]
    }


def _describe(event: Event) -> dict[str, Any]:
    """`data` stays JSON text, since a browser would round its numbers."""
    return {
        "seq": event.seq,
        "source": event.source,
        "type": excerpt(event.type, _NAME_LENGTH),
        "key": event.key and excerpt(event.key, _NAME_LENGTH),
        "received": event.received,
        "data": excerpt(event.data_json),
    }
