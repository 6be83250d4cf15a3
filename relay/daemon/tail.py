"""Following the journal for `relay tail`. It holds no position, so it delays no sink."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import Any

from msgspec.structs import replace

from relay.api.event import Event
from relay.api.secrets import mask
from relay.journal import Journal
from relay.language.exact_json import as_text, encode_json
from relay.language.match import Match

_LOOKBACK = 100_000
_FIRST_WINDOW = 64


async def follow(
    journal: Journal, matches: Sequence[Match], last: int
) -> AsyncIterator[dict[str, Any]]:
    """Matching events as JSON, from the `last` stored ones on, and how many were pruned unread."""
    position = await _before_last(journal, matches, last)
    while True:
        while position >= journal.head:
            await journal.changed.wait()
        events, missed, position = await _read(journal, position, matches)
        if events or missed:
            yield {"events": [masked_json(event) for event in events], "missed": missed}


async def _before_last(journal: Journal, matches: Sequence[Match], last: int) -> int:
    """The seq before the `last` newest matches, searched in ever larger windows from the end."""
    start = end = journal.head
    if not matches:
        return max(journal.oldest - 1, end - last)
    limit, window = max(journal.oldest - 1, end - _LOOKBACK), _FIRST_WINDOW
    while last and end > limit:
        position = begin = max(limit, end - window)
        found = []
        while position < end:
            events, _, position = await _read(journal, position, matches)
            found += [event.seq for event in events if event.seq <= end]
        if found := found[-last:]:
            start, last = found[0] - 1, last - len(found)
        end, window = begin, window * 4
    return start


async def _read(
    journal: Journal, after: int, matches: Sequence[Match]
) -> tuple[list[Event], int, int]:
    """The next matching events, how many were pruned before them, and the last seq read."""
    await asyncio.sleep(0)  # a read from memory does not yield
    head = journal.head
    batches = await journal.read(after)
    if not batches:
        return [], head - after, head
    events = [each for batch in batches for each in batch.events(after) if _holds(matches, each)]
    return events, max(0, batches[0].first - after - 1), batches[-1].last


def _holds(matches: Sequence[Match], event: Event) -> bool:
    try:
        return all(match.holds(event) for match in matches)
    except ValueError:  # data that is nested too deeply to read matches nothing
        return False


def masked_json(event: Event) -> str:
    """The event with any credential that the feed echoed masked, and still valid JSON."""
    text = event.to_json().decode()
    if mask(text) == text:
        return text
    try:
        data = _masked(event.data)
    except ValueError:
        data = mask(event.data_json.decode())
    key = event.key and mask(event.key)
    event = replace(event, type=mask(event.type), key=key, data_json=encode_json(data))
    return event.to_json().decode()


def _masked(value: Any) -> Any:
    if isinstance(value, dict):
        return {mask(name): _masked(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_masked(inner) for inner in value]
    text = as_text(value)
    return value if mask(text) == text else mask(text)
