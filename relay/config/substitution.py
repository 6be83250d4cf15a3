"""`${VAR}`, `${VAR:-default}`, `${file:path}` and `${credential:name}`, replaced after parsing."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from relay.api.options import resolve_path
from relay.config.credentials import keep_inserted, keep_literal
from relay.config.document import Document
from relay.config.errors import KeyPath, closest
from relay.config.text_file import read_text
from relay.language.compiled import Substituted

_TOKEN = re.compile(r"(?P<escape>\$\$\{)|\$\{(?:(?P<inside>(?:[^{}]|\{[^{}]*\})*)\})?")
_REFERENCE = re.compile(
    r"(?:(?P<kind>file|credential):(?!-)(?P<target>[^{}]+?)|(?P<variable>[A-Za-z_][A-Za-z0-9_]*))"
    r"(?::-(?P<default>.*))?",
    re.DOTALL,
)
_DOTTED_PATH = re.compile(r"\w+\.[^{}]*\}")
_FORMS = (
    "write ${VAR}, ${VAR:-default}, ${file:PATH} or ${credential:NAME}; "
    "for a literal ${ write $${, as in $${data.price}"
)

Piece = tuple[str, bool]


class _Absent(ValueError):
    """There is no such variable, file or credential, so a default may stand in."""


class Substitution:
    """Replaces the references in one document, and reports to it those that fail."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.files = {document.file}
        """The config file, and each file that it has named so far."""

    def apply(self, *keys: str) -> None:
        """Replace all that stands under these top-level keys."""
        data = self.document.data
        for key in keys:
            if key in data:
                data[key] = self._replace(data[key], (key,))

    def _replace(self, value: Any, path: KeyPath) -> Any:
        if isinstance(value, dict):
            return {key: self._replace(inner, (*path, key)) for key, inner in value.items()}
        if isinstance(value, list):
            return [self._replace(inner, (*path, at)) for at, inner in enumerate(value)]
        if not isinstance(value, str):
            return value
        if "${" in value:
            failures: list[str] = []
            value = Substituted(self._pieces(value, path, failures))
            if failures:
                self.document.give_up_on(path, *failures)
                return value
        keep_literal(value, path)
        return value

    def _pieces(self, text: str, path: KeyPath, failures: list[str]) -> Iterator[Piece]:
        position = 0
        for token in _TOKEN.finditer(text):
            yield text[position : token.start()], False
            position = token.end()
            if token["escape"] and _DOTTED_PATH.match(text, position):
                # No variable has a dot, so `$${data.price}` is a dollar sign and a placeholder.
                position -= len("${")
            elif token["escape"]:
                yield "${", True
            else:
                try:
                    yield from self._expand(token["inside"] or "", path, failures)
                except ValueError as error:
                    failures.append(str(error))
                    yield "unset", True
        yield text[position:], False

    def _expand(self, inside: str, path: KeyPath, failures: list[str]) -> Iterator[Piece]:
        reference = _REFERENCE.fullmatch(inside)
        if reference is None:
            raise ValueError(f"cannot read this ${{…}}: {_FORMS}")
        kind, name = reference["kind"], (reference["variable"] or reference["target"]).strip()
        read = {"file": self._file, "credential": self._credential}.get(kind, _variable)
        try:
            value = read(name)
        except _Absent:
            if reference["default"] is None:
                raise
            value = ""
        if not value and reference["default"] is not None:
            yield from self._pieces(reference["default"], path, failures)
        else:
            keep_inserted(value, path, variable=reference["variable"])
            yield value, True

    def _file(self, name: str) -> str:
        file = resolve_path(Path(name), self.document.file.parent)
        self.files.add(file)
        return _contents(file)

    def _credential(self, name: str) -> str:
        folder = os.environ.get("CREDENTIALS_DIRECTORY")
        if "/" in name:
            raise ValueError("a credential has a name, not a path; for a path use ${file:PATH}")
        if not folder:
            raise _Absent(
                f"the credential {name} needs $CREDENTIALS_DIRECTORY, which systemd sets for a "
                f"unit with LoadCredential={name}:PATH; by hand, set it to the folder that holds "
                f"the file {name}"
            )
        try:
            return _contents(Path(folder, name))
        except _Absent:
            raise _Absent(
                f"there is no credential {name} in {folder}; "
                f"add LoadCredential={name}:PATH to the unit, and restart it"
            ) from None


def _variable(name: str) -> str:
    if name not in os.environ:
        guess = closest(name, os.environ, cutoff=0.8)
        fix = f"did you mean {guess}?" if guess else f"set it, or write ${{{name}:-default}}"
        raise _Absent(f"the environment variable {name} is not set; {fix}")
    value = os.environ[name].rstrip("\r\n")  # an environment file saved on Windows
    if re.search("[\ud800-\udfff]", value):
        raise ValueError(f"the environment variable {name} is not valid UTF-8")
    return value


def _contents(file: Path) -> str:
    try:
        if file.is_fifo():
            raise ValueError(f"{file} is a pipe, which a reload could not read again; use a file")
        file.stat()
    except FileNotFoundError:
        raise _Absent(f"cannot read {file}: there is no such file") from None
    except OSError:
        pass  # reading it explains why
    text = read_text(file)[0].rstrip("\n")
    if not text:
        raise _Absent(f"{file} is empty")  # as it is for a moment while a token is rotated
    return text
