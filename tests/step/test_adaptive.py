"""`AdaptivePNSGLD`'s step, against the dense formula, the other backend and exact moments."""

import functools
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from tests import dense
from tests.helpers import (
    both_paths,
    flatten,
    ignore_a_small_set,
    odd_tensors,
    set_random_gradients,
    slow_except,
    z_limit,
)
from tests.step.test_stationary import HESSIAN, assert_covariance, errors
from torch_pnsgld import AdaptivePNSGLD, DivergenceError, Moments, Trace, constraints, diagnostics, skews
from torch_pnsgld.step import Group, _reference, default_softness
from torch_pnsgld.step.kernels import _choice as _backends

SETS = {
    "none": (lambda: None, lambda x: x),
    "box": (lambda: constraints.Box(-0.5, 0.7), lambda x: x.clip(-0.5, 0.7)),
    "ball": (lambda: constraints.L2Ball(1.0, 0.1), functools.partial(dense.onto_ball, radius=1, center=0.1)),
    "l1": (lambda: constraints.L1Ball(2.0), functools.partial(dense.onto_l1_ball, radius=2.0)),
}
SKEWS = [None, skews.Block(1.0), skews.Circulant(0.5), skews.TanhCross(1.0, 0.7), skews.RadialCross(1.0)]


def walk(sampler, x, gradient, steps):
    for _ in range(steps):
        x.grad = gradient(x.detach())
        sampler.step()
    return x.detach().double().cpu().numpy()


@pytest.mark.parametrize("skew", SKEWS, ids=str)
@pytest.mark.parametrize("name", SETS)
def test_a_step_follows_the_dense_formula(name, skew, monkeypatch):
    noises = []

    def add_noise(flat, scale, *_):
        noises.append(torch.randn_like(flat))
        flat.add_(noises[-1], alpha=scale)

    monkeypatch.setattr(_backends, "ReferenceBackend", lambda g: _reference.ReferenceBackend(g, add_noise))
    x = torch.randn(3, 7, dtype=torch.float64, requires_grad=True)
    mean = torch.randn(7, dtype=torch.float64)
    options = {"num_data": 30, "weight_decay": 0.2, "prior_mean": [mean], "chains": 3, "fused": False}
    shared = {"skew": skew, "temperature": 0.7, "momentum": 0.9}
    sampler = AdaptivePNSGLD([x], 0.02, adapt_steps=8, constraint=SETS[name][0](), **options, **shared)
    walk(sampler, x, lambda x: torch.randn_like(x) * torch.arange(1, 8), 10)

    state = sampler.state[x]
    before = x.detach().clone().numpy()
    h = sampler.step_sizes()[0].tolist()
    u = torch.cat([state["velocity"], sampler.param_groups[0]["chain_state"][:, :2]], 1).numpy()
    after = walk(sampler, x, torch.randn_like, 1)
    g = 30 * (x.grad.numpy() + 0.2 * (before - mean.numpy()))
    noise = torch.cat(noises[:-3:-1], 1).numpy()
    pull = 2 / default_softness(0 if skew is None else skew.norm_bound(7), 0.9)
    for i in range(3):
        point = (before[i], u[i], state["scale"][i].numpy(), g[i], SETS[name][1])
        expected, velocity = dense.isokinetic_step(
            *point, h=h[i], pull=pull, is_box=name == "box", noise=noise[i], **shared
        )
        np.testing.assert_allclose(after[i], expected, atol=1e-8)
        np.testing.assert_allclose(state["velocity"][i], velocity[:-2], atol=1e-6)


@pytest.mark.parametrize("skew", SKEWS, ids=str)
@pytest.mark.parametrize(("d", "chains"), [(1, 5), (50, 3), (5003, None)])
@pytest.mark.parametrize("name", ["none", "box", "ball"])
@ignore_a_small_set
def test_the_kernel_takes_the_reference_steps_through_every_phase(name, d, chains, skew, monkeypatch):
    def run():
        torch.manual_seed(0)
        params = odd_tensors(d, chains)
        options = {"constraint": SETS[name][0](), "skew": skew, "chains": chains, "prior_mean": "initial"}
        sampler = AdaptivePNSGLD(params, 0.01, num_data=50, adapt_steps=6, weight_decay=0.1, **options)
        for _ in range(9):
            set_random_gradients(params)
            sampler.step()
        return flatten(params, chains), sampler.step_sizes()

    with monkeypatch.context() as patch:
        patch.delattr(_reference.ReferenceBackend, "propose")
        fused = run()
    monkeypatch.setattr(Group, "kernel_obstacle", lambda *_: "the test says so")
    torch.testing.assert_close(fused, run(), rtol=1e-4, atol=1e-5)


