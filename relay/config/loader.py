"""From a file to a `Config`: read, parse, substitute, load the plugins, check every part."""

from pathlib import Path

from relay.api.options import explain_file_error
from relay.api.serving import ServedSink
from relay.config.document import Document, parse_document
from relay.config.errors import ConfigError, Problem
from relay.config.locate import default_state_dir, paths_in
from relay.config.model import Config, HttpSettings, Settings
from relay.config.plugin_files import plugin_files
from relay.config.registry import Registry
from relay.config.specs import SpecReader
from relay.config.substitution import Substitution
from relay.config.text_file import LEGACY, read_text
from relay.config.validation import validate

ANCHOR_PREFIX = "x-"
"""Top-level keys that start with this only hold anchors."""


def load_config(path: Path) -> Config:
    """Raises `ConfigError` with every problem in the file. Safe to call from any thread."""
    file = path.absolute()
    document, warnings = _read(file)
    keys = [key for key in document.data if not key.startswith(ANCHOR_PREFIX)]
    substitution = Substitution(document)
    substitution.apply(*keys)

    registry = Registry(_plugin_dirs(document, warnings))
    settings = validate(Settings, {key: document.data[key] for key in keys}, document, ())
    reader = SpecReader(document, registry)
    sources, sinks = reader.sources(), reader.sinks()
    if settings is None or document.problems:
        raise ConfigError(document.problems, substitution.files)

    served = any(issubclass(sink.plugin, ServedSink) for sink in sinks.values())
    taken = {name for sink in sinks.values() for name in sink.options.from_ or sources}
    warnings += [f"no sink takes from the source {name}" for name in sources if name not in taken]
    return Config(
        path=file,
        state_dir=next(iter(paths_in(document, "state_dir")), None) or default_state_dir(file),
        sources=sources,
        sinks=sinks,
        journal=settings.journal,
        log=settings.log,
        http=settings.http or (HttpSettings() if served else None),
        cluster=settings.cluster,
        shutdown_timeout=settings.shutdown_timeout,
        files=frozenset(substitution.files),
        warnings=(*warnings, *registry.survey()[1]),
    )


def _read(file: Path) -> tuple[Document, list[str]]:
    try:
        text, encoding = read_text(file)
    except ValueError as error:
        raise ConfigError([Problem(str(error))], [file]) from None
    document = parse_document(text, file)
    if not isinstance(document.data, dict):
        found = "the file is empty" if document.data is None else "this is not a config"
        document.report((), f"{found}; a config is a mapping with `sources:` and `sinks:`")
        raise ConfigError(document.problems, [file])
    guessed = f"{file} is not UTF-8, so it was read as {LEGACY}; save it as UTF-8"
    return document, [guessed] if encoding == LEGACY else []


def _plugin_dirs(document: Document, warnings: list[str]) -> list[Path]:
    readable = []
    for folder in paths_in(document, "plugin_dirs"):
        try:
            plugin_files(folder)
        except FileNotFoundError:  # a plugin that is missed for this is an error of its own
            warnings.append(f"plugin_dirs: there is no folder {folder}")
        except OSError as error:
            document.report(("plugin_dirs",), explain_file_error(folder, error))
        else:
            readable.append(folder)
    return readable
