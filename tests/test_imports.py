"""No module of the package imports itself by way of others, wherever in it the import stands."""

import ast
import functools
import graphlib
import importlib.util
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_pnsgld"


def module_name(path, package):
    parts = path.relative_to(package.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


def with_parents(name):
    parts = name.split(".")
    return {".".join(parts[:length]) for length in range(1, len(parts) + 1)}


def imported_by(path, package, modules):
    """Yield the modules that a file names, also within functions and under TYPE_CHECKING."""
    folder = module_name(path.parent / "__init__.py", package)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), folder)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                yield submodule if submodule in modules else source


@functools.cache
def import_graph(package):
    """Return, for each module, the modules of the package that importing it runs."""
    paths = {module_name(path, package): path for path in package.rglob("*.py")}
    graph = {}
    for name, path in paths.items():
        graph[name] = set()
        for target in imported_by(path, package, paths):
            # The packages on the way run too, but those around this module have begun already.
            graph[name] |= {target} | (with_parents(target) - with_parents(name))
        graph[name] &= paths.keys()
    return graph


def find_circle(package):
    """Return the modules of one circle, or an empty set."""
    try:
        graphlib.TopologicalSorter(import_graph(package)).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def test_the_package_has_no_circle():
    assert "torch_pnsgld.constraints._base" in import_graph(PACKAGE)["torch_pnsgld.constraints._box"]
    assert find_circle(PACKAGE) == set()


def test_only_the_top_of_the_package_imports_tuning():
    importers = {name for name, targets in import_graph(PACKAGE).items() if "torch_pnsgld.tuning" in targets}
    assert importers == {"torch_pnsgld"}


@pytest.mark.parametrize(
    ("source", "circle"),
    [
        ("import math", set()),
        ("from ..high import value", {"toy.high", "toy.inner.low"}),
        ("from .. import high", {"toy.high", "toy.inner.low"}),
        ("import toy.high", {"toy.high", "toy.inner.low"}),
        ("def late():\n    from ..high import value", {"toy.high", "toy.inner.low"}),
        ("if TYPE_CHECKING:\n    from toy.high import value", {"toy.high", "toy.inner.low"}),
        ("from .. import value", {"toy", "toy.high", "toy.inner.low"}),
    ],
    ids=["none", "a name", "a module", "absolute", "in a function", "for types", "through the package"],
)
def test_the_finder_finds_a_circle(source, circle, tmp_path):
    package = tmp_path / "toy"
    (package / "inner").mkdir(parents=True)
    (package / "__init__.py").write_text("from .high import value")
    (package / "high.py").write_text("from .inner.low import value")
    (package / "inner" / "__init__.py").write_text("")
    (package / "inner" / "low.py").write_text(source)
    assert find_circle(package) == circle