# With a skew, the test above ties the reference step to the kernel.
UNEVEN = [(None, None), (None, False), (skews.Circulant(1.0), None), (skews.TanhCross(1.0, 0.01), None)]


@pytest.mark.parametrize(("skew", "fused"), slow_except(UNEVEN, UNEVEN[0]), ids=str)
def test_an_uneven_gaussian_has_its_covariance(skew, fused, device):
    widths = np.array([0.003, 0.01, 0.02, 0.03])  # so that the adaptation sets both the scale and the step
    hessian = torch.tensor(HESSIAN / np.outer(widths, widths)).float().to(device) / 5
    x = torch.full((4000, 4), 0.01, device=device, requires_grad=True)
    options = {"skew": skew, "temperature": 0.5, "momentum": 0.95, "chains": len(x), "fused": fused}
    sampler = AdaptivePNSGLD([x], num_data=5, adapt_steps=400, **options)
    draws = walk(sampler, x, lambda x: x @ hessian, 900) / widths
    target = np.linalg.inv(HESSIAN) / 2
    assert_covariance(draws, target)
    with pytest.raises(AssertionError):
        assert_covariance(draws, 1.2 * target)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "skew"), [(1, None), (3, None), (3, skews.Circulant(1.0))], ids=str)
def test_the_draws_inside_a_box_are_a_truncated_gaussian(d, skew):
    x = torch.ones(10_000, d, requires_grad=True)
    box = constraints.Box(0.0, 2.0)
    options = {"constraint": box, "skew": skew, "chains": len(x)}
    draws = walk(AdaptivePNSGLD([x], 0.02, num_data=1, adapt_steps=100, **options), x, torch.clone, 700)
    inside = draws[box.contains(x.detach()).numpy()]
    exact = stats.truncnorm(0, 2)
    assert len(inside) > len(x) / 4
    assert max(errors(inside**k, exact.moment(k)).max() for k in (1, 2)) < z_limit(20)
    hotter = stats.truncnorm(0, 2 / 1.2, scale=1.2)
    assert errors(inside, hotter.mean()).min() > z_limit(20)


@both_paths
@pytest.mark.parametrize("adapt_steps", [0, 4, 100])
@pytest.mark.parametrize("size", [0.0, 1e-30, 1.0, 1e30])
@pytest.mark.parametrize("d", [1, 2000])
def test_no_gradient_moves_the_entries_by_more_than_lr(d, size, adapt_steps, fused):
    x = torch.zeros(d, requires_grad=True)
    sampler = AdaptivePNSGLD([x], 0.1, num_data=1e6, adapt_steps=adapt_steps, fused=fused)
    for _ in range(8):
        before = x.detach().clone()
        scale = sampler.state[x]["scale"].clone()
        walk(sampler, x, lambda x: size * torch.randn_like(x), 1)
        speed = ((x.detach() - before) / scale * scale.square().mean().sqrt()).norm() / math.sqrt(d + 2)
        assert speed <= 0.1 * 1.01


@both_paths
def test_a_gradient_that_is_not_finite_is_an_error(fused):
    x = torch.zeros(5, requires_grad=True)
    with pytest.raises(DivergenceError, match="gradient"):
        walk(AdaptivePNSGLD([x], num_data=1, fused=fused), x, lambda x: 1 / x, 1)
    assert not x.any()


@both_paths
def test_the_scale_is_the_gradients_inverse_root_and_freezes_with_the_step(fused):
    x = torch.zeros(3, requires_grad=True)
    sizes = torch.tensor([1e2, 1e4, 1e6])
    sampler = AdaptivePNSGLD([x], num_data=1, adapt_steps=40, fused=fused)
    walk(sampler, x, lambda _: sizes.clone(), 39)
    assert sampler.warming_up
    walk(sampler, x, lambda _: sizes.clone(), 1)
    assert not sampler.warming_up
    scale, (h,) = sampler.state[x]["scale"].clone(), sampler.step_sizes()
    torch.testing.assert_close(scale, sizes.rsqrt(), rtol=1e-3, atol=0)
    turn = h * (scale * sizes).norm() / scale.norm()
    assert turn.item() == pytest.approx(0.3, rel=1e-3)

    sampler.param_groups[0]["lr"] /= 4
    walk(sampler, x, torch.randn_like, 5)
    assert torch.equal(sampler.state[x]["scale"], scale)
    torch.testing.assert_close(sampler.step_sizes()[0], h / 4)


