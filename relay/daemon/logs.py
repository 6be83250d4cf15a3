"""Log output: masked, one line per record, and with repeats summarized."""

import json
import logging
import os
import sys
import time
from dataclasses import dataclass, field
from typing import TextIO

from relay.api.secrets import mask
from relay.api.times import from_milliseconds
from relay.api.units import format_duration
from relay.config.model import LogSettings
from relay.language.escapes import printable

_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}
_COLOURS = {"DEBUG": 2, "INFO": 32, "WARNING": 33, "ERROR": 31, "CRITICAL": 31}
_FIRST_SUMMARY = 60.0
_LONGEST_SUMMARY = 3600.0
_VARIANTS_SHOWN = 5
_RELAPSES_SHOWN = 2
_GROUPS = 2000


def goes_to_journald(stream: TextIO) -> bool:
    # The variable is inherited, so systemd says to compare it with the stream itself.
    try:
        found = os.fstat(stream.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}"


class LineFormatter(logging.Formatter):
    def __init__(self, stream: TextIO, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._journald = goes_to_journald(stream)
        self._colour = stream.isatty() and not os.environ.get("NO_COLOR")

    def format(self, record: logging.LogRecord) -> str:
        level = record.levelname
        when = from_milliseconds(int(record.created * 1000))
        lines = [mask(record.getMessage())]
        if record.exc_info:
            lines += mask(self.formatException(record.exc_info)).splitlines()
        if self._as_json:
            entry = {"time": when, "level": level.lower(), "logger": record.name}
            lines = [json.dumps({**entry, "message": "\n".join(lines)})]
        prefix = ""
        if self._journald:
            prefix = f"<{_PRIORITIES.get(level, 6)}>"
        elif not self._as_json:
            label = f"{level.lower():7}"
            if self._colour:
                label = f"\x1b[{_COLOURS.get(level, 0)}m{label}\x1b[0m"
            prefix = f"{when} {label} "
        return "\n".join(prefix + printable(line) for line in lines)


@dataclass
class _Repeats:
    since: float
    window: float = _FIRST_SUMMARY
    shown: set[str] = field(default_factory=set)
    relapses: int = 0
    held: int = 0
    last: logging.LogRecord | None = None

    @property
    def last_created(self) -> float:
        return self.last.created if self.last else 0.0


class SummarizingHandler(logging.StreamHandler[TextIO]):
    """Shows a message once, and then how often it recurred, at ever longer intervals.

    Records are grouped by their format and first argument, which names the source or sink, so a
    feed cannot flood the log by varying its errors.
    """

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self._groups: dict[tuple[str, str], _Repeats] = {}
        self._troubled: dict[tuple[str, str], bool] = {}
        """Whether each part's last line was a warning, oldest first."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            message = record.getMessage()
        except Exception:  # logging's own report of this would print the arguments unmasked
            message = record.msg = f"{record.msg} (its arguments do not fit)"
            record.args = None
        # The daemon's own messages answer something that an operator did.
        if record.levelno <= logging.DEBUG or record.name == "relay.daemon":
            super().emit(record)
            return
        key = str(record.msg), _part(record)
        if key not in self._groups and len(self._groups) >= _GROUPS:
            key = "", record.name  # too many to tell apart, so they share one allowance
        group = self._groups.setdefault(key, _Repeats(time.monotonic()))
        new = message not in group.shown and len(group.shown) < _VARIANTS_SHOWN
        # A part's last line should tell how it is now, unless it keeps flapping.
        troubled = record.levelno >= logging.WARNING
        turned = self._troubled.get((record.name, key[1]), troubled) != troubled
        if new or (turned and group.relapses < _RELAPSES_SHOWN):
            if new:
                group.shown.add(message)
            elif troubled:
                group.relapses += 1
            self._write(record, key[1])
        else:
            group.held += 1
            group.last = record

    def _write(self, record: logging.LogRecord, part: str) -> None:
        self._troubled.pop((record.name, part), None)
        if part:
            self._troubled[record.name, part] = record.levelno >= logging.WARNING
        if len(self._troubled) > _GROUPS:
            del self._troubled[next(iter(self._troubled))]
        super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        """The stream is closed or full, so there is nowhere to say so."""

    def summarize(self, now: float) -> None:
        """Report each group whose interval ended by `now`, in the order of their last records."""
        self.acquire()
        try:
            due = {k: each for k, each in self._groups.items() if now >= each.since + each.window}
            for key, group in sorted(due.items(), key=lambda entry: entry[1].last_created):
                del self._groups[key]
                if (last := group.last) is None:
                    continue
                message = last.getMessage()
                times = "once" if group.held == 1 else f"{group.held} times"
                span = format_duration(min(now, time.monotonic()) - group.since)
                at = from_milliseconds(int(last.created * 1000))
                text = f"{message} (repeated {times} in {span}, last at {at})"
                self._write(
                    logging.LogRecord(last.name, last.levelno, "", 0, text, None, None), key[1]
                )
                window = min(group.window * 2, _LONGEST_SUMMARY)
                self._groups[key] = _Repeats(now, window, {message})
        finally:
            self.release()


def _part(record: logging.LogRecord) -> str:
    return str(record.args[0])[:200] if isinstance(record.args, tuple) and record.args else ""


_handler = SummarizingHandler(sys.stderr)


def configure_logs(settings: LogSettings) -> None:
    _handler.setFormatter(LineFormatter(_handler.stream, settings.format == "json"))
    logging.captureWarnings(True)
    root = logging.getLogger()
    root.addHandler(_handler)
    root.setLevel(settings.level.upper())
    # Below these levels the libraries print whole URLs, headers and frames.
    for library in ("httpx", "httpcore", "websockets", "aiohttp", "watchfiles", "asyncio", "paho"):
        logging.getLogger(library).setLevel(max(logging.WARNING, root.level))
    logging.getLogger("nats").setLevel(logging.CRITICAL)


def summarize_repeats(*, all_now: bool = False) -> None:
    _handler.summarize(float("inf") if all_now else time.monotonic())
