"""The mirror, a loss that is singular on the wall, and sets that cannot work."""

import functools
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import both_paths_reference_slow, z_limit
from tests.step.test_adaptive import walk
from tests.step.test_stationary import errors
from torch_pnsgld import PNSGLD, AdaptivePNSGLD, DivergenceError, constraints, skews
from torch_pnsgld.step._flat import FlatView
from torch_pnsgld.step.dynamics.langevin import _taming

SAMPLERS = {
    "plain": lambda x, **options: PNSGLD(x, 1e-3, num_data=1, **options),
    "momentum": lambda x, **options: PNSGLD(x, 5e-4, num_data=1, momentum=0.9, **options),
    "adaptive": lambda x, **options: AdaptivePNSGLD(
        x, 0.025, num_data=1, adapt_steps=20, momentum=0.95, **options
    ),
}
every_sampler = pytest.mark.parametrize("kind", SAMPLERS)
MEAN, PRECISION = torch.tensor([0.6, 0.1, -0.2]), 6.0


@functools.cache
def moments_by_rejection(constraint):
    noise = torch.randn(1_000_000, 3, generator=torch.Generator().manual_seed(0))
    draws = MEAN + noise / math.sqrt(PRECISION)
    if isinstance(constraint, constraints.Simplex):  # a round Gaussian's projection is its conditional
        draws += (1 - draws.sum(1, keepdim=True)) / 3
        inside = (draws > 0).all(1)
    else:
        inside = constraint.contains(draws)
    exact = draws[inside].double().numpy()
    return exact.mean(0), exact.var(0)


@every_sampler
@pytest.mark.parametrize(
    "constraint",
    [
        constraints.Box(torch.tensor([0.0, -math.inf, 0.0]), 0.5),
        pytest.param(constraints.L2Ball(0.6, center=0.1), marks=pytest.mark.slow),
        pytest.param(constraints.L1Ball(0.9), marks=pytest.mark.slow),
        pytest.param(constraints.Simplex(), marks=pytest.mark.slow),
    ],
    ids=lambda constraint: type(constraint).__name__,
)
def test_reflected_chains_stay_inside_and_match_rejection_sampling(constraint, kind):
    x = torch.full((1500, 3), 0.2, requires_grad=True)
    sampler = SAMPLERS[kind]([x], constraint=constraint, wall="reflect", chains=len(x))
    draws = walk(sampler, x, lambda x: PRECISION * (x - MEAN), 400 if kind == "plain" else 200)
    assert constraint.contains(x.detach()).all()
    mean, variance = moments_by_rejection(constraint)
    assert errors(draws, mean).max() < z_limit(100)
    assert errors((draws - mean) ** 2, variance).max() < z_limit(100)


@both_paths_reference_slow
@every_sampler
def test_a_thousand_walls_leave_no_pile_on_them(kind, fused):
    x, exact = torch.rand(20, 1000).mul(0.2).requires_grad_(), stats.truncnorm(0, 2, scale=0.1)
    sampler = SAMPLERS[kind](
        [x], constraint=constraints.Box(0.0, 0.2), wall="reflect", chains=20, fused=fused
    )
    sampler.param_groups[0]["lr"] /= 10
    draws = walk(sampler, x, lambda x: 100 * x, 300).ravel()
    assert errors(draws, exact.mean()) < z_limit(20)
    assert errors(draws < 0.005, exact.cdf(0.005)) < z_limit(20)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("plain", {"skew": skews.Block(1.0)}),
        ("adaptive", {"skew": skews.Block(1.0)}),
        ("plain", {"noise": "averaged"}),
        ("plain", {"delta": 0.1}),
    ],
)
def test_what_a_mirror_would_get_wrong_is_refused_by_name(kind, options):
    x = torch.full((4,), 2.0, requires_grad=True)
    with pytest.raises(ValueError, match=next(iter(options))):
        SAMPLERS[kind]([x], constraint=constraints.Box(upper=1.0), wall="reflect", **options)
    assert (x == 2).all()


@both_paths_reference_slow
@pytest.mark.parametrize("offset", [0.0, 1e-8], ids=["infinite", "enormous"])
@pytest.mark.parametrize("options", [{"keep_feasible": True, "delta": 0.01}, {"wall": "reflect"}], ids=str)
def test_a_poisson_rate_with_one_count_is_a_gamma(options, offset, fused):
    x = torch.distributions.Gamma(2.0, 1.0).sample((5000,)).requires_grad_()
    sampler = PNSGLD([x], 0.01, num_data=1, constraint=constraints.Box(lower=0.0), fused=fused, **options)
    draws = walk(sampler, x, lambda x: 1 - 1 / (x + offset), 500)
    assert draws.max() < 25
    assert max(errors(draws, 2), errors(draws**2, 6)) < z_limit(20)


