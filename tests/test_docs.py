"""The code in the docstrings and in the manual runs, and the manual's links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import sys
import types
from pathlib import Path

import pytest
import torch

import torch_pnsgld
from benchmarks.draw_pictures import run_readme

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
    "adaptive.md": [SLOW, NOT_MIXED],
    "draws.md": [SLOW],
    "ensembles.md": [SLOW],
    "frameworks.md": [SLOW, SHORT_EPOCH],
    "from-sgd.md": [NOT_MIXED],
    "networks.md": [SLOW],
    "predictions.md": [SLOW],
    "sample.md": [SLOW],
    "tuning.md": [SLOW],
    "tutorial-constrained.md": [SLOW],
    "tutorial-network.md": [SLOW],
}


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
def test_both_sides_of_the_readmes_diff_run_and_its_curves_rise():
    assert "trace" not in run_readme("-")
    made = run_readme("+")
    curves = made["trace"].predictions(made["x_test"])[..., 0]
    assert len(curves) == 20 and curves.diff().min() >= 0 and made["trace"].check(made["x_test"]).ok


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
