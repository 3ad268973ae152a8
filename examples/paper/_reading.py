"""Read a table as people save it: any common delimiter and encoding, a header or none, or ARFF."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd
from scipy.io import arff

_MISSING = ("", "?", "na", "n/a", "#n/a", "nan", "null", "none")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #DIV/0!
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")


def read_cells(content: bytes, columns: Sequence[str], needed: Sequence[str]) -> pd.DataFrame:
    """Return the `needed` columns as trimmed, lower-case text, with NaN for a missing value.

    Columns are found by name where a header has them all, and otherwise by their place in `columns`.
    """
    text = _decode(content)
    is_arff = re.search(r"^\s*@(relation|attribute)\s", text, re.IGNORECASE | re.MULTILINE)
    rows = _arff_rows(text) if is_arff else _delimited_rows(text)
    rows = [row for row in ([cell.strip().lower() for cell in row] for row in rows) if any(row)]
    # Titles and headers hold no numbers, and every data row does.
    first = next((i for i, row in enumerate(rows) if any(map(_NUMBER.fullmatch, row))), None)
    if first is None:
        raise ValueError("it holds no rows of numbers")
    header = next((row for row in rows[:first] if set(needed) <= set(row)), None)
    names = header or list(columns)
    width = max(i for i, name in enumerate(names) if name) + 1
    for number, row in enumerate(rows[first:], 1):
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"data row {number} has {len(row)} fields, not {width}, so the file is cut short, "
                f"edited or another table: {','.join(row)[:80]!r}"
            )
    cells = pd.DataFrame({name: [row[names.index(name)] for row in rows[first:]] for name in needed})
    return cells.mask(cells.isin(_MISSING))


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is an archive or a workbook, not text. Unpack it, or save it as CSV")
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    # Every cell that is used is ASCII, so a legacy code page can only spoil cells that are not.
    text = content.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("it is binary, or UTF-16 without a byte-order mark. Save it as UTF-8")
    if text.lstrip().startswith("<"):
        raise ValueError("it is a web page, not a table. Save the raw file")
    return "\n".join(text.splitlines())


def _arff_rows(text: str) -> list[list[str]]:
    try:
        records, meta = arff.loadarff(io.StringIO("\n".join(line.strip() for line in text.splitlines())))
    except (arff.ArffError, ValueError, IndexError, StopIteration, NotImplementedError) as error:
        raise ValueError(f"it is ARFF that is cut short or malformed ({error})") from error
    rows = [[c.decode() if isinstance(c, bytes) else repr(c) for c in row] for row in records.tolist()]
    return [meta.names(), *rows]


def _delimited_rows(text: str) -> list[list[str]]:
    lines = [line.strip(" ") for line in text.splitlines() if line.strip() and not _COMMENT.match(line)]
    if not lines:
        return []
    # The comma comes last, because beside another delimiter it is a decimal comma.
    votes = Counter(next((mark for mark in "\t;|," if mark in line), " ") for line in lines)
    delimiter = max(votes, key=votes.__getitem__)
    try:
        # Only the Python engine tells a short row's absent fields from empty ones.
        frame = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=delimiter,
            names=range(max(line.count(delimiter) for line in lines) + 1),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            engine="python",
        )
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"it is cut short or not a delimited table ({error})") from error
    return [[cell for cell in row if isinstance(cell, str)] for row in frame.to_numpy().tolist()]
