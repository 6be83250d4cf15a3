"""What paths, matches and templates share: being an option's type, and comparing by source."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

from pydantic_core import core_schema


class Substituted(str):
    """Config text in which `${…}` was replaced. Templates take the inserted pieces literally."""

    pieces: tuple[tuple[str, bool], ...]

    def __new__(cls, pieces: Iterable[tuple[str, bool]]) -> Self:
        """Each piece is `(text, inserted)`."""
        kept = tuple(pieces)
        self = super().__new__(cls, "".join(text for text, _ in kept))
        self.pieces = kept
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.pieces,)


class Compiled:
    """Subclasses compile `source` in `__init__` and raise `ValueError` when it is wrong."""

    json_schema: ClassVar[dict[str, Any]]

    def __init__(self, source: Any) -> None:
        self.source = source

    def __eq__(self, other: object) -> bool:
        # By repr, since `1 == True` although they compile differently.
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.source!r})"

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            lambda value: value if isinstance(value, cls) else cls(value),
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda value: getattr(value, "source", value)
            ),
        )

    @classmethod
    def __get_pydantic_json_schema__(cls, *_: Any) -> dict[str, Any]:
        return dict(cls.json_schema)
