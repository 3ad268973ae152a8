"""What a GPU step costs: launches, waits, bytes moved and the compiled code."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.step.interpreter import (  # noqa: F401
    DEVICE,
    interpreted_only,
    interpreter,
    launches,
    quick,
    simulated_gpu,
)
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


@interpreted_only
def test_a_step_with_a_ball_and_a_skew_moves_twenty_bytes_an_entry(launches, monkeypatch):  # noqa: F811
    """MEASURE reads x and the gradient. UPDATE reads both again, and writes x. Tables and sums add little."""
    builder = interpreter.interpreter_builder
    touched = {}  # by launch, block and direction: the size at each address

    def count(kind, mask_position):
        access = getattr(builder, f"create_masked_{kind}")

        def counted(*args, **kwargs):
            addresses, mask = np.broadcast_arrays(args[0].data, args[mask_position].data)
            size = args[0].get_element_ty().primitive_bitwidth // 8
            sizes = touched.setdefault((len(launches), builder.grid_idx[0], kind), {})
            sizes.update(dict.fromkeys(addresses[mask != 0].tolist(), size))
            return access(*args, **kwargs)

        monkeypatch.setattr(builder, f"create_masked_{kind}", counted)

    count("load", 1)
    count("store", 2)
    layer = torch.nn.Linear(127, 32)
    walk(build(layer.parameters(), constraint=L2Ball(1e4), skew=skews.Circulant(1.0)), 1)
    moved = sum(sum(sizes.values()) for sizes in touched.values())
    assert len(launches) == 3
    assert 20 < moved / 4096 < 21


def test_the_table_is_sent_again_only_when_a_tensor_moves(launches):  # noqa: F811
    x = torch.zeros(3, device=DEVICE, requires_grad=True)
    sampler = build([x], check_finite=False)
    first, second = torch.ones(2, 3, device=DEVICE)
    for x.grad in (first, first, second):
        sampler.step()
    tables = [arguments[3].records for arguments in launches]
    assert tables[0] is tables[1] is not tables[2]


@pytest.mark.slow
def test_it_compiles_with_vector_loads_and_no_spills():
    command = [sys.executable, "-m", "tests.step.machine_code"]
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_DISABLE_LINE_INFO": "1"}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    by_target = json.loads(done.stdout)
    assert list(by_target) == ["sm_80", "gfx942"]
    for target, code in by_target.items():
        assert [counts["spilled"] for counts in code.values()] == [0, 0, 0], target
        assert code["measure"]["loads"] >= 2, target
        assert code["update"]["loads"] >= 2 and code["update"]["stores"] >= 1, target
