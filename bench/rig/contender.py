"""What the rig needs to know of a bridge."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import NamedTuple

from bench.rig.routes import Route


class Wiring(NamedTuple):
    route: Route
    feed_port: int
    port: int
    """The receiver's. For SSE clients, the one that the contender must listen on."""
    folder: Path


class Contender(ABC):
    name: str

    def install(self) -> None:
        """Raises `Unavailable`."""

    @abstractmethod
    def command(self, wiring: Wiring) -> list[str | Path]:
        """Write its config into `wiring.folder`, and say how to start it."""
