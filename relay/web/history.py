"""The journal as a served sink's clients read it. Those at the same place share the work."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

from relay.api.event import Event, Message
from relay.api.serving import Chunk, Render
from relay.api.signal import Signal
from relay.journal import Journal
from relay.pipeline.health import Meter
from relay.pipeline.selection import Selection
from relay.web.snapshot import Snapshot, weight_of

log = logging.getLogger("relay.sink")

PAGE_SIZE = 128 * 1024
_CACHE_SIZE = 4 * 1024 * 1024
_PAGE_OVERHEAD = 1024
# Fewer than the cache holds, or a large batch would push out its own first pages.
_PAGES_AT_ONCE = 16
_ENCODED_AT_ONCE = 64
# Waking and writing to a client takes a fraction of this, so the rest of relay keeps its turn.
_PAUSE_PER_CLIENT = 0.0001


@dataclass
class _Page:
    messages: list[Message]
    last: int
    missed: int = 0
    size: int = _PAGE_OVERHEAD
    rendered: dict[Render, tuple[Chunk, int]] = field(default_factory=dict)


class JournalHistory:
    def __init__(self, name: str, journal: Journal, selection: Selection) -> None:
        self.clients = 0
        self.delivered = Meter()
        self.skipped = 0
        self._name = name
        self._journal = journal
        self._selection = selection
        self._snapshot = Snapshot(journal, selection)
        self._pages: dict[int, _Page] = {}
        """By the seq that each follows, oldest first."""
        self._size = 0
        self._loading = asyncio.Lock()
        self._announced = 0
        self._news = Signal()
        self._announcer: asyncio.Task[None] | None = None
        self._last_skipped = 0

    @property
    def oldest(self) -> int:
        return self._journal.oldest

    @property
    def head(self) -> int:
        return self._journal.head

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Around each client. With none, nothing runs and no page is kept."""
        self.clients += 1
        self._announcer = self._announcer or asyncio.create_task(self._announce())
        try:
            yield
        finally:
            self.clients -= 1
            if not self.clients:
                self._announcer.cancel()
                self._announcer, self._pages, self._size = None, {}, 0

    async def _announce(self) -> None:
        """Wake the clients together. The more there are, the more events each write carries."""
        while True:
            while self._announced == self._journal.head:
                await self._journal.changed.wait()
            self._announced = self._journal.head
            self._news.fire()
            if (pause := self.clients * _PAUSE_PER_CLIENT) >= 0.002:
                await asyncio.sleep(pause)

    async def read(self, after: int, render: Render, timeout: float) -> Chunk:
        if after >= self._announced:
            await self._news.wait(timeout)
            if after >= self._announced:
                return Chunk(b"", after)
        else:
            await asyncio.sleep(0)  # neither a read from memory nor a quick socket yields
        page = self._pages.get(after) or await self._load(after)
        chunk, count = page.rendered.get(render) or self._render(page, after, render)
        if count:
            self.delivered.add(count)
        return chunk

    def _render(self, page: _Page, after: int, render: Render) -> tuple[Chunk, int]:
        pieces = render(page.messages)
        result = Chunk(b"".join(pieces), page.last, page.missed), len(pieces)
        if self._pages.get(after) is page and (page.size < _CACHE_SIZE or not page.rendered):
            page.rendered[render] = result
            size = len(result[0].data) + _PAGE_OVERHEAD
            page.size += size
            self._grow(size)
        return result

    async def _load(self, after: int) -> _Page:
        async with self._loading:
            if page := self._pages.get(after):
                return page
            head = self._journal.head
            batches = await self._journal.read(after, PAGE_SIZE // 2)
            events = [each for batch in batches for each in self._selection.events(batch, after)]
            last = batches[-1].last if batches else head
            pages = list(islice(self._paginate(events, last), _PAGES_AT_ONCE))
            pages[0].missed = max(0, batches[0].first - 1 - after) if batches else head - after
            for page in pages:
                if self._pages.setdefault(after, page) is page:
                    self._grow(page.size)
                after = page.last
            return pages[0]

    def _grow(self, size: int) -> None:
        self._size += size
        # The newest page stays whatever its size: one large event is still encoded only once.
        while self._size > _CACHE_SIZE and len(self._pages) > 1:
            self._size -= self._pages.pop(next(iter(self._pages))).size

    def _paginate(self, events: list[Event], last: int) -> Iterator[_Page]:
        """Pages are small, because a client that stalls holds on to what was rendered from one."""
        page, frame = _Page([], last), b""
        for message in self._encode(events):
            if page.size >= PAGE_SIZE:
                page.last = page.messages[-1].event.seq
                yield page
                page = _Page([], last)
            page.messages.append(message)
            page.size += weight_of(message.event) + len(message.payload)
            if message.event.raw is not frame:
                frame = message.event.raw
                page.size += len(frame)
        yield page

    def _encode(self, events: list[Event]) -> Iterator[Message]:
        for start in range(0, len(events), _ENCODED_AT_ONCE):
            for message in self._selection.messages(events[start : start + _ENCODED_AT_ONCE]):
                if message.rejection is None:
                    yield message
                else:
                    self._skip(message)

    def _skip(self, message: Message) -> None:
        if message.event.seq > self._last_skipped:  # not again for each client that replays it
            self._last_skipped = message.event.seq
            self.skipped += 1
            log.warning("sink %s skips an event: %s", self._name, message.rejection)

    async def snapshot(self, render: Render) -> AsyncIterator[Chunk]:
        runs, last = await self._snapshot.take(PAGE_SIZE)
        for run in runs:
            yield self._render_run(run, render)
            await asyncio.sleep(0)
        yield Chunk(b"", last)

    def _render_run(self, events: list[Event], render: Render) -> Chunk:
        pieces = render(list(self._encode(events)))
        if pieces:
            self.delivered.add(len(pieces))
        return Chunk(b"".join(pieces), events[-1].seq)
