"""The planner's model of the chain."""

import math

import pytest
import torch

from tests.helpers import z_limit
from torch_pnsgld import PNSGLD, skews, theory
from torch_pnsgld.tuning._planner import Model, _deal

CURVATURES = torch.tensor([1.0, 100.0], dtype=torch.float64)
SKEW = torch.tensor([[0.0, 4.0], [-4.0, 0.0]], dtype=torch.float64)
IDENTITY = torch.eye(2, dtype=torch.float64)


def with_skew(model):
    return model._best(SKEW.unsqueeze(0), [torch.arange(2)])


def test_the_model_agrees_with_the_theory():
    noise = torch.tensor([[30.0, 20.0], [20.0, 400.0]], dtype=torch.float64)
    plan = with_skew(Model(CURVATURES, 0.05, gradient_noise=noise, averaged=True))
    chain = (CURVATURES.diag(), SKEW, plan.eta)
    reached = theory.stationary_covariance(*chain, gradient_noise=noise, noise="averaged")
    assert plan.bias == pytest.approx(float(torch.linalg.eigvals(reached * CURVATURES).real.max().sqrt() - 1))
    assert plan.time == pytest.approx(float(theory.autocorrelation_times(*chain, gradient_noise=noise).max()))


def test_the_model_predicts_the_bias_with_momentum():
    plan, chains = with_skew(Model(CURVATURES, 0.3, gradient_noise=50 * IDENTITY, momentum=0.7)), 20_000
    x = torch.zeros(chains, 2, dtype=torch.float64, requires_grad=True)
    sampler = PNSGLD(
        [x], plan.eta, num_data=1, momentum=0.7, skew=skews.Dense(SKEW), chains=chains, fused=False
    )
    for _ in range(150):
        x.grad = x.detach() * CURVATURES + math.sqrt(50) * torch.randn(chains, 2)
        sampler.step()
    widest = torch.linalg.eigvalsh((x.detach() * CURVATURES.sqrt()).T.cov())[-1].sqrt()
    assert widest == pytest.approx(1 + plan.bias, rel=z_limit(1) / math.sqrt(2 * chains))


@pytest.mark.parametrize(("k", "size"), [(2, 2), (5, 2), (8, 2), (11, 4), (7, 16), (100, 8)])
def test_every_direction_is_dealt_once(k, size):
    blocks = _deal(k, math.ceil(k / size))
    assert sorted(torch.cat(blocks).tolist()) == list(range(k))
    assert max(map(len, blocks)) <= size
    assert all(block.min() + block.max() == k - 1 for block in blocks if size == 2)