def test_a_tensor_that_joins_later_restarts_the_adaptation():
    x = torch.zeros(3, requires_grad=True)
    late = torch.zeros(2)
    sampler = AdaptivePNSGLD([x, late], num_data=1, adapt_steps=3)
    walk(sampler, x, torch.randn_like, 3)
    assert not sampler.warming_up
    late.requires_grad_().grad = torch.full((2,), 100.0)
    walk(sampler, x, torch.randn_like, 1)
    assert sampler.warming_up
    assert (sampler.state[late]["scale"] < 0.2).all()


@both_paths
def test_temperature_zero_with_a_decaying_lr_finds_the_constrained_minimum(fused):
    x = torch.zeros(3, requires_grad=True)
    options = {"constraint": constraints.Box(upper=1.0), "temperature": 0.0, "fused": fused}
    sampler = AdaptivePNSGLD([x], 0.05, num_data=1, adapt_steps=50, **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(sampler, 400)
    for _ in range(400):
        walk(sampler, x, lambda x: x - torch.tensor([0.5, 2.0, -1.0]), 1)
        schedule.step()
    torch.testing.assert_close(x.detach(), torch.tensor([0.5, 1.0, -1.0]), rtol=0, atol=0.01)


@pytest.mark.slow
def test_temperatures_follow_the_variance_that_gradient_noise_adds():
    tensors = {name: torch.zeros(2000, d, requires_grad=True) for name, d in (("noisy", 2), ("rest", 18))}
    sampler = AdaptivePNSGLD(tensors.items(), 0.03, num_data=1, adapt_steps=200, chains=2000)
    readings = []
    for _ in range(600):
        for name, x in tensors.items():
            x.grad = x.detach() + (30 * torch.randn_like(x) if name == "noisy" else 0)
        measured = diagnostics.temperatures(sampler)
        readings.append([(measured[name], x.detach().square().mean().item()) for name, x in tensors.items()])
        sampler.step()
    (noisy, noisy_variance), (rest, rest_variance) = np.mean(readings[400:], axis=0)
    tolerance = z_limit(1) * 30 * math.sqrt(noisy_variance / (4000 * 200))
    assert rest == pytest.approx(rest_variance) and rest < 1
    assert abs(noisy - noisy_variance) < tolerance < (noisy_variance - 1) / 4


def warnings_of_a_fit(start, noise=0.0, d=4, decay=1.0, **options):
    x = torch.full((d,), start, requires_grad=True)
    sampler = AdaptivePNSGLD([x], num_data=500, adapt_steps=400, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        walk(sampler, x, lambda x: x + noise * torch.randn_like(x), 402)
        sampler.param_groups[0]["lr"] *= decay
        walk(sampler, x, torch.clone, 2)
    return [str(warning.message) for warning in said]


@pytest.mark.parametrize(("d", "noise"), [(1, 0.0), (4, 0.0), (300, 0.0), (300, 5.0)])
def test_a_fit_that_the_adaptation_did_not_finish_is_named_once(d, noise):
    (message,) = warnings_of_a_fit(5.0, noise, d)
    assert "still running downhill" in message
    assert not warnings_of_a_fit(5.0, noise, d, lr=0.05)
    assert not warnings_of_a_fit(0.2, noise, d)


@pytest.mark.parametrize("wall", ["penalty", "reflect"])
def test_a_chain_that_presses_on_a_wall_is_not_running_downhill(wall):
    assert not warnings_of_a_fit(5.0, constraint=constraints.Box(lower=5.0), wall=wall)


def test_a_decay_that_stops_the_chain_is_named_once_unless_it_optimizes():
    (message,) = warnings_of_a_fit(0.0, decay=0.02)
    assert "2.0% of its peak" in message
    assert not warnings_of_a_fit(0.0, decay=0.5)
    assert not warnings_of_a_fit(5.0, decay=0.02, temperature=0.0)


@pytest.mark.parametrize("read", [lambda s: Trace(s).feasible(), lambda s: Moments(s).mean])
def test_a_run_that_is_too_short_is_told_of_the_adaptation(read):
    with pytest.raises(ValueError, match="adapt_steps=2000"):
        read(AdaptivePNSGLD([torch.zeros(2, requires_grad=True)], num_data=1))
