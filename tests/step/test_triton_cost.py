"""What a GPU step costs: launches, waits, bytes moved and the compiled code."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.step.interpreter import DEVICE, interpreted_only, launches, quick, simulated_gpu  # noqa: F401
from tests.step.triton_cases import ADAPTIVE, build, walk
from torch_pnsgld import skews
from torch_pnsgld.constraints import Box, L2Ball


@interpreted_only
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"check_finite": False}, 1),
        ({"constraint": L2Ball(1.0), "skew": skews.Circulant(1.0), "check_finite": False}, 3),
        pytest.param({"constraint": L2Ball(9.0), "keep_feasible": True}, 5, marks=pytest.mark.slow),
        ({"constraint": Box(-9.0, 9.0), "wall": "reflect"}, 3),
        pytest.param({"constraint": L2Ball(1.0), **ADAPTIVE}, 3, marks=pytest.mark.slow),
        pytest.param(
            {"constraint": L2Ball(1.0), "check_finite": False, **ADAPTIVE}, 3, marks=pytest.mark.slow
        ),
    ],
)
def test_a_gpu_waits_once_for_all_groups_or_never(options, count, launches, monkeypatch):  # noqa: F811
    with simulated_gpu(monkeypatch) as gpu:
        params = [torch.zeros(3, device="cuda", requires_grad=True) for _ in range(3)]
        sampler = walk(build([{"params": params[:2]}, {"params": params[2:]}], None, **options), 1)
        for param in params:
            param.grad = torch.full_like(param, 20.0)
        gpu.waits.clear(), launches.clear()
        sampler.step()
        assert len(gpu.waits) == options.get("check_finite", True), gpu.waits
        assert len(launches) == 2 * count


@pytest.mark.slow
@interpreted_only
def test_a_step_with_a_ball_and_a_skew_moves_twenty_bytes_an_entry():
    from benchmarks.gpu import traffic

    layer = torch.nn.Linear(127, 32)
    counted = traffic.of_kernel(layer)
    assert counted == traffic.of_kernel(layer, every_block=True)
    assert (counted.launches, counted.uploads) == (3, 1) and 20 < counted.bytes / 4096 < 21


def test_the_table_is_sent_again_only_when_a_tensor_moves(launches):  # noqa: F811
    x = torch.zeros(3, device=DEVICE, requires_grad=True)
    sampler = build([x], check_finite=False)
    first, second = torch.ones(2, 3, device=DEVICE)
    for x.grad in (first, first, second):
        sampler.step()
    tables = [arguments[3].records for arguments in launches]
    assert tables[0] is tables[1] is not tables[2]


@pytest.mark.slow
@pytest.mark.parametrize(("target", "case"), [("sm_80", "ball, Circulant"), ("gfx942", "adaptive")])
def test_it_compiles_with_vector_loads_and_no_spills(target, case):
    """`python -m benchmarks.gpu.compiled` does so for every case on every target."""
    command = [sys.executable, "-m", "benchmarks.gpu.compiled", "--targets", target, "--cases", case]
    environment = {**os.environ, "TRITON_INTERPRET": "0"}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    rows = [line.split("|")[3:-1] for line in done.stdout.splitlines() if target in line]
    code = {name.strip(): list(map(int, numbers)) for name, _registers, *numbers in rows}
    assert not any(spilled for spilled, _, _ in code.values())
    assert code["measure"][1] >= 2 and code["update"][1] >= 2 and code["update"][2] >= 1
