"""PyYAML's errors as a line and a fix. Its own text quotes the source, secrets included."""

import re

import yaml
from yaml.reader import ReaderError

UNQUOTED_BRACES = 'YAML reads an unquoted {…} as a mapping; put the template in quotes: "{key}"'

_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|\s#.*""")
_ODD_SPACE = re.compile(r"^ *(?:-|[\w.-]+:)?[^\S \t\n]", re.MULTILINE)
_INDENTATION = "check the indentation, and that each key is followed by a colon and a space"

# By what the line looks like, with its quoted parts and its comment left out.
_BY_LINE = (
    ("^```", "remove this line, which is a Markdown fence"),
    (r"[{\[,].*\$\{", 'inside {…} or […], put a value with ${…} in quotes: "${NAME}"'),
    (r"[:-] +\{[^{}:]*\}[^,}\]]|[{\[,].*[^\s{\[,]\{", UNQUOTED_BRACES),
)
# By PyYAML's words.
_BY_PROBLEM = (
    ("escape", "in double quotes a backslash starts an escape; use single quotes"),
    ("quoted scalar", "a quote opens here and never closes"),
    ("cannot start any token", "put a value that starts with @, % or ` in quotes"),
    ("alias|anchor|tag|block scalar", "put a value that starts with *, &, !, | or > in quotes"),
    ("flow", "a { or [ is not closed, or a comma is missing; put values with ? { [ in quotes"),
    ("mapping values", f'put a value that holds ": " in quotes, or else {_INDENTATION}'),
)


def explain_yaml_error(error: yaml.YAMLError, text: str) -> tuple[int, str]:
    if isinstance(error, ReaderError):
        return (
            text.count("\n", 0, error.position) + 1,
            f"the control character U+{ord(text[error.position]):04X} is not allowed; remove it",
        )
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return 1, "not valid YAML"
    words = f"{error.context} {error.problem}"
    index = error.problem_mark.index
    if text[index : index + 1] == "\t":
        return text.count("\n", 0, index) + 1, "YAML does not allow a tab here; use spaces"
    if odd := _ODD_SPACE.search(text, 0, index + 1):
        return text.count("\n", 0, odd.start()) + 1, "this line has a no-break space; retype it"
    # These are noticed only further down, so the place where they began says more.
    if error.context_mark and re.search("simple key|quoted scalar|flow (map|seq)", words):
        index = error.context_mark.index
        if "flow" in words and _fix_for_line(text, error.problem_mark.index):
            index = error.problem_mark.index
    fix = _fix_for_line(text, index) or next(
        (fix for pattern, fix in _BY_PROBLEM if re.search(pattern, words)), _INDENTATION
    )
    return text.count("\n", 0, index) + 1, f"not valid YAML: {fix}"


def _fix_for_line(text: str, index: int) -> str | None:
    start = text.rfind("\n", 0, index) + 1
    line = _QUOTED.sub('""', text[start : start + 500].partition("\n")[0])
    return next((fix for pattern, fix in _BY_LINE if re.search(pattern, line)), None)
