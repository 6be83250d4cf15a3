"""The base of every options model, and the option groups that many plugins share."""

import ssl
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Self, Union, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from relay.api.secrets import keep_secret
from relay.api.units import Interval

Secret = SecretStr
"""An option that is masked in every output. Read it with `get_secret_value()`."""


def _takes_only_lists(annotation: Any) -> bool:
    origin = get_origin(annotation)
    if origin is Annotated:
        return _takes_only_lists(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return all(_takes_only_lists(arg) for arg in get_args(annotation) if arg is not NoneType)
    return (origin or annotation) in (list, tuple, set, frozenset, Sequence)


def resolve_path(path: Path, folder: Path) -> Path:
    """A path from a config that is in `folder`. Raises `ValueError`."""
    if "\0" in str(path) or "\n" in str(path):
        raise ValueError("expected the path of a file, not its contents")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"there is no home folder for {path.parts[0]}") from None


def _settle(value: Any, folder: Path) -> Any:
    if isinstance(value, SecretStr):
        keep_secret(value.get_secret_value())
    elif isinstance(value, Path):
        return resolve_path(value, folder)
    elif type(value) in (list, tuple, set, frozenset):
        return type(value)(_settle(element, folder) for element in value)
    elif type(value) is dict:
        return {name: _settle(element, folder) for name, element in value.items()}
    return value


class Options(BaseModel):
    """A pydantic model with relay's conventions.

    Unknown keys are errors, one value serves for a list, a `pathlib.Path` is relative to the
    config file, a `Secret` is masked, and a field's docstring is its documentation.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        validate_default=True,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _one_value_serves_for_a_list(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        lists = {
            field.alias or name
            for name, field in cls.model_fields.items()
            if _takes_only_lists(field.annotation)
        }
        return {
            name: [value]
            if name in lists and not isinstance(value, list | tuple | set | frozenset | None)
            else value
            for name, value in given.items()
        }

    @field_validator("*")
    @classmethod
    def _resolve_paths_and_keep_secrets(cls, value: Any, info: ValidationInfo) -> Any:
        return _settle(value, (info.context or {}).get("folder", Path()))


class Backoff(Options):
    initial: Interval = 1.0
    """The first wait. Each failure doubles it, with jitter."""
    max: Interval = 30.0
    """The longest wait."""


class Tls(Options):
    ca: Path | None = None
    """A PEM file of authorities to trust in place of the system's."""
    cert: Path | None = None
    """A client certificate, as a PEM file."""
    key: Path | None = None
    """The client certificate's key, unless `cert` holds it."""
    verify: bool = True
    """Check the server's certificate and name."""

    @model_validator(mode="after")
    def _files_are_usable(self) -> Self:
        if self.key and not self.cert:
            raise ValueError("tls.key needs tls.cert")
        if self.ca or self.cert:
            self.client_context()
        return self

    def client_context(self) -> ssl.SSLContext:
        """Reads the files anew, so call it for each connection. Raises `ValueError`."""
        with loading_tls_files(self.ca, self.cert, self.key):
            context = ssl.create_default_context(cafile=self.ca)
            if self.cert:
                # An empty password, so that an encrypted key fails and does not prompt.
                context.load_cert_chain(self.cert, self.key, password="")
        if not self.verify:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context


@contextmanager
def loading_tls_files(*files: Path | None) -> Iterator[None]:
    """Raises `ValueError` with the cause, since OpenSSL's own errors name no file."""
    for file in filter(None, files):
        try:
            file.open("rb").close()
        except OSError as error:
            raise ValueError(explain_file_error(file, error)) from None
    try:
        yield
    except OSError as error:
        raise ValueError(
            "the TLS files must be PEM, with an unencrypted key that fits the certificate "
            f"({getattr(error, 'reason', None) or error})"
        ) from None


def explain_file_error(file: Path, error: OSError) -> str:
    text = f"cannot read {file}: {error.strerror or error}"
    if isinstance(error, PermissionError):
        text += (
            ". Under systemd relay runs as a dynamic user: make a file without secrets readable "
            "(chmod 644, and 755 on its folder), and pass a secret one with LoadCredential= and "
            "${credential:NAME}"
        )
    return text
