"""The manual's and the docstrings' code runs, the links lead somewhere, and the quoted messages exist."""

import ast
import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
import types
from pathlib import Path

import pytest
import torch

import torch_pnsgld

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md")), ROOT / "examples/paper/README.md"]
MODULES = [m.name for m in pkgutil.walk_packages(torch_pnsgld.__path__, "torch_pnsgld.")]
PUBLIC = {name: getattr(torch_pnsgld, name) for name in torch_pnsgld.__all__}
SLOW = pytest.mark.slow
NOT_MIXED = pytest.mark.filterwarnings("ignore:Not mixed")  # the example is a short run
SHORT_EPOCH = pytest.mark.filterwarnings(
    "ignore:The number of training batches .* is smaller than the logging"
)
MARKS = {
    "torch_pnsgld.integrations.pyro": [SLOW],
    "torch_pnsgld.plots": [NOT_MIXED],
    "torch_pnsgld.sampling._sample": [SLOW],
    "README.md": [SLOW],
    "adaptive.md": [SLOW],
    "draws.md": [SLOW],
    "ensembles.md": [SLOW],
    "frameworks.md": [SLOW, SHORT_EPOCH],
    "networks.md": [SLOW],
    "predictions.md": [SLOW],
    "sample.md": [SLOW],
    "shapes.md": [SLOW],
    "tuning.md": [SLOW],
    "tutorial-constrained.md": [SLOW],
    "tutorial-network.md": [SLOW],
    "tutorial-table.md": [SLOW],
}
EXTRAS = ("arviz", "matplotlib", "numba", "pandas", "safetensors", "sklearn", "triton")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def source_of(module):
    return Path(importlib.util.find_spec(module).origin).read_text(encoding="utf-8")


def marked(value, name):
    return pytest.param(value, id=name, marks=MARKS.get(name, ()))


@pytest.mark.parametrize("module", [marked(name, name) for name in MODULES if ">>>" in source_of(name)])
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(
        importlib.import_module(module), extraglobs={"torch": torch, "nn": torch.nn, **PUBLIC}
    )
    assert result.attempted > result.failed == 0


@pytest.mark.parametrize("page", [marked(page, page.name) for page in PAGES if blocks(page)])
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    script = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, "manual", script)
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), vars(script))


@pytest.mark.slow
def test_the_readmes_first_program_needs_no_extra_and_its_curves_rise():
    lines = [
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))",  # importing those now fails
        blocks(ROOT / "README.md")[0],
        "grid = torch.linspace(-3, 3, 50).unsqueeze(-1)",
        "curves = trace.predictions(grid)[..., 0]",
        "assert len(curves) == 20 and curves.diff().min() >= 0 and trace.check(grid).ok",
    ]
    command = [sys.executable, "-c", "\n".join(lines)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "SamplerWarning" not in result.stderr


def messages_in(path):
    """Yield a file's string literals, with adjacent ones joined. A docstring is no message."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
            yield node.value


def test_troubleshooting_quotes_the_sources_own_words():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    first_cells = re.findall(r'^\| (".*?") \|', page, re.MULTILINE)
    quotes = [quote for cell in first_cells for quote in re.findall(r'"(.*?)"', cell)]
    messages = "\n".join(text for path in ROOT.glob("torch_pnsgld/**/*.py") for text in messages_in(path))
    assert len(quotes) > 50
    assert [quote for quote in quotes if quote not in messages] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
