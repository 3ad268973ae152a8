"""Rows as a Markdown table, and a table's place between its markers in the manual."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ._catalogue import ROOT
from ._summaries import significant

Row = Mapping[str, object]  # a column's title -> its cell


def render(rows: Sequence[Row]) -> str:
    """A column that a row lacks is blank there, and a bare float gets three significant digits."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [line(columns), "|---" * len(columns) + "|"]
    lines += [line([row.get(column, "") for column in columns]) for row in rows]
    return "\n".join(lines)


def page_of(name: str) -> Path:
    """Return the one page of the manual that has the table's markers."""
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    found = [page for page in pages if _markers(name).search(page.read_text(encoding="utf-8"))]
    if len(found) != 1:
        raise SystemExit(
            f"{len(found)} pages of the manual have the lines `<!-- table {name} -->` and `<!-- end -->`. "
            "Put them in exactly one."
        )
    return found[0]


def write(name: str, text: str) -> Path:
    """Replace what stands between the table's markers, and return its page."""
    page = page_of(name)
    block = f"<!-- table {name} -->\n\n{text}\n\n<!-- end -->"
    page.write_text(_markers(name).sub(lambda _: block, page.read_text(encoding="utf-8")), encoding="utf-8")
    return page


def _markers(name: str) -> re.Pattern[str]:
    # It stops short of another table's marker, so that a missing end cannot swallow that table.
    pattern = rf"^<!-- table {re.escape(name)} -->$(?:(?!<!-- table ).)*?^<!-- end -->$"
    return re.compile(pattern, re.DOTALL | re.MULTILINE)


def line(cells: Iterable[object]) -> str:
    texts = [significant(cell) if isinstance(cell, float) else str(cell) for cell in cells]
    return "| " + " | ".join(texts) + " |"
