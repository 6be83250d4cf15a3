"""`relay probe`."""

import asyncio
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import click
from pydantic import ValidationError

from relay.api.errors import Fatal
from relay.api.explain import excerpt, explain
from relay.api.source import Source
from relay.api.units import parse_duration
from relay.cli.config_option import config_option
from relay.cli.probe_view import Enough, ProbeView, watching
from relay.config.errors import suggest
from relay.config.loader import load_config
from relay.config.locate import find_config
from relay.config.model import SourceSpec
from relay.config.registry import Registry
from relay.language.compiled import Substituted
from relay.transports.feed import FeedSource, connect
from relay.transports.recording import read_recording
from relay.transports.replay import Exhausted, Replay

_FILE = click.Path(path_type=Path, dir_okay=False)
_WIDTH, _FULL_WIDTH = 1000, 1 << 30


@click.command()
@click.argument("target", metavar="URL|SOURCE")
@config_option
@click.option(
    "-H", "--header", "headers", multiple=True, metavar="'NAME: VALUE'", help="For a URL."
)
@click.option("--send", "sends", multiple=True, metavar="TEXT", help="A frame, for a ws(s):// URL.")
@click.option("--record", type=_FILE, help="Save the frames that arrive.")
@click.option("--replay", type=_FILE, help="Read frames from a file, and connect to nothing.")
@click.option("-n", "--count", type=click.IntRange(1), metavar="N", help="Stop after N events.")
@click.option("--duration", type=parse_duration, metavar="TIME", help="Stop after this, like 30s.")
@click.option("--full", is_flag=True, help=f"Do not cut lines at {_WIDTH} characters.")
def probe(
    target: str,
    config_file: Path | None,
    headers: tuple[str, ...],
    sends: tuple[str, ...],
    record: Path | None,
    replay: Path | None,
    count: int | None,
    duration: float | None,
    full: bool,
) -> None:
    """Show what a feed sends, and what a source's rules make of it.

    Makes one connection of its own, and touches no journal or sink. Lines start with < for a
    frame in, > for a frame out, - for the rule that took it, = for an event and ! for a problem.

    \b
    Examples:
      relay probe wss://example.test/ws --send '{"op":"subscribe"}' --record frames.jsonl
      relay probe trades --replay frames.jsonl
      relay probe gold --count 5
    """
    if record and replay:
        raise click.UsageError("give --record or --replay, not both")
    if "://" in target:
        spec = _spec_for_url(target, headers, sends)
    elif headers or sends:
        raise click.UsageError("--header and --send go with a URL; a source has them in its config")
    else:
        spec = _spec_in_config(target, config_file)
    source = spec.plugin(spec.options)
    if (record or replay) and not isinstance(source, FeedSource):
        raise click.UsageError(f"a {source.name} source has no frames to record or replay")
    transforms = [transform.plugin(transform.options) for transform in spec.transforms]
    view = ProbeView(transforms, count, _FULL_WIDTH if full else _WIDTH)
    with ExitStack() as files:
        try:
            recording = files.enter_context(record.open("wb", buffering=0)) if record else None
            replayed = files.enter_context(replay.open("rb")) if replay else None
        except OSError as error:
            raise click.FileError(str(record or replay), error.strerror) from None
        try:
            asyncio.run(_probe(source, view, recording, replayed, duration))
        finally:
            view.show(
                "*",
                f"frames: {view.frames}, events: {view.events}, "
                f"duplicates: {view.duplicates}, malformed: {view.malformed_frames}",
            )


def _spec_in_config(name: str, config_file: Path | None) -> SourceSpec:
    sources = load_config(find_config(config_file)).sources
    if name not in sources:
        hint = suggest(name, sources)
        raise click.UsageError(excerpt(f"the config has no source {name!r}{hint}"))
    return sources[name]


def _spec_for_url(url: str, headers: tuple[str, ...], sends: tuple[str, ...]) -> SourceSpec:
    websocket = url.lower().startswith("ws")
    if sends and not websocket:
        raise click.UsageError("--send needs a ws:// or wss:// URL")
    if not all(":" in header for header in headers):
        raise click.UsageError("write a header as 'NAME: VALUE'")
    options = {
        "url": url,
        "headers": dict(header.split(":", 1) for header in headers),
        "handshake": [{"send": Substituted([(text, True)])} for text in sends],
    }
    plugin = Registry().find("source", "websocket" if websocket else "sse").cls
    try:
        return SourceSpec("probe", plugin, plugin.Options.model_validate(options))
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise click.UsageError(excerpt(reason)) from None


async def _probe(
    source: Source,
    view: ProbeView,
    record: BinaryIO | None,
    replayed: BinaryIO | None,
    duration: float | None,
) -> None:
    limit = asyncio.timeout(duration)
    try:
        async with limit:
            if not isinstance(source, FeedSource):
                await source.run(view)
            elif replayed is None:
                opener = watching(connect, view, record, "connecting to")
                await source.run_over(opener, view, view.trace)
            else:
                replay = Replay(read_recording(replayed), lambda text: None)
                opener = watching(replay.connect, view, None, "replaying as")
                await source.run_over(opener, view, view.trace)
    except (Enough, Exhausted):
        pass
    except (BrokenPipeError, click.ClickException):
        raise
    except Fatal as error:
        raise click.ClickException(f"{explain(error)} (fatal: relay would not retry)") from None
    except Exception as error:
        if limit.expired():
            if not view.live:
                raise click.ClickException("the source was not live within --duration") from None
        elif view.live:
            view.show("*", f"{explain(error)} (relay would reconnect)")
        else:
            raise click.ClickException(f"{explain(error)} (relay would retry)") from None
