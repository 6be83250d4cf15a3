"""The throughput tables as one SVG of bars."""

from html import escape

from bench.peers.scripts import CALIBRATION
from bench.report.results import LOST, RATE, Table, figure

_WIDTH, _MARGIN, _BARS_FROM, _LONGEST_BAR, _ROW = 760, 20, 120, 440, 24
# It brings its own background, since a page's theme may differ from the system's.
_STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.title { font-weight: 600; font-size: 14px } .note { fill: #59636e; font-size: 12px }
.page { fill: #fff } .relay { fill: #0969da } .peer { fill: #afb8c1 } line { stroke: #1f2328 }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .note { fill: #9198a1 } .page { fill: #0d1117 }
  .relay { fill: #4493f8 } .peer { fill: #59636e } line { stroke: #e6edf3 }
}
"""
_TITLE = "Events a second, counted at the receiver"
_NOTES = (
    "Bars are medians, and lines span the runs. Each group has its own scale.",
    "relay syncs every event to disk first; its peers store nothing.",
)


def chart(tables: list[Table]) -> str:
    shapes, y = [_text(_MARGIN, 30, _TITLE, "title")], 30
    for note in _NOTES:
        y += 18
        shapes.append(_text(_MARGIN, y, note, "note"))
    for table in tables:
        if not (rows := [row for row in table.rows if row != CALIBRATION.name]):
            continue
        y += 38
        shapes.append(_text(_MARGIN, y, table.title, "title"))
        scale = _LONGEST_BAR / max(max(table.values(row, RATE)) for row in rows)
        for row in sorted(rows, key=lambda row: -table.median(row, RATE)):
            y += _ROW
            shapes += _bar(table, row, y, scale)
    size = f'width="{_WIDTH}" height="{y + _MARGIN}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {size} '
            f'viewBox="0 0 {_WIDTH} {y + _MARGIN}">',
            f"<title>{_TITLE}</title><style>{_STYLE}</style>",
            f'<rect class="page" {size} rx="8"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _bar(table: Table, row: str, y: int, scale: float) -> list[str]:
    rates, median = table.values(row, RATE), table.median(row, RATE)
    low, high = (_BARS_FROM + rate * scale for rate in (min(rates), max(rates)))
    lost = max(table.values(row, LOST))
    label = figure(median) + (f" (lost up to {figure(lost)})" if lost else "")
    kind = "relay" if row.startswith("relay") else "peer"
    return [
        _text(_MARGIN, y, row),
        f'<rect class="{kind}" x="{_BARS_FROM}" y="{y - 13}" width="{median * scale:.1f}" '
        'height="17" rx="2"/>',
        f'<line x1="{low:.1f}" x2="{high:.1f}" y1="{y - 4.5}" y2="{y - 4.5}"/>',
        _text(high + 8, y, label),
    ]


def _text(x: float, y: float, words: str, kind: str = "label") -> str:
    return f'<text class="{kind}" x="{x:.0f}" y="{y}">{escape(words)}</text>'
