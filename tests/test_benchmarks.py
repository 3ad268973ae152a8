"""The benchmarks' harness, through its command line. It runs in a copy, with a toy subject and page."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SUBJECT = '''
from ..harness import mean_sd, table

@table
def multiples(run):
    """Multiples of the seed."""
    factor = run.setting("factor", 1)
    yield {"case": "first", "figure": mean_sd([factor * seed for seed in run.seeds()], 1)}
    yield {"case": "second", "other": 12345.6}
'''
PAGE = """Before.

<!-- table toy.multiples -->
stale
<!-- end -->

<!-- table toy.other -->
kept
<!-- end -->
"""


def benchmarks(folder, *arguments):
    command = [sys.executable, "-m", "benchmarks", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


@pytest.fixture
def page(tmp_path):
    shutil.copytree(ROOT / "benchmarks/harness", tmp_path / "benchmarks/harness")
    for name in ("__init__.py", "__main__.py"):
        shutil.copy(ROOT / "benchmarks" / name, tmp_path / "benchmarks")
    (tmp_path / "benchmarks/toy").mkdir()
    (tmp_path / "benchmarks/toy/anything.py").write_text(SUBJECT)
    (tmp_path / "README.md").write_text(PAGE)
    return tmp_path / "README.md"


def test_a_table_is_written_between_its_markers_with_its_settings(page):
    done = benchmarks(page.parent, "toy", "--write", "--set", "factor=10", "--seeds", "1", "2", "3")
    assert done.returncode == 0, done.stderr
    before, written, after = re.split(r"<!-- table toy.\w+ -->", page.read_text(encoding="utf-8"))
    assert before == "Before.\n\n"
    assert after == "\nkept\n<!-- end -->\n"
    assert "stale" not in written
    assert (
        "| case | figure | other |\n|---|---|---|\n| first | 20.0 ± 10.0 |  |\n| second |  | 12,300 |"
        in written
    )
    assert re.search(r"`python -m benchmarks toy.multiples`.*factor=10, seeds=1,2,3.*torch \d", written)


def test_every_table_stands_once_in_the_manual_with_a_stamp():
    listed = [line.split()[0] for line in benchmarks(ROOT).stdout.splitlines()]
    listed.remove("pictures.draw")  # it writes files
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    blocks = re.findall(r"^<!-- table (\S+) -->$(.*?)^<!-- end -->$", manual, re.DOTALL | re.MULTILINE)
    assert sorted(name for name, _ in blocks) == sorted(listed)
    for name, text in blocks:
        assert re.search(rf"`python -m benchmarks {name}\b.*`\. Commits? [0-9a-f]{{7}}", text), name
