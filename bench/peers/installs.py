"""Installing a peer under the work folder, once."""

import subprocess
import sys
from functools import cache
from pathlib import Path

from bench import WORK, Unavailable

_PATIENCE = 600


def install(folder: Path, *commands: tuple[str | Path, ...]) -> None:
    if reason := _try_once(folder, commands):
        raise Unavailable(reason)


@cache
def _try_once(folder: Path, commands: tuple[tuple[str | Path, ...], ...]) -> str | None:
    done, log = folder / ".installed", WORK / f"install-{folder.name}.log"
    if done.exists():
        return None
    print(f"installing {folder.name}", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    with log.open("w") as output:
        for command in commands:
            try:
                subprocess.run(command, stdout=output, stderr=output, timeout=_PATIENCE, check=True)
            except (OSError, subprocess.SubprocessError) as error:
                last = "".join(log.read_text().strip().splitlines()[-1:]) or type(error).__name__
                return f"it did not install ({last}); see bench/.work/{log.name}"
    done.touch()
    return None
