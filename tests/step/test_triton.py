"""The GPU kernel takes the CPU kernel's steps, in whatever order its blocks run."""

import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import flatten, odd_tensors
from tests.optimizer.cases import assert_identical, snapshot
from tests.step.interpreter import (  # noqa: F401
    DEVICE,
    interpreted_only,
    interpreter,
    launches,
    probe,
    quick,
    reorder_blocks,
    simulated_gpu,
)
from torch_pnsgld import PNSGLD, AdaptivePNSGLD, DivergenceError, skews
from torch_pnsgld.constraints import Box, L1Ball, L2Ball
from torch_pnsgld.step import _backends, _reference
from torch_pnsgld.step._triton import _backend, _job, _launch, _probe, _tables


def ramp(d):
    return torch.linspace(0.2, 1.0, d)


PRIOR = {"weight_decay": 0.3, "prior_mean": "initial"}
ADAPTIVE = {"adapt_steps": 2}  # a step of descent, one of sampling while it adapts, and then frozen ones
# name: (d, chains, options)
CASES = {
    "plain": (1, None, lambda d: {}),
    "ball": (2075, None, lambda d: {"constraint": L2Ball(30.0), "skew": skews.Circulant(1.0)}),
    "box": (
        27,
        3,
        lambda d: {"constraint": Box(-ramp(d), 0.5), "skew": skews.Block(1.0), "noise": "averaged"},
    ),
    "prior": (131, 3, lambda d: {"skew": skews.Tridiagonal(1.0), "momentum": 0.7, **PRIOR}),
    "triples": (11, 70, lambda d: {"constraint": L2Ball(3.5, ramp(d)), "skew": skews.TanhCross(1.0, 0.5)}),
    "feasible ball": (
        29,
        5,
        lambda d: {
            "constraint": L2Ball(5.0, 0.1),
            "skew": skews.RadialCross(1.0),
            "keep_feasible": True,
            "momentum": 0.5,
        },
    ),
    "feasible box": (
        5,
        None,
        lambda d: {"constraint": Box(upper=ramp(d)), "skew": skews.Circulant(1.0), "keep_feasible": True},
    ),
    "mirror": (7, 9, lambda d: {"constraint": Box(-ramp(d) / 20, 0.05), "wall": "reflect", "momentum": 0.5}),
    "unchecked": (6, 2, lambda d: {"constraint": Box(-0.5, 0.5), "check_finite": False, "temperature": 0.0}),
    "adaptive": (1, 67, lambda d: {"constraint": Box(-0.5, 0.5), **ADAPTIVE}),
    "adaptive ball": (
        1601,
        None,
        lambda d: {"constraint": L2Ball(30.0, 0.1), "skew": skews.Circulant(1.0), **ADAPTIVE},
    ),
    "adaptive box": (
        29,
        3,
        lambda d: {"constraint": Box(-ramp(d), 0.5), "skew": skews.TanhCross(1.0, 0.5), **PRIOR, **ADAPTIVE},
    ),
    "adaptive triples": (
        11,
        2,
        lambda d: {"constraint": L2Ball(2.0, ramp(d)), "skew": skews.RadialCross(1.0), **ADAPTIVE},
    ),
    "adaptive pairs": (3, None, lambda d: {"skew": skews.Block(1.0), "check_finite": False, **ADAPTIVE}),
    "adaptive mirror": (4, 3, lambda d: {"constraint": Box(-0.05, 0.05), "wall": "reflect", **ADAPTIVE}),
}


def build(params, fused="triton", **options):
    kind = AdaptivePNSGLD if "adapt_steps" in options else PNSGLD
    return kind(params, **{"lr": 0.05, "num_data": 10, "seed": 3, "fused": fused, **options})


def device_of(fused):
    return DEVICE if fused == "triton" else "cpu"


def walk(sampler, steps, size=1.0):
    """Gradients are random, fresh and contiguous. The first of several tensors has none at step 1."""
    params = [param for group in sampler.param_groups for param in group["params"]]
    for step in range(steps):
        generator = torch.Generator().manual_seed(step)
        for param in params:
            param.grad = (size * torch.randn(param.shape, generator=generator, device="cpu")).to(param)
        if step == 1 and len(params) > 3:
            params[0].grad = None
        sampler.step()
    return sampler


