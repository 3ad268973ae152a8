import math

import numpy as np
import pytest
import torch
from scipy import linalg

from tests.helpers import z_limit
from torch_pnsgld import PNSGLD, skews, theory


def problem(d=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    a, b, c = torch.randn(3, d, d, dtype=torch.float64, generator=generator)
    return a @ a.T + torch.eye(d), (b - b.T) / 2, 4 * c @ c.T


def plane(slow, fast, a):
    a = theory.tuned_coefficient(slow, fast) if a == "tuned" else a
    return np.diag([slow, fast]), np.array([[0, a], [-a, 0]])


def test_the_papers_rates():
    assert theory.tuned_coefficient(1, 4001) == pytest.approx(31.619, abs=5e-4)
    assert theory.spectral_rate(*plane(1, 4001, "tuned")) == pytest.approx(2001, rel=1e-6)
    assert theory.spectral_rate(*plane(3, 1e8, 2.0)) == pytest.approx((1 + 2**2) * 3, rel=1e-5)
    assert theory.spectral_rate(*plane(3, 50, 0.0)) == pytest.approx(3)


@pytest.mark.parametrize(
    ("a", "q", "steps"), [(0.0, 0.1564, 38315), (1.0, 0.1171, 25570), ("tuned", 0.0313, 76)]
)
def test_the_papers_hitting_times(a, q, steps):
    hessian, skew = plane(1, 4001, a)
    eta, target, noise = q * theory.max_stable_step(hessian, skew), np.linalg.inv(hessian), np.eye(2) / 8

    def distance(k):
        moments = theory.euler_moments(hessian, skew, eta, k, [1, 0], target, gradient_noise=noise)
        return theory.gaussian_w2(*moments, [0, 0], target)

    slack = math.ceil(steps * 1e-3)  # the paper rounds q to four decimals
    assert distance(steps + slack) <= 0.05 < distance(steps - slack - 1)
    assert theory.stationary_bias(hessian, skew, eta, gradient_noise=noise) <= 0.0201


@pytest.mark.parametrize("a", [0.0, 1.0, -3.0, "tuned"])
@pytest.mark.parametrize(("slow", "fast"), [(1, 201), (1, 4001), (0.05, 1e4), (30, 1e5)])
@pytest.mark.parametrize("accuracy", [0.5, 0.05])
def test_the_exact_chain_meets_the_iteration_bounds(a, slow, fast, accuracy):
    hessian, skew = plane(slow, fast, a)
    eta, target = theory.accurate_step_size(slow, fast, accuracy, a), np.linalg.inv(hessian)
    assert theory.stationary_bias(hessian, skew, eta) <= accuracy / 2
    start = [5.0, -1.0]
    distance = theory.gaussian_w2(start, None, [0, 0], theory.stationary_covariance(hessian, skew, eta))
    steps = theory.iteration_bound(slow, fast, accuracy, distance, a)

    def error(k):
        return theory.gaussian_w2(*theory.euler_moments(hessian, skew, eta, k, start), [0, 0], target)

    assert error(steps) <= accuracy < error(steps // 100)


def test_the_largest_stable_step_is_sharp():
    hessian, skew, _ = problem()
    limit, drift = theory.max_stable_step(hessian, skew), hessian + skew @ hessian
    radii = [torch.linalg.eigvals(torch.eye(4) - f * limit * drift).abs().max() for f in (0.999, 1.001)]
    assert radii[0] < 1 < radii[1]
    with pytest.raises(ValueError, match="diverges"):
        theory.stationary_covariance(hessian, skew, 1.001 * limit)


@pytest.mark.parametrize("seed", range(5))
def test_the_safe_step_is_stable_on_either_side_of_a_wall(seed):
    hessian, skew, _ = problem(seed=seed)
    eta = theory.safe_step_size(torch.linalg.eigvalsh(hessian)[-1], 0.1, np.linalg.norm(skew, 2), c=2)
    for wall in (0, 2 / 0.1):
        assert eta <= theory.max_stable_step(hessian + torch.diag(torch.tensor([wall, 0, 0, 0])), skew)


def test_the_adapted_metric_contracts():
    hessian, skew, _ = problem()
    rate, drift = 0.9 * theory.spectral_rate(hessian, skew), hessian + skew @ hessian
    assert rate > torch.linalg.eigvalsh(hessian)[0]
    metric = theory.adapted_metric(hessian, skew, rate)
    torch.testing.assert_close(drift.T @ metric + metric @ drift - 2 * rate * metric, torch.eye(4).double())
    assert theory.condition_number(metric) == pytest.approx(np.linalg.cond(metric))


def test_moments_match_the_plain_recursion_and_scipy():
    hessian, skew, noise = problem()
    eta, mixer = 0.3 * theory.max_stable_step(hessian, skew), torch.eye(4) + skew
    transition = torch.eye(4) - eta * mixer @ hessian
    added = 2 * eta * torch.eye(4).double() + eta**2 * mixer @ noise @ mixer.T
    mean, covariance = torch.ones(4).double(), hessian
    for _ in range(13):
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + added
    moments = theory.euler_moments(hessian, skew, eta, 13, [1] * 4, hessian, gradient_noise=noise)
    torch.testing.assert_close(moments, (mean, covariance))
    stationary = theory.stationary_covariance(hessian, skew, eta, gradient_noise=noise)
    np.testing.assert_allclose(stationary, linalg.solve_discrete_lyapunov(transition, added), atol=1e-10)


def test_averaged_noise_matches_the_chain_that_keeps_its_last_noise():
    """The state is (x, xi), and a step adds sqrt(eta / 2) times that xi plus the next."""
    hessian, skew, _ = (matrix.numpy() for matrix in problem())
    eta = 0.3 * theory.max_stable_step(hessian, skew)
    identity = np.eye(4)
    noise = math.sqrt(eta / 2) * identity
    transition = np.block([[identity - eta * (identity + skew) @ hessian, noise], [np.zeros((4, 8))]])
    entering = np.vstack([noise, identity])
    expected = linalg.solve_discrete_lyapunov(transition, entering @ entering.T)[:4, :4]
    found = theory.stationary_covariance(hessian, skew, eta, noise="averaged")
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("noise", ["euler", "averaged"])
def test_the_sampler_has_the_predicted_covariance_and_autocorrelation(noise):
    hessian, skew, gradient_noise = problem(3)
    hessian = hessian + 4 * torch.eye(3)  # so that it forgets its start within a few of the steps
    eta = 0.4 * theory.max_stable_step(hessian, skew)
    chains = 4000
    steps = 300
    x = torch.zeros(chains, 3, dtype=torch.float64, requires_grad=True)
    sampler = PNSGLD([x], eta, num_data=1, skew=skews.Dense(skew), chains=chains, noise=noise, fused=False)
    root, total = torch.linalg.cholesky(gradient_noise), 0
    for _ in range(steps):
        x.grad = x.detach() @ hessian + torch.randn(chains, 3).double() @ root.T
        sampler.step()
        total = total + x.detach()
    tolerance = z_limit(6) * math.sqrt(2 / chains)
    expected = theory.stationary_covariance(hessian, skew, eta, gradient_noise=gradient_noise, noise=noise)
    torch.testing.assert_close(x.detach().var(0), expected.diagonal(), rtol=tolerance, atol=0)
    times = theory.autocorrelation_times(hessian, skew, eta, gradient_noise=gradient_noise)
    torch.testing.assert_close(
        total.var(0) / steps / hessian.inverse().diagonal(), times, rtol=tolerance, atol=0
    )


def test_w2_matches_the_trace_formula():
    first, _, second = problem()
    root = linalg.sqrtm(second.numpy())
    squared = 4 + np.trace(first.numpy() + second.numpy() - 2 * linalg.sqrtm(root @ first.numpy() @ root))
    assert theory.gaussian_w2([1] * 4, first, [0] * 4, second) == pytest.approx(math.sqrt(squared))
    assert theory.gaussian_w2([0] * 4, first, [0] * 4, first) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.tuned_coefficient(2, 1), "fast"),
        (lambda: theory.spectral_rate([[1, 0], [0, -1]]), "positive definite"),
        (lambda: theory.spectral_rate([[1, 1], [0, 1]]), "symmetric"),
        (lambda: theory.spectral_rate(np.eye(2), np.ones((2, 2))), "skew-symmetric"),
        (lambda: theory.spectral_rate(np.eye(2), np.zeros((3, 3))), "2 x 2"),
        (lambda: theory.adapted_metric(np.eye(2), None, 1.0), "rate"),
        (lambda: theory.euler_moments(np.eye(2), None, 0.1, 1, [0.0]), "length 2"),
        (lambda: theory.gaussian_w2([0], [[-1]], [0], [[1]]), "semidefinite"),
        (lambda: theory.stationary_covariance([[1]], None, 0.1, noise="heun"), "noise"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
