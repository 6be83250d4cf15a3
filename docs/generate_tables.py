"""Fill the manual's option tables from the models: `python docs/generate_tables.py [PAGE…]`.

A table stands between `<!-- options: module:Class -->` and `<!-- end -->`.
"""

import pkgutil
import re
import sys
from pathlib import Path

from relay.config.reference import OptionRow, option_rows

ROOT = Path(__file__).resolve().parents[1]
_TABLE = re.compile(r"^(<!-- options: (\S+) -->\n)(?:\|.*\n|\n)*(<!-- end -->)?", re.MULTILINE)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def with_tables(text: str) -> str:
    def fill(found: re.Match[str]) -> str:
        if not found[3]:
            raise ValueError(f"the table of {found[2]} has no <!-- end -->")
        model = pkgutil.resolve_name(found[2])
        rows = option_rows(model)
        lines = ["| Option | Type | Default | Meaning |", "|---|---|---|---|", *map(_line, rows)]
        return found[1] + "\n".join(lines) + "\n\n" + found[3]

    return _TABLE.sub(fill, text)


def _line(row: OptionRow) -> str:
    default = "required" if row.required else f"`{row.default}`" if row.default else ""
    cells = (f"`{row.name}`", row.type, default, row.meaning)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


if __name__ == "__main__":
    for page in [Path(name) for name in sys.argv[1:]] or pages():
        before = page.read_text(encoding="utf-8")
        if (after := with_tables(before)) != before:
            page.write_text(after, encoding="utf-8")
            print(f"updated {page}")
