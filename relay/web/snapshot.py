"""The newest stored event of each key: an index that is brought up to date only on request."""

import asyncio
from collections import Counter, OrderedDict

from relay.api.event import Event
from relay.journal import Journal
from relay.pipeline.selection import Selection

MOST_KEYS = 10_000
MOST_BYTES = 16 * 1024 * 1024
_STEP = 128 * 1024
_EVENT_OVERHEAD = 300


def weight_of(event: Event) -> int:
    """Roughly the memory that an event takes, without its raw frame, which many may share."""
    names = len(event.type) + len(event.key or "")
    return len(event.data_json) + names + _EVENT_OVERHEAD


class Snapshot:
    """Past its bounds, it forgets the keys that have been quiet for longest."""

    def __init__(self, journal: Journal, selection: Selection) -> None:
        self._journal = journal
        self._selection = selection
        self._newest: OrderedDict[tuple[str, str, str | None], Event] = OrderedDict()
        self._size = 0
        self._frame_users: Counter[int] = Counter()
        self._position = 0
        self._updating = asyncio.Lock()

    async def take(self, run_size: int) -> tuple[list[list[Event]], int]:
        """The events in order, in runs of about `run_size` bytes, and the seq they stand for."""
        goal = self._journal.head
        async with self._updating:
            await asyncio.sleep(0)  # or a crowd of clients would be served in one turn of the loop
            while self._position < goal:
                await self._advance()
                await asyncio.sleep(0)
            self._trim()
            runs: list[list[Event]] = []
            size = run_size
            for event in self._newest.values():
                if size >= run_size:
                    runs.append([])
                    size = 0
                runs[-1].append(event)
                size += weight_of(event)
            return runs, self._position

    async def _advance(self) -> None:
        after, head = self._position, self._journal.head
        batches = await self._journal.read(after, _STEP)
        latest = {
            (event.source, event.type, event.key): event
            for batch in batches
            for event in self._selection.events(batch, after)
        }
        for key, event in sorted(latest.items(), key=lambda entry: entry[1].seq):
            if (old := self._newest.pop(key, None)) is not None:
                self._account(old, -1)
            self._newest[key] = event
            self._account(event, 1)
        self._position = batches[-1].last if batches else head
        self._trim()

    def _trim(self) -> None:
        newest = self._newest
        while newest and (
            len(newest) > MOST_KEYS
            or self._size > MOST_BYTES
            or next(iter(newest.values())).seq < self._journal.oldest
        ):
            self._account(newest.popitem(last=False)[1], -1)

    def _account(self, event: Event, change: int) -> None:
        """A frame that was split into many events is in memory once, and counts once."""
        frame = id(event.raw)
        before = self._frame_users.pop(frame, 0)
        if after := before + change:
            self._frame_users[frame] = after
        self._size += change * (weight_of(event) + (0 if before and after else len(event.raw)))
