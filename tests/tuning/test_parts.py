"""The planner's model, the chains' own measure of bias, and what is learned of a set."""

import math

import pytest
import torch

from tests.helpers import z_limit
from torch_pnsgld import PNSGLD, constraints, skews, theory
from torch_pnsgld.tuning._chains import Chains, Setting
from torch_pnsgld.tuning._planner import Model, _deal
from torch_pnsgld.tuning._region import Region
from torch_pnsgld.tuning._survey import Survey

CURVATURES = torch.tensor([1.0, 100.0], dtype=torch.float64)
SKEW = torch.tensor([[0.0, 4.0], [-4.0, 0.0]], dtype=torch.float64)
IDENTITY = torch.eye(2, dtype=torch.float64)


def region_of(constraint, d):
    return Region(constraint, torch.zeros(d), torch.Generator().manual_seed(0))


def exact_chains(hessian, eta, skew, constraint=None, count=20_000):
    """Return chains on N(0, inv(hessian)), started at draws from it, with a survey that has no error."""
    values, axes = torch.linalg.eigh(hessian)
    frame, region = axes / values.sqrt(), region_of(constraint, 2)
    x = torch.randn(count, 2, dtype=torch.float64) @ frame.T
    if constraint is not None:
        x = x[constraint.contains(x)]
    normals = x[:0] if constraint is None else constraint.a.unsqueeze(0) / constraint.a.norm()
    center = x.mean(0)
    survey = Survey(
        points=x,
        center=center,
        frame=frame,
        coframe=frame.inverse(),
        covariance=IDENTITY,
        stiffness=IDENTITY,
        gradient=hessian @ center,
        slopes=x[:0],
        hessian=IDENTITY,
        white_frame=frame,
        crossings=x[:0],
        normals=normals,
        wall_density=0.8,
    )
    chains = Chains(lambda x: ((x @ hessian * x).sum(-1) / 2, x @ hessian), region, survey, 0)
    chains.use(Setting(axes, axes.T, values, torch.zeros(2, dtype=torch.long), eta, skew))
    return chains


def test_the_model_agrees_with_the_theory():
    noise = torch.tensor([[30.0, 20.0], [20.0, 400.0]], dtype=torch.float64)
    plan = Model(CURVATURES, 0.05, gradient_noise=noise, averaged=True).given(SKEW)
    chain = (CURVATURES.diag(), SKEW, plan.eta)
    reached = theory.stationary_covariance(*chain, gradient_noise=noise, noise="averaged")
    assert plan.bias == pytest.approx(float(torch.linalg.eigvals(reached * CURVATURES).real.max().sqrt() - 1))
    assert plan.time == pytest.approx(float(theory.autocorrelation_times(*chain, gradient_noise=noise).max()))


def test_the_model_predicts_the_bias_with_momentum():
    plan, chains = Model(CURVATURES, 0.3, gradient_noise=50 * IDENTITY, momentum=0.7).given(SKEW), 20_000
    x = torch.zeros(chains, 2, dtype=torch.float64, requires_grad=True)
    sampler = PNSGLD(
        [x], plan.eta, num_data=1, momentum=0.7, skew=skews.Dense(SKEW), chains=chains, fused=False
    )
    for _ in range(150):
        x.grad = x.detach() * CURVATURES + math.sqrt(50) * torch.randn(chains, 2)
        sampler.step()
    widest = torch.linalg.eigvalsh((x.detach() * CURVATURES.sqrt()).T.cov())[-1].sqrt()
    assert widest == pytest.approx(1 + plan.bias, rel=z_limit(1) / math.sqrt(2 * chains))


def test_extrapolation_leaves_a_bias_that_the_model_predicts_and_the_chains_measure():
    plan = Model(CURVATURES, 0.06, averaged=True, extrapolated=True).given(SKEW)
    chains = exact_chains(CURVATURES.diag(), plan.eta, SKEW)
    chains.run(60)
    seen = chains.run(20)
    errors = torch.linalg.eigvalsh((chains.x * CURVATURES.sqrt()).T.cov()).sqrt() - 1
    assert errors.abs().max() == pytest.approx(plan.bias, abs=z_limit(2) / math.sqrt(2 * len(chains.x)))
    along_axes = (chains.x.std(0) * CURVATURES.sqrt() - 1).abs().max()
    assert seen.bias == pytest.approx(float(along_axes), abs=z_limit(2) / math.sqrt(2 * len(chains.x)))


@pytest.mark.parametrize(("extrapolated", "order"), [(False, 1), (True, 2)])
def test_extrapolation_raises_the_order_of_the_bias(extrapolated, order):
    coarse, fine = (
        Model(CURVATURES, 1.0, averaged=True, extrapolated=extrapolated, reach=reach).given(SKEW).bias
        for reach in (0.02, 0.01)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_a_skew_adds_no_bias_at_a_wall_across_a_ridge():
    wall = constraints.Halfspace([1.0, 1.0], 0.0)
    chains = exact_chains(CURVATURES.diag(), 0.002, SKEW, wall, count=40_000)
    exact = chains.x
    assert 0.1 < 1 - chains.run(150).inside < 0.5
    kept = chains.x[wall.contains(chains.x)]
    error = z_limit(2) * math.sqrt(1 / len(kept) + 1 / len(exact))
    assert ((kept.mean(0) - exact.mean(0)).abs() < error * exact.std(0)).all()


@pytest.mark.parametrize(("k", "size"), [(2, 2), (5, 2), (8, 2), (11, 4), (7, 16), (100, 8)])
def test_every_direction_is_dealt_once(k, size):
    blocks = _deal(k, math.ceil(k / size))
    assert sorted(torch.cat(blocks).tolist()) == list(range(k))
    assert max(map(len, blocks)) <= size
    assert all(block.min() + block.max() == k - 1 for block in blocks if size == 2)


@pytest.mark.parametrize(
    ("constraint", "d", "dimension"),
    [
        (constraints.Simplex(), 30, 29),
        (constraints.Monotone(), 40, 40),
        (constraints.PositiveSemidefinite(4), 16, 10),
        (constraints.Box(0.0, [1e-6, 0.0, 1e6]), 3, 2),
        (constraints.Rows(constraints.Simplex(), 3), 12, 8),
        (constraints.Polytope([[1.0, 1.0], [-1.0, -1.0]], [1.0, -1.0]), 2, 1),
        (
            constraints.Intersection(constraints.L2Ball(2.0), constraints.Affine([[1.0, 2.0, 3.0]], [1.0])),
            3,
            2,
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_hull_is_found_from_projections(constraint, d, dimension):
    region = region_of(constraint, d)
    assert region.basis.shape == (d, dimension)
    arms = region.project(3 * torch.randn(20, d, dtype=torch.float64)) - region.interior
    torch.testing.assert_close(arms @ region.basis @ region.basis.T, arms, atol=1e-6, rtol=0)


def test_the_factors_of_a_product_are_found():
    parts = (
        (constraints.L2Ball(1.0), 2),
        (constraints.Box(0.0), 2),
        (constraints.Halfspace([1.0, 1.0], 0.0), 2),
    )
    region = region_of(constraints.Product(*parts), 6)
    assert region.factors(3 * region.random(16, 6), torch.ones(6).double()).tolist() == [0, 0, 2, 3, 4, 4]
