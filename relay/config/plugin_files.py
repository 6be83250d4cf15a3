"""Importing the `*.py` files in `plugin_dirs`."""

import hashlib
import linecache
import os
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

_imported: dict[Path, tuple[bytes, ModuleType]] = {}


def plugin_files(folder: Path) -> list[Path]:
    """Raises `OSError`."""
    return sorted(
        file
        for file in folder.iterdir()
        if file.suffix == ".py" and not file.name.startswith(("_", ".", "test_", "conftest."))
    )


def import_file(file: Path) -> ModuleType:
    """The same module while the file is unchanged, so that a reload leaves its users running."""
    source = file.read_bytes()
    if file in _imported and _imported[file][0] == source:
        return _imported[file][1]
    spec = ModuleSpec(f"{_package(file.parent)}.{file.stem.replace('.', '_')}", None)
    module = module_from_spec(spec)
    module.__file__ = str(file)
    sys.modules[spec.name] = module
    # Cached bytecode and source go by size and time, which a quick edit can leave as they were.
    linecache.cache.pop(str(file), None)
    try:
        exec(compile(source, file, "exec"), vars(module))
    except BaseException:
        del sys.modules[spec.name]
        raise
    _imported[file] = (source, module)
    return module


def _package(folder: Path) -> str:
    """A package for the folder: `json.py` shadows nothing, and `from . import _shared` works."""
    name = f"relay_plugin_dir_{hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]}"
    if name not in sys.modules:
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules[name] = module_from_spec(spec)
    return name
