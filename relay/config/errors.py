"""What is wrong with a config, as one report."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from relay.api.explain import excerpt

EXIT_CONFIG = 78
_MOST_SHOWN = 50

KeyPath = tuple[str | int, ...]
"""A place in the config: the keys and list positions that lead to it."""


@dataclass(frozen=True)
class Problem:
    cause: str
    """What is wrong, and how to mend it. Never a line of the file, which may hold a secret."""
    file: Path | None = None
    line: int | None = None
    path: KeyPath = ()

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part)
        keys = "".join(map(_step, self.path)).removeprefix(".")
        return excerpt(": ".join(filter(None, (place, keys, self.cause))), 2000)


def _step(key: str | int) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    name, colon, _ = key.partition(":")  # `token:abc` with no space is one key, secret included
    return f".{name}:…" if colon else f".{name}"


class ConfigError(Exception):
    """Every problem that was found. Its text is the whole report, with secrets masked."""

    def __init__(self, problems: Iterable[Problem], files: Iterable[Path] = ()) -> None:
        super().__init__()
        self.problems = sorted(dict.fromkeys(problems), key=lambda problem: problem.line or 0)
        self.files = frozenset(files)
        """The files whose change could mend it."""

    def __str__(self) -> str:
        lines = [str(problem) for problem in self.problems[:_MOST_SHOWN]]
        if len(self.problems) > _MOST_SHOWN:
            lines.append(f"and {len(self.problems) - _MOST_SHOWN} more")
        return "\n".join(lines)


def closest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_folded = {choice.casefold(): choice for choice in choices}
    guesses = get_close_matches(word.casefold(), by_folded, 1, cutoff)
    return by_folded[guesses[0]] if guesses else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else all of them."""
    names = sorted(choices)
    if guess := closest(word, names):
        return f"; did you mean {guess!r}?"
    return f"; choose from {', '.join(names)}" if names else ""