def test_without_taming_that_rate_is_thrown_far(monkeypatch):
    monkeypatch.setattr(_taming, "tamed", lambda group, grads: grads)
    with pytest.raises(AssertionError):
        test_a_poisson_rate_with_one_count_is_a_gamma({"wall": "reflect"}, 0.0, None)


@pytest.mark.slow
def test_a_dirichlet_is_sampled_on_the_simplex():
    counts = torch.tensor([12.0, 3.0, 1.0])
    exact = torch.distributions.Dirichlet(counts + 1)
    p = exact.sample((2000,)).requires_grad_()
    options = {"constraint": constraints.Simplex(), "delta": 1e-4, "keep_feasible": True, "chains": len(p)}
    draws = walk(PNSGLD([p], 1e-4, num_data=1, **options), p, lambda p: -counts / p, 400)
    assert errors(draws, exact.mean.numpy()).max() < z_limit(3)


@pytest.mark.parametrize("constraint", [constraints.Box(0.0, 100.0), constraints.L1Ball(100.0)], ids=str)
def test_a_strong_gradient_far_from_the_wall_is_not_tamed(constraint):
    x = torch.tensor([0.0, 30.0, 30.0], requires_grad=True)
    sampler = PNSGLD([x], 0.01, num_data=1e9, constraint=constraint, keep_feasible=True)
    np.testing.assert_allclose(
        walk(sampler, x, lambda x: torch.tensor([-200.0, -500, 9]), 1), [2, 35, 29.91], 1e-4
    )
    with pytest.raises(DivergenceError, match="wall='reflect'"):
        walk(sampler, x, lambda x: torch.tensor([0, -math.inf, 0]), 1)


def warnings_of(kind, constraint, start, lr, **options):
    x = torch.full((10_000,), start, requires_grad=True)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        walk(kind([x], lr, num_data=100, constraint=constraint, **options), x, torch.zeros_like, 5)
    return [str(warning.message) for warning in said]


@pytest.mark.parametrize("constraint", [constraints.L2Ball(30.0), constraints.Box(-0.3, 0.3)], ids=str)
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (PNSGLD, {}),
        (PNSGLD, {"keep_feasible": True}),
        (PNSGLD, {"wall": "reflect"}),
        (PNSGLD, {"check_finite": False}),
        (AdaptivePNSGLD, {"adapt_steps": 2}),
    ],
)
def test_a_set_that_erases_the_weights_is_named_once(kind, options, constraint):
    (message,) = warnings_of(kind, constraint, 7.35, 1e-3, **options)
    assert "735" in message
    assert "is 30." in message
    assert not warnings_of(kind, constraint, 0.35, 1e-3, **options)


@pytest.mark.parametrize("shape", ["ball", "box"])
def test_the_erased_norm_is_that_of_the_projection_and_takes_no_copy_of_x(shape, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    params = [torch.randn(2, *size, generator=generator) for size in [(300, 500), (0,), (7,)]]
    params[0] = params[0].mT
    x = torch.cat([param.flatten(1) for param in params], 1)
    center = 0.1 * x[0] + 0.2
    if shape == "ball":
        constraint = constraints.L2Ball(40.0, center=center)
        nearest = center + 40 * (x - center) / (x - center).norm(dim=1, keepdim=True)
    else:
        constraint, nearest = constraints.Box(-0.1, center.abs()), x.clamp(min=-0.1).minimum(center.abs())
    sampler = PNSGLD(
        [p.requires_grad_() for p in params], 1e-3, num_data=100, chains=2, constraint=constraint
    )
    monkeypatch.delattr(FlatView, "empty")
    before, after = (v.norm(dim=1).mean() for v in (x, nearest))
    with pytest.warns(UserWarning, match=f"norm is {before:.3g}, and .* is {after:.3g}"):
        sampler.step()


@pytest.mark.parametrize(
    "constraint", [constraints.L2Ball(1.0), constraints.L1Ball(1.0), constraints.Box(-0.01, 0.01)], ids=str
)
@pytest.mark.parametrize(("kind", "options"), [(PNSGLD, {}), (AdaptivePNSGLD, {"adapt_steps": 2})])
def test_noise_that_is_longer_than_the_set_is_named_once(kind, options, constraint):
    (message,) = warnings_of(kind, constraint, 0.0, 0.02, **options)
    assert "noise is too long" in message
    for remedy in ({"wall": "reflect"}, {"temperature": 0.0}):
        assert not warnings_of(kind, constraint, 0.0, 0.02, **options, **remedy)
    assert not warnings_of(kind, constraint, 0.0, 1e-4, **options)
