"""Text files, however an editor or a shell saved them."""

import codecs
from pathlib import Path

from relay.api.options import explain_file_error

MAX_BYTES = 4 * 1024 * 1024
LEGACY = "Windows-1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)


def read_text(file: Path) -> tuple[str, str]:
    """The text, with no byte-order mark and `\\n` for each line end, and the encoding that it had.

    Raises `ValueError` with the cause and the fix.
    """
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(explain_file_error(file, error)) from None
    if len(content) > MAX_BYTES:
        raise ValueError(f"{file} is larger than {MAX_BYTES // 1024**2}MiB")
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError as error:
            # Read as Windows-1252, the parts that are UTF-8 would silently turn to nonsense.
            if encoding == "UTF-8" and not content.decode(errors="ignore").isascii():
                line = error.object.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"{file}:{line}: this line is not UTF-8, although others are; retype it, "
                    "and save the file as UTF-8"
                ) from None
            continue
        return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise ValueError(f"{file} is not valid {_encodings(content)[0]} text; save it as UTF-8")


def _encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    if content[:2].count(0) == 1:
        return ["UTF-16-LE" if content[0] else "UTF-16-BE"]
    return ["UTF-8", LEGACY]
