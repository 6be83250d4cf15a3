"""Starting and stopping programs, and what /proc says that they used."""

import operator
import os
import re
import shutil
import signal
import socket
import subprocess
import sysconfig
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from multiprocessing.managers import BaseManager
from pathlib import Path
from typing import Any, Self

from bench import ROOT, TrialFailed, Unavailable

_PATIENCE = 30.0


def find_program(name: str, install: str) -> str:
    folders = [sysconfig.get_path("scripts"), os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"]
    if path := shutil.which(name, path=os.pathsep.join(folders)):
        return path
    raise Unavailable(f"{name} is not installed: {install}")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class _Host(BaseManager):
    """A process that builds one object and serves calls to it."""


_Host.register("create", operator.call)


@contextmanager
def in_own_process(kind: type, *arguments: Any) -> Iterator[Any]:
    """A proxy for `kind(*arguments)`, which lives in a new process."""
    with _Host(ctx=get_context("spawn")) as host:
        yield host.create(kind, *arguments)


class Program:
    """A running command. Its figures cover its whole process tree."""

    def __init__(
        self, command: Sequence[str | Path], log: Path, env: dict[str, str] | None = None
    ) -> None:
        self._log = log
        # A proxy from the environment would take the traffic off loopback.
        inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=ROOT,
                env=inherited | (env or {}),
                start_new_session=True,
            )
        self.pid = self._process.pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process.poll() is None:
            os.killpg(self.pid, signal.SIGKILL)
        self._process.wait()

    def interrupt(self) -> None:
        self._process.send_signal(signal.SIGINT)
        self._process.wait(_PATIENCE)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def failure(self, what: str) -> TrialFailed:
        said = " / ".join(self._log.read_text(errors="replace").strip().splitlines()[-3:])
        return TrialFailed(f"{what}; {self._log.name} ends: {said or '(empty)'}")

    def check(self) -> None:
        if self._process.poll() is not None:
            raise self.failure(f"it exited with status {self._process.returncode}")

    def wait_for(
        self, condition: Callable[[], object], what: str, within: float = _PATIENCE
    ) -> None:
        deadline = time.monotonic() + within
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                raise self.failure(f"waited {within:g} s for {what}")
            time.sleep(0.05)

    def cpu_seconds(self) -> float:
        """User and system time, that of children which have ended included."""
        stats = [(folder / "stat").read_text().rpartition(")")[2] for folder in self._tree()]
        ticks = sum(int(field) for stat in stats for field in stat.split()[11:15])
        return ticks / os.sysconf("SC_CLK_TCK")

    def peak_megabytes(self) -> float:
        return self._total("status", "VmHWM") * 1024 / 1e6

    def forget_peak(self) -> None:
        for folder in self._tree():
            (folder / "clear_refs").write_text("5")

    def bytes_written(self) -> int:
        return self._total("io", "write_bytes")

    def _total(self, file: str, field: str) -> int:
        texts = "".join((folder / file).read_text() for folder in self._tree())
        return sum(map(int, re.findall(rf"(?m)^{field}:\s*(\d+)", texts)))

    def _tree(self) -> list[Path]:
        self.check()
        folders = []
        for folder in Path("/proc").glob("[0-9]*"):
            with suppress(ProcessLookupError):
                if os.getsid(int(folder.name)) == self.pid:
                    folders.append(folder)
        return folders
