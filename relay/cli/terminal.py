"""Text for a terminal or a pipe. `click.echo` drops the colours for a pipe."""

import json
import os
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import Any

import click

from relay.api.units import format_duration
from relay.language.escapes import printable

_PIPED_WIDTH = 80
_STATE_COLOURS = {"live": "green", "standby": "cyan", "failed": "red", "backoff": "red"}


def paint(text: str, **style: Any) -> str:
    return text if os.environ.get("NO_COLOR") else click.style(text, **style)


def paint_state(state: str) -> str:
    return paint(state, fg=_STATE_COLOURS.get(state, "yellow"))


def width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _PIPED_WIDTH


def paragraph(text: str, first: str = "", rest: str = "  ") -> list[str]:
    """Untrusted text, wrapped for a terminal. In a pipe it stays one line, for grep."""
    if not sys.stdout.isatty():
        return [first + printable(text)]
    return textwrap.wrap(
        printable(text),
        max(width(), 40),
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
    )


def table(rows: Sequence[Sequence[str]], text_columns: int) -> list[str]:
    """The first row is the heading, and the columns after `text_columns` align right.

    A first cell that would make the table too wide gets a line of its own.
    """
    sizes = [[len(click.unstyle(cell)) for cell in row] for row in rows]
    widths = [max(column) for column in zip(*sizes, strict=True)]
    room = width() - sum(widths[1:]) - 2 * len(widths[1:])
    widths[0] = max(size[0] for size in sizes if size[0] <= room or size is sizes[0])
    lines = []
    for row, size in zip(rows, sizes, strict=True):
        cells = []
        for at, cell in enumerate(row):
            padding = " " * (widths[at] - size[at])
            cells.append(cell + padding if at < text_columns else padding + cell)
        if size[0] > widths[0]:
            lines.append(row[0])
            cells[0] = " " * widths[0]
        lines.append("  ".join(cells).rstrip())
    return [paint(lines[0], dim=True), *lines[1:]]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_state(part: dict[str, Any]) -> str:
    """A source's or a sink's state with its cause, to follow its name."""
    text = f"is {part['state']}"
    if part["state"] == "backoff":
        text = "is in backoff"
    if part.get("error"):
        text += f": {part['error']}"
    if part.get("retry_in") is not None:
        text += f"; next try in {format_duration(part['retry_in'])}"
    return printable(text)


def json_text(text: str) -> str:
    """The same JSON value, with whatever could act on a terminal escaped."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else json.dumps(c)[1:-1] for c in text)
