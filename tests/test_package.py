"""The package as a whole: its public names, its layers and its wheel."""

import ast
import functools
import importlib.util
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torch_pnsgld

ROOT = Path(__file__).parents[1]
LAYERS = [
    ("__init__",),
    ("integrations", "estimators"),
    ("tuning",),
    ("sampling",),
    ("trace", "ensemble", "_stacked", "groups", "layers", "plots", "schedules", "_options"),
    ("optimizer",),
    ("step",),
    ("constraints",),
    ("skews",),
    ("diagnostics", "theory"),
    ("_checks", "_extras", "_linalg", "_memory", "_norms", "_warnings"),
]


def public_objects():
    for name in torch_pnsgld.__all__:
        value = getattr(torch_pnsgld, name)
        if inspect.ismodule(value):
            yield from ((inner, getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [
        name for name, value in public_objects() if not (value.__doc__ and re.search(rf"`{name}[`(]", page))
    ] == []


@functools.cache
def imports():
    """Return each module's path and the path of a name that it imports from this library, as tuples."""
    found = []
    for path in (ROOT / "torch_pnsgld").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(parts[:-1])
                )
                if module.startswith("torch_pnsgld"):
                    found += [(parts, (*module.split("."), alias.name)) for alias in node.names]
    return found


def test_imports_point_down_the_layers():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    assert [(source, target) for source, target in imports() if depth[target[1]] < depth[source[1]]] == []


def test_what_is_private_is_imported_only_within_its_package():
    assert [
        (source, target)
        for source, target in imports()
        for level, name in enumerate(target)
        if name.startswith("_") and target[:level] != source[:-1][:level]
    ] == []


def run(*command, **options):
    result = subprocess.run([sys.executable, *command], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "torch_pnsgld", source / "torch_pnsgld", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {path.relative_to(source) for path in (source / "torch_pnsgld").rglob("*.*")}
    run(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--no-compile",
        "--target",
        site,
        source,
    )
    assert {path.relative_to(site) for path in (site / "torch_pnsgld").rglob("*.*")} == expected
    printed = run(
        "-c",
        "import torch_pnsgld; print(torch_pnsgld.__file__)",
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(site)},
    )
    assert Path(printed.strip()).is_relative_to(site)


def test_the_manuals_signatures_are_the_codes():
    """A table row that starts with a call names a prefix of its arguments, with their defaults."""
    known, checked = dict(public_objects()), 0
    for page in ("api.md", "constraints.md"):
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        for name, arguments in re.findall(r"^\| `(\w+)\(([^`(.]*(?:\.\d[^`(.]*)*)\)`", text, re.MULTILINE):
            stated = inspect.signature(eval(f"lambda {arguments}: None")).parameters.values()
            actual = inspect.signature(known[name]).parameters.values()
            for ours, theirs in zip(stated, actual, strict=False):
                assert (ours.name, ours.kind) == (theirs.name, theirs.kind), name
                assert ours.default in (ours.empty, theirs.default), name
            checked += 1
    assert checked > 20
