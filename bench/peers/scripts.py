"""The peers that need only relay's own environment."""

import sys
from dataclasses import dataclass
from pathlib import Path

from bench.rig.contender import Contender, Wiring
from bench.rig.routes import WEBHOOK_BATCH

PROGRAMS = Path(__file__).parent / "programs"


@dataclass(frozen=True)
class Script(Contender):
    name: str
    file: str
    arguments: tuple[str, ...] = ()

    def command(self, wiring: Wiring) -> list[str | Path]:
        route, feed_port, port, _ = wiring
        ends = [route.transport, str(feed_port), route.destination, str(port)]
        return [sys.executable, PROGRAMS / self.file, *ends, *self.arguments]


SCRIPT = Script("script", "plain_script.py")
CALIBRATION = Script("calibration", "byte_copier.py", (str(WEBHOOK_BATCH),))
