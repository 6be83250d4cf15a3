"""Noticing that the config, or a file that it names, has really changed."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import aclosing, suppress
from pathlib import Path

from watchfiles import awatch

from relay.config.errors import ConfigError
from relay.config.loader import load_config
from relay.config.model import Config

log = logging.getLogger("relay.reload")

Contents = dict[Path, bytes | None]

_SETTLE = 0.5
# Most cuts of a YAML file still parse, so a file that looks cut short must stay so for longer.
_SETTLE_IF_CUT = 3.0
_POLL = 5.0


def _read(files: Iterable[Path]) -> Contents:
    contents: Contents = {}
    for file in files:
        contents[file] = None
        with suppress(OSError):
            if file.is_file():
                contents[file] = file.read_bytes()
    return contents


class ConfigFiles:
    """Loads the config, and remembers what its files held at the time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._contents: Contents = {path: None}

    def load(self) -> Config:
        """Blocks. Raises `ConfigError`."""
        before = _read(self._contents)  # first, so that a write during the load is seen later
        files = frozenset(before)
        try:
            config = load_config(self.path)
            files = config.files
            return config
        except ConfigError as error:
            files |= error.files
            raise
        finally:
            kept = {file: before[file] for file in files & before.keys()}
            self._contents = _read(files - before.keys()) | kept

    @property
    def uses_credentials(self) -> bool:
        return b"${credential:" in (self._contents.get(self.path) or b"")

    async def watch(self, changed: Callable[[], Awaitable[object]]) -> None:
        """Call `changed` whenever the files differ from the last load and have come to rest."""
        while True:
            await self._until_different()
            if await self._settled() != self._contents:
                await changed()

    async def _current(self) -> Contents:
        return await asyncio.to_thread(_read, self._contents)

    def _folders(self) -> set[Path]:
        # Folders, because a rename replaces a file's inode and a ConfigMap swap never names it.
        folders = set()
        for file in self._contents:
            with suppress(OSError, RuntimeError):
                folders |= {each for each in (file.parent, file.resolve().parent) if each.is_dir()}
        return folders

    async def _until_different(self) -> None:
        while await self._current() == self._contents:
            folders = self._folders()
            events = awatch(
                *folders,
                recursive=False,
                watch_filter=None,
                debounce=400,
                step=200,
                rust_timeout=int(_POLL * 1000),
                yield_on_timeout=True,
            )
            try:
                async with aclosing(events):
                    async for _ in events:
                        if await self._current() != self._contents or folders != self._folders():
                            break
            except (OSError, RuntimeError) as error:
                log.info("checking the config every %gs, as it cannot be watched: %s", _POLL, error)
                await asyncio.sleep(_POLL)

    async def _settled(self) -> Contents:
        seen = await self._current()
        while True:
            await asyncio.sleep(_SETTLE_IF_CUT if self._looks_cut(seen) else _SETTLE)
            before, seen = seen, await self._current()
            if seen == before:
                return seen

    def _looks_cut(self, contents: Contents) -> bool:
        if not (contents.get(self.path) or b"").rstrip(b"\0").endswith(b"\n"):
            return True
        return any(
            len(contents.get(file) or b"") < len(old or b"") for file, old in self._contents.items()
        )
