"""A feed, one contender and a receiver, all started anew, and the ticks sent through them."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple, Self

from bench import WORK
from bench.report.profile import profiled
from bench.rig.contender import Contender, Wiring
from bench.rig.counters import Counter
from bench.rig.feed import Feed
from bench.rig.processes import Program, accepts, free_port, in_own_process
from bench.rig.receivers import receiver
from bench.rig.relay_daemon import Relay
from bench.rig.routes import Route

_LOST_AFTER = 12.0
"""With no new tick for this many seconds, the rest count as lost. It exceeds every interval."""


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Beside the code, since /tmp may be held in memory, where a sync costs nothing."""
    WORK.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="trial-", dir=WORK) as folder:
        yield Path(folder)


class Outcome(NamedTuple):
    start: float
    received: int
    lost: int
    cpu_seconds: float
    rig_cpu_seconds: float
    """The feed's and the counter's."""


class Trial:
    counter: Counter

    def __init__(
        self,
        route: Route,
        contender: Contender,
        events: int,
        *,
        clients: int = 1,
        receiver_down: bool = False,
        profile: bool = False,
    ) -> None:
        self._route, self._contender = route, contender
        self._events, self._clients = events, clients
        self._receiver_down = receiver_down
        self._is_relay = isinstance(contender, Relay)
        self._profile = profile and self._is_relay
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        try:
            self._start()
        except BaseException:
            self._stack.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _start(self) -> None:
        self._contender.install()
        enter = self._stack.enter_context
        folder = enter(scratch_folder())
        self.feed: Feed = enter(in_own_process(Feed, self._route.transport, self._route.chunked))
        self.wiring = Wiring(self._route, self.feed.port(), free_port(), folder)
        served = self._route.destination == "sse"
        if not (served or self._receiver_down):
            self.start_receiver()
        command = self._contender.command(self.wiring)
        self.program = enter(Program(command, folder / f"{self._contender.name}.log"))
        sources = self._contender.sources if self._is_relay else 1
        self.program.wait_for(lambda: self.feed.subscribers() >= sources, "it to reach the feed")
        if served:
            self.program.wait_for(lambda: accepts(self.wiring.port), "it to listen")
            self.start_receiver()
        if not self._receiver_down:
            # Only a tick that went all the way proves that both sides are connected.
            self.program.wait_for(self._prime, "a first tick to arrive")

    def _prime(self) -> bool:
        if not (primed := self.counter.primed()):
            self.feed.prime()
        return primed

    def start_receiver(self) -> None:
        route, _, port, folder = self.wiring
        self.counter = self._stack.enter_context(
            receiver(route.destination, port, folder, self._events, self._clients)
        )

    @contextmanager
    def profiling(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._profile:
                title = f"{self._contender.name}, {self._route.title}"
                stack.enter_context(profiled(self.program.pid, title, self.wiring.folder))
            yield

    def send(
        self,
        first: int = 1,
        last: int | None = None,
        *,
        rate: float | None = None,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Outcome:
        """Send ticks, at a rate or as fast as they are taken, and wait for them to arrive."""
        last = last or self._events
        self.feed.load(first, last, rate is not None)
        with self.profiling():
            cpu, rig_cpu = self.program.cpu_seconds(), self._rig_cpu_seconds()
            start = self.feed.play(rate)
            lost = self.wait_for_ticks(last, meanwhile)
            cpu = self.program.cpu_seconds() - cpu
            rig_cpu = self._rig_cpu_seconds() - rig_cpu
        return Outcome(start, self.counter.received(), lost, cpu, rig_cpu)

    def _rig_cpu_seconds(self) -> float:
        return self.feed.cpu_seconds() + self.counter.cpu_seconds()

    def wait_for_ticks(self, last: int, meanwhile: Callable[[], object] = lambda: None) -> int:
        """Returns how many never came."""
        expected, received, progressed = last * self._clients, 0, time.monotonic()
        while received < expected and time.monotonic() - progressed < _LOST_AFTER:
            time.sleep(0.05)
            self.program.check()
            meanwhile()
            if (count := self.counter.received()) > received:
                received, progressed = count, time.monotonic()
        if not received:
            raise self.program.failure("no tick arrived")
        return expected - received

    def delays(self) -> list[float]:
        """From feed to counter, in ms and sorted, for each tick of a paced `send` that arrived."""
        sent = self.feed.send_times()
        return sorted(
            (arrived - left) * 1000
            for stream in self.counter.arrivals()
            for left, arrived in zip(sent, stream, strict=False)
            if arrived
        )
