"""The GPU kernel takes the CPU kernel's steps, in whatever order its blocks run."""

import math

import numpy as np
import pytest
import torch

from tests.helpers import odd_tensors, slow_except
from tests.optimizer.cases import assert_identical, snapshot
from tests.step.interpreter import DEVICE, interpreted_only, interpreter, quick, reverse_blocks  # noqa: F401
from tests.step.triton_cases import ADAPTIVE, CASES, build, device_of, run_case, walk
from torch_pnsgld import DivergenceError, skews
from torch_pnsgld.constraints import Box, L2Ball
from torch_pnsgld.step import _reference
from torch_pnsgld.step.kernels._triton import _arguments, _chunks, _launch


def everything(sampler):
    (group,) = sampler.param_groups
    state = [sampler.state[p][key] for p in group["params"] for key in sorted(sampler.state[p])]
    return [
        t.detach().cpu() for t in (*group["params"], *state, *group.get("chain_state", torch.ones(1, 1)).T)
    ]


def assert_close(actual, expected):
    torch.testing.assert_close(everything(actual), everything(expected), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "name", slow_except(CASES, "plain", "ball", "box", "mirror", "unchecked", "adaptive")
)
def test_it_takes_the_cpu_kernels_steps(name, monkeypatch):
    expected = run_case(name, True)
    monkeypatch.delattr(_reference.ReferenceBackend, "propose")
    assert_close(run_case(name, "triton"), expected)


def test_the_cases_have_every_width_of_tile():
    sizes = {name: [p.numel() for p in odd_tensors(d)] for name, (d, _, _) in CASES.items()}
    assert {_chunks.width_for(sizes[name], CASES[name][1] or 1) for name in CASES} == set(_arguments.WIDTHS)


@pytest.mark.slow
@interpreted_only
@pytest.mark.parametrize("name", ["ball", "feasible ball"])
def test_the_order_of_the_blocks_changes_no_bit(name, monkeypatch):
    """The next test shows that for any order, and for more cases, from the addresses alone."""
    expected = everything(run_case(name, "triton", steps=1))
    reverse_blocks(monkeypatch)
    assert_identical(everything(run_case(name, "triton", steps=1)), expected)


@interpreted_only
@pytest.mark.parametrize(
    "name",
    slow_except(
        ["box", "prior", "triples", "feasible ball", "adaptive ball", "adaptive box"], "box", "prior"
    ),
)
def test_no_block_touches_what_another_writes_or_strays_outside_a_tensor(name, monkeypatch):
    """Unlike an order of whole blocks, this covers blocks that run at once."""
    builder = interpreter.interpreter_builder
    run = _launch.run
    accesses = {"load": [], "store": []}
    checked = []
    spans = []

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


@pytest.mark.slow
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
    monkeypatch.delattr(_reference.ReferenceBackend, "propose")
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


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.0, 1e-25, 1e30])
def test_the_adaptive_kernel_needs_no_help_with_any_finite_gradient(size, monkeypatch):
    def run(fused):
        x = torch.linspace(-1, 1, 6, device=device_of(fused)).requires_grad_()
        return walk(build([x], fused, constraint=Box(-0.5, 0.5), adapt_steps=0), 2, size)

    expected = run(None)
    monkeypatch.delattr(_reference.ReferenceBackend, "propose")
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
