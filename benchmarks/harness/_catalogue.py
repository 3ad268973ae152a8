"""Find the subjects and their tables in the source, so that listing them imports no optional package."""

import ast
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]


def table(function: Any = None, *, timed: bool = False) -> Any:
    """Mark a function as a table. With `timed`, its stamp names the clock and says that runs alternate."""

    def mark(function: Any) -> Any:
        function.is_timed = timed
        return function

    return mark if function is None else mark(function)


class Entry(NamedTuple):
    subject: str
    module: str
    function: str
    summary: str

    @property
    def name(self) -> str:
        return f"{self.subject}.{self.function}"

    def load(self) -> Callable[..., Any]:
        module = importlib.import_module(f"benchmarks.{self.subject}.{self.module}")
        return getattr(module, self.function)


def all_tables() -> list[Entry]:
    entries = []
    for path in sorted(ROOT.glob("benchmarks/*/*.py")):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef) and any(map(_is_table_mark, node.decorator_list)):
                summary = (ast.get_docstring(node) or "").partition("\n")[0]
                entries.append(Entry(path.parent.name, path.stem, node.name, summary))
    return entries


def find_tables(name: str) -> list[Entry]:
    """Return the tables of SUBJECT, or the one that SUBJECT.TABLE names."""
    entries = [entry for entry in all_tables() if name in (entry.subject, entry.name)]
    if not entries:
        raise SystemExit(f"There is no subject or table {name}. `python -m benchmarks` lists them.")
    return entries


def _is_table_mark(decorator: ast.expr) -> bool:
    called = decorator.func if isinstance(decorator, ast.Call) else decorator
    return ast.unparse(called) in ("table", "harness.table")
