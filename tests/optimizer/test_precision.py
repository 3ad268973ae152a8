import pytest
import torch

from tests.helpers import both_paths, z_limit
from tests.optimizer.cases import assert_identical, assert_same_chain, every_case, loss_at, network, snapshot
from torch_pnsgld import PNSGLD, DivergenceError, constraints, skews

halves = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)


@every_case
def test_a_step_that_the_scaler_skips_changes_nothing(build, device):
    def run(overflows):
        model = network(device)
        sampler = build(model.parameters())
        scaler = torch.amp.GradScaler(device, init_scale=1024.0)
        for step, factor in [(0, 1.0), *[(9, 1e30)] * overflows, (1, 1.0)]:
            before = snapshot(sampler)
            sampler.zero_grad()
            with torch.autocast(device, torch.float16):
                loss = loss_at(model, step) * factor
            scaler.scale(loss).backward()
            scaler.step(sampler)
            scaler.update(1024.0)
            if factor != 1:
                assert_identical(snapshot(sampler), before)
        return sampler

    assert_same_chain(run(overflows=1), run(overflows=0))


@both_paths
def test_a_step_inside_autocast_keeps_full_precision(fused, device):
    def run(enabled):
        x = torch.linspace(0, 1, 6, device=device).requires_grad_()
        spin = torch.ones(6, 6).triu(1) / 7
        x.grad = x.detach() / 3
        sampler = PNSGLD([x], lr=0.1, num_data=1, skew=skews.Dense(spin - spin.T), seed=0, fused=fused)
        with torch.autocast(device, torch.bfloat16, enabled=enabled):
            sampler.step()
        return sampler

    assert_same_chain(run(True), run(False))


@both_paths
@halves
def test_small_steps_and_noise_are_not_rounded_away(dtype, fused, device):
    x = torch.ones(10_000, dtype=dtype, device=device, requires_grad=True)
    x.grad = torch.ones_like(x)
    sampler = PNSGLD([x], lr=1e-4, num_data=1e5, seed=0, fused=fused)
    for _ in range(100):
        sampler.step()
    master = sampler.iterates()[0][0]
    spread = (2 * 1e-9 * 100) ** 0.5
    assert abs(master.double().mean() - 0.99) < z_limit(16) * spread / 100
    assert abs(master.std() / spread - 1) < z_limit(16) / (2 * 10_000) ** 0.5
    assert torch.equal(x, master.to(dtype))


@halves
def test_weights_that_the_user_loads_replace_the_masters(dtype):
    x = torch.ones(4, dtype=dtype, requires_grad=True)
    sampler = PNSGLD([x], lr=0.1, num_data=1)
    x.data.fill_(3.0)
    assert sampler.iterates()[0].tolist() == [[3.0] * 4]


@halves
def test_keep_feasible_holds_a_sign_bound_in_half_precision(dtype):
    x = torch.zeros(1000, dtype=dtype, requires_grad=True)
    x.grad = torch.zeros_like(x)
    sampler = PNSGLD([x], lr=0.1, num_data=1, constraint=constraints.Box(lower=0.0), keep_feasible=True)
    sampler.step()
    assert sampler.iterates()[0].min() < 0 == x.min()


def test_an_iterate_too_large_for_float16_is_a_divergence():
    x = torch.full((2,), 60_000.0, dtype=torch.float16, requires_grad=True)
    x.grad = -x.detach()
    with pytest.raises(DivergenceError, match="next iterate"):
        PNSGLD([x], lr=1.0, num_data=1).step()
