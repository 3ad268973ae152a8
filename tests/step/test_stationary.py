"""Long-run moments of many chains, against exact values."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from tests import dense
from tests.helpers import both_paths, both_paths_reference_slow, z_limit
from torch_pnsgld import PNSGLD, constraints, skews

HESSIAN = np.array([[2.0, 0.6, 0.0, 0.3], [0.6, 1.0, -0.2, 0.0], [0.0, -0.2, 3.0, 0.8], [0.3, 0.0, 0.8, 1.5]])
SPIN = np.triu(np.arange(16.0).reshape(4, 4), 1) / 12


def run(hessian, chains, steps, start=None, device="cpu", **options):
    """Return the last iterates for the loss x' H x / 2, which are independent draws."""
    x = (torch.zeros(chains, len(hessian)) if start is None else start).to(device).requires_grad_()
    sampler = PNSGLD([x], chains=chains, seed=0, **options)
    matrix = torch.tensor(hessian).to(x)
    for _ in range(steps):
        x.grad = x.detach() @ matrix
        sampler.step()
    return sampler.iterates()[0].double().cpu().numpy()


def errors(values, expected, bias=0.0):
    """Return how far the mean over the first axis is from `expected`, beyond `bias`, in standard errors."""
    return (np.abs(values.mean(0) - expected) - bias) / stats.sem(values)


def assert_covariance(x, expected, bias=0.0):
    assert errors(x, 0).max() < z_limit(500)
    assert errors(x[:, :, None] * x[:, None, :], expected, bias).max() < z_limit(500)


def exact_covariance(spin, lr, num_data=1, momentum=0.0, temperature=1.0, weight_decay=0.0):
    """Solve the Lyapunov equation of the linear recursion for (x, b)."""
    eta = lr / num_data
    eye = np.eye(4)
    curvature = num_data * (HESSIAN + weight_decay * eye)
    transition = np.block(
        [[eye - eta * (eye + spin) @ curvature, -eta * momentum * eye], [curvature, momentum * eye]]
    )
    kick = np.sqrt(2 * (1 - momentum) * temperature / eta) * np.vstack([eta * eye, -eye])
    return linalg.solve_discrete_lyapunov(transition, kick @ kick.T)[:4, :4]


@both_paths_reference_slow
@pytest.mark.parametrize(
    "skew",
    [None, skews.Block(1.0), skews.Tridiagonal(1.0), skews.Circulant(-1.0), skews.Dense(SPIN - SPIN.T)],
    ids=str,
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": 0.6},
        {"temperature": 0.3, "num_data": 50},
        {"momentum": 0.3, "temperature": 2.0, "num_data": 9, "weight_decay": 0.5},
    ],
    ids=str,
)
def test_constant_skews_give_the_euler_chains_covariance(skew, options, fused, device):
    options = {"lr": 0.1, "num_data": 1, **options}
    x = run(HESSIAN, 20_000, 80, skew=skew, fused=fused, device=device, **options)
    assert_covariance(x, exact_covariance(dense.skew_matrix(skew, np.zeros(4))[0], **options))


@both_paths
def test_averaged_noise_is_exact_on_a_gaussian_where_euler_is_not(fused):
    options = {"lr": 0.3, "num_data": 5, "temperature": 0.5, "fused": fused}
    target = np.linalg.inv(HESSIAN) / 10
    assert_covariance(run(HESSIAN, 20_000, 40, noise="averaged", **options), target)
    with pytest.raises(AssertionError):
        assert_covariance(run(HESSIAN, 20_000, 40, **options), target)


@both_paths_reference_slow
@pytest.mark.parametrize("skew", [skews.TanhCross(2.0, 0.7), skews.RadialCross(2.0)], ids=str)
@pytest.mark.parametrize("momentum", [0.0, 0.5])
def test_state_dependent_skews_preserve_the_target(skew, momentum, fused):
    lr = 0.004
    target = np.linalg.inv(HESSIAN)
    start = torch.randn(15_000, 4) @ torch.tensor(np.linalg.cholesky(target).T).float()
    x = run(HESSIAN, 15_000, 300, start.clone(), lr=lr, num_data=1, skew=skew, momentum=momentum, fused=fused)
    assert np.mean(x * start.numpy()) < 0.5 * np.mean(x * x)  # the chains have left their exact start
    # The Euler step's own bias is about eta (1 + M^2) / 2.
    assert_covariance(x, target, bias=lr * (1 + skew.gamma**2) / 2)


@both_paths_reference_slow
@pytest.mark.parametrize("skew", [None, skews.Circulant(1.0)], ids=str)
def test_draws_inside_a_box_follow_the_truncated_gaussian(skew, fused):
    options = {"constraint": constraints.Box(0.0, 2.0), "skew": skew, "noise": "averaged", "fused": fused}
    x = run(np.eye(3), 20_000, 400, torch.full((20_000, 3), 0.7), lr=0.005, num_data=1, **options)
    inside = x[((x >= 0) & (x <= 2)).all(1)]
    law = stats.truncnorm(0, 2)
    assert errors(inside, law.mean()).max() < z_limit(24)
    assert errors(inside**2, law.moment(2)).max() < z_limit(24)
    assert errors(x, law.mean()).min() > z_limit(24)  # the draws outside do bias the mean
