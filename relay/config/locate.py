"""Where the config, the state and the plugins are, found without checking the rest of the file."""

import os
import re
from pathlib import Path

from relay.api.options import resolve_path
from relay.config.document import Document, parse_document
from relay.config.errors import ConfigError, Problem
from relay.config.substitution import Substitution
from relay.config.text_file import read_text

LOCAL_CONFIG = Path("relay.yaml")
SYSTEM_CONFIG = Path("/etc/relay/config.yaml")
SYSTEM_STATE_DIR = Path("/var/lib/relay")


def find_config(explicit: Path | None) -> Path:
    """`-c FILE`, else `$RELAY_CONFIG`, `./relay.yaml`, `/etc/relay/config.yaml`."""
    if named := explicit or os.environ.get("RELAY_CONFIG"):
        return Path(os.path.expanduser(named)).absolute()
    if os.path.lexists(LOCAL_CONFIG):
        return LOCAL_CONFIG.absolute()
    folder = SYSTEM_CONFIG.parent
    if os.path.lexists(SYSTEM_CONFIG) or (os.path.isdir(folder) and not os.access(folder, os.X_OK)):
        return SYSTEM_CONFIG
    fix = "name one with -c FILE, or write one with `relay init`"
    if os.path.exists("relay.yml"):
        fix = "rename relay.yml to relay.yaml, or name it with -c"
    raise ConfigError([Problem(f"there is no ./{LOCAL_CONFIG} or {SYSTEM_CONFIG}; {fix}")])


def default_state_dir(config_file: Path) -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    if _is_system_config(config_file):
        return SYSTEM_STATE_DIR
    home = os.environ.get("XDG_STATE_HOME", "")
    return Path(home if os.path.isabs(home) else os.path.expanduser("~/.local/state"), "relay")


def find_state_dir(explicit: Path | None) -> Path:
    """The state directory of the config that `find_config` finds, whatever else is wrong in it."""
    file = find_config(explicit)
    try:
        named = _read_paths(file, "state_dir")
    except ConfigError:
        # The service's file and variables may be closed to an operator, but its place is known.
        # Anywhere else, a guess could reach some other daemon.
        if not _is_system_config(file):
            raise
        named = []
    return named[0] if named else default_state_dir(file)


def find_plugin_dirs(explicit: Path | None) -> list[Path]:
    """The config's `plugin_dirs`, or none when no config was named and none can be read."""
    try:
        return _read_paths(find_config(explicit), "plugin_dirs")
    except ConfigError:
        if explicit:
            raise
        return []


def paths_in(document: Document, key: str) -> list[Path]:
    """The paths that a top-level key names."""
    paths = []
    for place in document.elements((key,)):
        if (text := document.text(place)) and place not in document.reported:
            try:
                paths.append(resolve_path(Path(text), document.file.parent))
            except ValueError as error:
                document.give_up_on(place, str(error))
    return paths


def _is_system_config(file: Path) -> bool:
    return os.path.realpath(file) == os.path.realpath(SYSTEM_CONFIG)


def _read_paths(file: Path, key: str) -> list[Path]:
    try:
        text, _ = read_text(file)
    except ValueError as error:
        raise ConfigError([Problem(str(error))], [file]) from None
    try:
        document = parse_document(text, file)
    except ConfigError:
        document = parse_document(_entry_alone(text, key), file)
    if not isinstance(document.data, dict):
        return []
    document.problems.clear()
    Substitution(document).apply(key)
    paths = paths_in(document, key)
    if document.problems:
        raise ConfigError(document.problems, [file])
    return paths


def _entry_alone(text: str, key: str) -> str:
    """One top-level entry of a file that is not valid YAML, still on its own line number."""
    found = re.search(
        rf"""(?:^[ \t]*|^\{{.*?)["']?{key}["']?[ \t]*:[ \t]*"""
        r"""(?P<value>"[^"\n]*"|'[^'\n]*'|\S.*|(?:\n *- .*)+)""",
        text,
        re.MULTILINE,
    )
    if found is None:
        return ""
    return "\n" * text.count("\n", 0, found.start()) + f"{key}: {found['value'].expandtabs()}"