def run_case(name, fused, steps=None, device=None):
    d, chains, options = CASES[name]
    torch.manual_seed(0)
    params = odd_tensors(d, chains, device=device or device_of(fused))
    sampler = build(params, fused, chains=chains, **options(d))
    return walk(sampler, steps or 2 + isinstance(sampler, AdaptivePNSGLD))


def everything(sampler):
    (group,) = sampler.param_groups
    state = [sampler.state[p][key] for p in group["params"] for key in sorted(sampler.state[p])]
    return [
        t.detach().cpu() for t in (*group["params"], *state, *group.get("chain_state", torch.ones(1, 1)).T)
    ]


def assert_close(actual, expected):
    torch.testing.assert_close(everything(actual), everything(expected), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_it_takes_the_cpu_kernels_steps(name, monkeypatch):
    expected = run_case(name, True)
    monkeypatch.delattr(_reference, "propose")
    assert_close(run_case(name, "triton"), expected)


def test_the_cases_have_every_width_of_tile():
    sizes = {name: [p.numel() for p in odd_tensors(d)] for name, (d, _, _) in CASES.items()}
    assert {_tables.width_for(sizes[name], CASES[name][1] or 1) for name in CASES} == set(_job.WIDTHS)


@interpreted_only
@pytest.mark.parametrize("name", ["ball", "prior", "triples", "feasible ball", "adaptive box"])
def test_the_order_of_the_blocks_changes_no_bit(name, monkeypatch):
    expected = everything(run_case(name, "triton", steps=1))
    for seed in (None, 0):
        reorder_blocks(monkeypatch, seed)
        assert_identical(everything(run_case(name, "triton", steps=1)), expected)


@interpreted_only
@pytest.mark.parametrize(
    "name", ["box", "prior", "triples", "feasible ball", "adaptive ball", "adaptive box"]
)
def test_no_block_touches_what_another_writes_or_strays_outside_a_tensor(name, monkeypatch):
    """Unlike an order of whole blocks, this covers blocks that run at once."""
    builder, run = interpreter.interpreter_builder, _launch.run
    accesses, checked, spans = {"load": [], "store": []}, [], []

    def record(kind, mask_position):
        access = getattr(builder, f"create_masked_{kind}")

        def recorded(*args, **kwargs):
            addresses, mask = np.broadcast_arrays(args[0].data, args[mask_position].data)
            accesses[kind] += [(address, builder.grid_idx[0]) for address in addresses[mask != 0].tolist()]
            return access(*args, **kwargs)

        monkeypatch.setattr(builder, f"create_masked_{kind}", recorded)

    def run_and_check(kernel, blocks, device, buffers, *arguments):
        run(kernel, blocks, device, buffers, *arguments)
        writers = dict(accesses["store"])
        assert all(
            writers.get(address, block) == block for kind in accesses for address, block in accesses[kind]
        )
        checked.extend(address for kind in accesses for address, _ in accesses[kind])
        spans.extend(buffers)
        accesses.update(load=[], store=[])

    record("load", 1), record("store", 2)
    monkeypatch.setattr(_launch, "run", run_and_check)
    sampler = run_case(name, "triton", steps=1)
    (group,) = sampler.param_groups
    spans += [t for p in group["params"] for t in (p, p.grad, *sampler.state[p].values())]
    spans += [*(group["constraint"].buffers() if group["constraint"] else ())]
    addresses = np.unique(checked)
    inside = [(addresses >= t.data_ptr()) & (addresses < t.data_ptr() + t.nbytes) for t in spans]
    assert len(addresses) > CASES[name][0] and np.any(inside, axis=0).all()


@pytest.mark.parametrize(
    "options", [{"momentum": 0.5, "keep_feasible": True}, ADAPTIVE], ids=["plain", "adaptive"]
)
def test_half_precision_follows_the_reference_step_and_takes_loaded_weights(options, monkeypatch):
    def run(fused):
        torch.manual_seed(0)
        values = [
            torch.randn(8).bfloat16(),
            torch.randn(3, 5).half().T,
            torch.randn(3),
            torch.randn(7).bfloat16(),
        ]
        params = [value.to(device_of(fused)).requires_grad_() for value in values]
        sampler = walk(build(params, fused, constraint=L2Ball(4.0), skew=skews.Circulant(1.0), **options), 1)
        params[0].data[:4] = 0.25
        walk(sampler, 2)
        assert all(torch.equal(p, sampler.state[p]["master"].to(p.dtype)) for p in params)
        return sampler.iterates()[0].cpu()

    expected = run(None)
    monkeypatch.delattr(_reference, "propose")
    torch.testing.assert_close(run("triton"), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_master_rounds_as_torch_does_ties_included(dtype):
    x = torch.ones(64, dtype=dtype, device=DEVICE, requires_grad=True)
    x.grad = (torch.arange(-32, 32) * torch.finfo(dtype).eps / 4).to(x)
    expected = (1 - x.grad.float()).to(dtype)
    build([x], lr=1.0, temperature=0.0).step()
    assert torch.equal(x, expected)


def test_addresses_and_strides_may_change_between_steps():
    def run(fused):
        memory = torch.arange(300.0, device=device_of(fused)).sin()
        x = memory[:48].view(2, 2, 3, 4).clone().requires_grad_()
        sampler = build([x], fused, chains=2, skew=skews.Tridiagonal(1.0))
        for grad in (
            memory[:48].view(x.shape),
            memory[1:49].view(x.shape),  # not aligned
            memory[:52].view(2, 26)[:, :24].view(x.shape),  # nor is its second chain
            memory[:96:2].view(4, 3, 2, 2).permute(3, 2, 1, 0),
            memory[:4].expand(x.shape),
        ):
            x.grad, x.data = grad, x.data.clone()
            sampler.step()
        return sampler

    assert_close(run("triton"), run(True))


@pytest.mark.parametrize("size", [0.0, 1e-25, 1e30])
def test_the_adaptive_kernel_needs_no_help_with_any_finite_gradient(size, monkeypatch):
    def run(fused):
        x = torch.linspace(-1, 1, 6, device=device_of(fused)).requires_grad_()
        return walk(build([x], fused, constraint=Box(-0.5, 0.5), adapt_steps=0), 2, size)

    expected = run(None)
    monkeypatch.delattr(_reference, "propose")
    assert_close(run("triton"), expected)


@pytest.mark.parametrize("options", [{}, ADAPTIVE], ids=["plain", "adaptive"])
@pytest.mark.parametrize(("where", "value"), [("grad", math.nan), ("grad", -math.inf), ("data", math.inf)])
def test_a_divergence_in_the_last_group_changes_nothing(options, where, value):
    params = [torch.ones(2, 3, device=DEVICE, requires_grad=True) for _ in range(2)]
    for param in params:
        param.grad = torch.ones_like(param)
    sampler = build([{"params": [pair]} for pair in zip("ab", params, strict=True)], chains=2, **options)
    getattr(params[1], where)[1, 2] = value
    before = snapshot(sampler)
    with pytest.raises(DivergenceError, match="tensor b is not finite in chain 1"):
        sampler.step()
    assert_identical(snapshot(sampler), before)


def test_float16_does_not_overflow_in_silence_and_a_huge_float32_is_stepped():
    x = torch.full((3,), 6e4, dtype=torch.float16, device=DEVICE, requires_grad=True)
    y = torch.full((3,), 1e30, device=DEVICE, requires_grad=True)
    x.grad, y.grad = -x.detach(), y.detach().clone()
    with pytest.raises(DivergenceError, match="next iterate"):
        build([x], lr=0.5).step()
    build([y], lr=0.5).step()
    torch.testing.assert_close(y.detach(), y.grad / 2)


@pytest.mark.parametrize("constraint", [Box(0.0, 2.0), L2Ball(1.0, 0.5)], ids=["box", "ball"])
def test_a_gradient_that_is_singular_on_the_wall_is_tamed(constraint):
    def run(fused):
        x = torch.tensor([1e-6, 0.5], device=device_of(fused), requires_grad=True)
        x.grad = -1 / x.detach()
        sampler = build([x], fused, lr=1e-3, constraint=constraint, keep_feasible=True)
        sampler.step()
        return sampler

    assert_close(run("triton"), run(True))


@interpreted_only
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"check_finite": False}, 1),
        ({"constraint": L2Ball(1.0), "skew": skews.Circulant(1.0), "check_finite": False}, 3),
        ({"constraint": L2Ball(9.0), "keep_feasible": True}, 5),
        ({"constraint": Box(-9.0, 9.0), "wall": "reflect"}, 3),
        ({"constraint": L2Ball(1.0), **ADAPTIVE}, 3),
        ({"constraint": L2Ball(1.0), "check_finite": False, **ADAPTIVE}, 3),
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


