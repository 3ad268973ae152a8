"""`make gpu-check`, as far as it runs with no GPU."""

import ast
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torchvision

ROOT = Path(__file__).parents[1]
OPTIONAL = ("arviz", "matplotlib", "numba", "pandas", "sklearn", "torchvision", "transformers")

pytestmark = pytest.mark.slow  # each test starts Python again


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True)


def test_the_shapes_are_the_networks():
    done = python("-c", "from benchmarks.gpu import shapes; print((shapes.resnet50(), shapes.gpt2()))")
    resnet_shapes, gpt2_shapes = ast.literal_eval(done.stdout)
    with torch.device("meta"):
        resnet = torchvision.models.resnet50()
    assert sorted(resnet_shapes) == sorted(tuple(param.shape) for param in resnet.parameters())
    assert sum(map(math.prod, gpt2_shapes)) == 124_439_808


def test_the_timing_needs_no_optional_package():
    script = f"""
import sys
sys.modules.update(dict.fromkeys({OPTIONAL}))
from benchmarks.harness.command import main
main(["gpu.times", "--smoke", "--only", "default"])
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
    (row,) = [line for line in done.stdout.splitlines() if line.startswith("| tiny")]
    *_, fit, sampling = row.strip("|").split("|")
    assert min(float(fit), float(sampling)) > 0


def test_a_part_that_fails_or_overruns_fails_the_check():
    script = """
from benchmarks.gpu import check
assert check.run("it", ["-c", "import benchmarks.gpu.shapes"], 60)
assert not check.run("it", ["-c", "raise SystemExit(3)"], 60)
assert not check.run("it", ["-c", "import time; time.sleep(60)"], 0.2)
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
    assert "Stopped it" in done.stdout


def test_it_says_so_if_there_is_no_gpu():
    done = python("-m", "benchmarks.gpu.check", CUDA_VISIBLE_DEVICES="", HIP_VISIBLE_DEVICES="")
    assert done.returncode == 1
    assert "no CUDA device" in done.stderr
