"""What relay sends upstream, and the credentials in it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import SecretStr

from relay.api.secrets import is_sensitive, keep_secret
from relay.language.compiled import Substituted
from relay.language.exact_json import decode_json
from relay.language.path import Getter
from relay.language.template import FrameBody, FrameTemplate


def keep_field_secrets(value: Any, *, templates: bool = False, name: str = "") -> None:
    """Mask the text under each sensitive field name, also in JSON that is written as a string."""
    if isinstance(value, Mapping):
        for field, inner in value.items():
            keep_field_secrets(inner, templates=templates, name=str(field))
    elif isinstance(value, list | tuple):
        for element in value:
            keep_field_secrets(element, templates=templates, name=name)
    elif isinstance(value, SecretStr):
        keep_secret(value.get_secret_value())
    elif isinstance(value, str) and is_sensitive(name):
        if not templates or FrameTemplate(value).constant:
            keep_secret(value)
    elif isinstance(value, str) and "{" in value:
        with suppress(ValueError):
            text = FrameTemplate(value).outline("0") if templates else str(value)
            parsed = decode_json(text[text.index("{") : text.rindex("}") + 1])
            keep_field_secrets(_without_placeholders(parsed))


def _without_placeholders(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_placeholders(inner) for name, inner in value.items()}
    return None if value == "0" else value


class Outgoing(FrameBody):
    """A frame to send: a structure goes as JSON, and a string as it is."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        keep_field_secrets(source, templates=True)

    def _compile(self, source: Any) -> Getter:
        if isinstance(source, SecretStr):
            source = Substituted([(source.get_secret_value(), True)])
        return super()._compile(source)