@interpreted_only
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gpu_group_that_the_kernel_cannot_step_still_gets_the_cpus_noise(dtype, monkeypatch):
    def run(device):
        x = torch.zeros(1100, dtype=dtype, device=device, requires_grad=True)
        return walk(build([x], None, constraint=L1Ball(50.0)), 2).iterates()[0].cpu()

    expected = run("cpu")
    with simulated_gpu(monkeypatch):
        torch.testing.assert_close(run("cuda"), expected, rtol=0, atol=1e-6)


def variant(name):
    d, chains, options = CASES[name]
    sampler = build(odd_tensors(d, chains), False, chains=chains, **options(d))
    return _backend.variant_of(*sampler._groups())


@pytest.mark.parametrize(
    ("name", "changes"),
    [("feasible ball", {"has_masters": True}), ("mirror", {}), ("adaptive ball", {}), ("adaptive box", {})],
)
def test_the_probe_passes_a_sound_kernel_and_leaves_the_global_generator_alone(name, changes):
    probed = variant(name)._replace(**changes)
    before = torch.get_rng_state()
    assert probe(torch.device(DEVICE), probed) is None
    assert torch.equal(torch.get_rng_state(), before)


@interpreted_only
@pytest.mark.parametrize("fault", ["no compiler", "wrong noise", "wrong halo"])
def test_a_kernel_that_fails_its_probe_gives_way_with_one_warning(fault, monkeypatch):
    def run(fused):
        x = torch.ones(5, device="cuda", requires_grad=True)
        return flatten(
            walk(build([x], fused, skew=skews.Circulant(1.0), temperature=0.0), 1).iterates()
        ).cpu()

    def fail(*_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(_probe, "fault", probe)
    monkeypatch.setattr(_backends, "_warned_of", set())
    if fault == "no compiler":
        monkeypatch.setattr(_launch, "run", fail)
    elif fault == "wrong noise":
        monkeypatch.setattr(_launch, "philox_key", lambda stream: 0)
    else:
        monkeypatch.setattr(_backend, "chunk_table", lambda *args, wraps: _tables.chunk_table(*args, False))
    reason = {"no compiler": "C compiler", "wrong noise": "noise differs", "wrong halo": "x differs"}[fault]
    with simulated_gpu(monkeypatch, is_default=True):
        with pytest.warns(UserWarning, match=f"reference step.*{reason}") as caught:
            results = [run(None), run(None)]
        assert len(caught) == 1 and torch.equal(results[0], run(False))
        with pytest.raises(RuntimeError, match=f"fused=True.*{reason}"):
            run(True)


def test_fused_triton_says_why_it_cannot(monkeypatch):
    x = torch.zeros(3, device=DEVICE)
    with pytest.raises(ValueError, match=r"fused='triton'.*torch.float64.*fused=None"):
        build([x.double().requires_grad_()])
    with pytest.raises(ValueError, match=r"fused='triton'.*L1Ball"):
        build([x.requires_grad_()], constraint=L1Ball(1.0))
    with pytest.raises(TypeError, match=r"fused must be one of.*'triton'.*got 'Triton'"):
        build([x], "Triton")
    monkeypatch.setattr(_launch, "is_interpreted", lambda: False)
    with pytest.raises(ValueError, match="set TRITON_INTERPRET=1"):
        build([torch.zeros(3, requires_grad=True)])


def test_a_cuda_graph_cannot_capture_a_step(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device", lambda device: torch.no_grad())
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="same noise"):
        _launch.run(None, 1, torch.device("cuda"))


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
