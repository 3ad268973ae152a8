"""Exact results for the sampler on a quadratic potential V(x) = x' H x / 2, with a constant J.

The chain is x <- x - eta (I + J) (H x + e) + sqrt(2 eta) xi, where the gradient's error e has covariance
`gradient_noise`. `hessian` is H, with the penalty's curvature included. `skew` is the matrix J, or `None`
for 0. Matrices are `[d, d]` tensors, arrays or lists; results are floats or float64 tensors on the CPU.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from ._checks import integer, real, real_tensor
from ._linalg import (
    ROUNDING,
    as_positive_definite,
    as_symmetric,
    discrete_lyapunov,
    identity_like,
    matrix_power,
)

__all__ = [
    "accurate_step_size",
    "adapted_metric",
    "autocorrelation_times",
    "condition_number",
    "euler_moments",
    "gaussian_w2",
    "iteration_bound",
    "max_stable_step",
    "safe_step_size",
    "spectral_rate",
    "stationary_bias",
    "stationary_covariance",
    "tuned_coefficient",
]


def tuned_coefficient(slow: float, fast: float) -> float:
    """Return a = (fast - slow) / (2 sqrt(slow fast)), for two curvatures 0 < slow <= fast.

    With J = [[0, a], [-a, 0]], both eigenvalues of (I + J) diag(slow, fast) are (slow + fast) / 2.

    Examples:
        >>> tuned_coefficient(1.0, 4.0)
        0.75
    """
    slow, fast = _curvatures(slow, fast)
    return (fast - slow) / (2 * math.sqrt(slow * fast))


def spectral_rate(hessian: Any, skew: Any = None) -> float:
    """Return the smallest real part of an eigenvalue of (I + J) H: the rate at which the mean converges.

    Examples:
        >>> round(spectral_rate([[1, 0], [0, 4]], [[0, 0.75], [-0.75, 0]]), 6)
        2.5
    """
    return float(torch.linalg.eigvals(_drift(hessian, skew)).real.min())


def max_stable_step(hessian: Any, skew: Any = None) -> float:
    """Return min 2 Re(mu) / |mu|^2 over the eigenvalues of (I + J) H. The chain is stable for smaller eta.

    Examples:
        >>> max_stable_step([[1, 0], [0, 4]])
        0.5
    """
    return float((2 / torch.linalg.eigvals(_drift(hessian, skew))).real.min())


def safe_step_size(smoothness: float, delta: float | None, skew_norm: float = 0.0, c: float = 1.0) -> float:
    """Return eta = c / ((L + 2 / delta) (1 + M^2)), which for c < 2 is stable whatever H, J and the set.

    L = `smoothness` bounds the potential's curvature, and M = `skew_norm` bounds |J|. `delta=None` stands for
    no constraint. The sampler's `lr` is eta times `num_data`.

    Examples:
        >>> safe_step_size(5.0, 0.1, skew_norm=1.0, c=0.5)
        0.01
    """
    wall = 0.0 if delta is None else 2 / real("delta", delta, above=0)
    smoothness = real("smoothness", smoothness, at_least=0)
    curvature = real("smoothness + 2 / delta", smoothness + wall, above=0)
    c = real("c", c, above=0)
    skew_norm = real("skew_norm", skew_norm, at_least=0)
    return c / (curvature * (1 + skew_norm**2))


def adapted_metric(hessian: Any, skew: Any, rate: float) -> Tensor:
    """Return a metric P `[d, d]` in which the drift A = (I + J) H contracts at `rate`: A'P + PA >= 2 rate P.

    P solves (A - rate I)' P + P (A - rate I) = I. It exists for 0 < `rate` < `spectral_rate(H, J)`, and its
    `condition_number` grows as `rate` nears that limit.

    Examples:
        >>> adapted_metric([[1, 0], [0, 3]], None, 0.5).diagonal()
        tensor([1.0000, 0.2000], dtype=torch.float64)
    """
    from scipy.linalg import solve_continuous_lyapunov

    drift = _drift(hessian, skew)
    identity = identity_like(drift)
    rate = real("rate", rate, above=0, below=spectral_rate(hessian, skew))
    shifted = drift - rate * identity
    return torch.from_numpy(solve_continuous_lyapunov(shifted.T.numpy(), identity.numpy()))


def condition_number(matrix: Any) -> float:
    """Return the ratio of the largest to the smallest eigenvalue of a positive definite matrix.

    Examples:
        >>> condition_number([[1, 0], [0, 4]])
        4.0
    """
    values = torch.linalg.eigvalsh(as_positive_definite("matrix", matrix))
    return float(values[-1] / values[0])


def euler_moments(
    hessian: Any,
    skew: Any,
    eta: float,
    steps: int,
    mean: Any,
    covariance: Any = None,
    *,
    gradient_noise: Any = None,
) -> tuple[Tensor, Tensor]:
    """Return the mean `[d]` and covariance `[d, d]` after `steps` steps, from the given ones.

    A step maps m to M m and C to M C M' + Q, with M = I - eta (I + J) H and
    Q = 2 eta I + eta^2 (I + J) `gradient_noise` (I + J)'. The mean is measured from the potential's minimum.
    `covariance=None` starts at a point. It costs O(d^3 log(steps)).

    Examples:
        >>> euler_moments([[1.0]], None, 0.5, 2, [4.0])
        (tensor([1.], dtype=torch.float64), tensor([[1.2500]], dtype=torch.float64))
    """
    transition, added = _euler_step(hessian, skew, eta, gradient_noise)
    d = len(transition)
    mean = _vector("mean", mean, d)
    covariance = _covariance("covariance", covariance, d)
    steps = integer("steps", steps, at_least=0)
    while steps:  # by repeated squaring: `transition` and `added` are those of 1, 2, 4, ... steps
        if steps % 2:
            mean = transition @ mean
            covariance = transition @ covariance @ transition.T + added
        added = transition @ added @ transition.T + added
        transition = transition @ transition
        steps //= 2
    return mean, covariance


def stationary_covariance(
    hessian: Any,
    skew: Any,
    eta: float,
    *,
    gradient_noise: Any = None,
    noise: Literal["euler", "averaged"] = "euler",
) -> Tensor:
    """Return the chain's covariance `[d, d]` in the long run, C = M C M' + Q. The target's is inv(H).

    `noise="averaged"` adds eta (M + M' - 2 I) / 2 to Q, which leaves no bias at J = 0.

    Examples:
        >>> stationary_covariance([[1.0]], None, 1.0)
        tensor([[2.]], dtype=torch.float64)
    """
    if noise not in ("euler", "averaged"):
        raise ValueError(f"noise must be 'euler' or 'averaged', got {noise!r}.")
    transition, added = _euler_step(hessian, skew, eta, gradient_noise)
    limit = max_stable_step(hessian, skew)
    if eta >= limit:
        raise ValueError(f"The chain diverges at eta={eta!r}. Use eta < max_stable_step = {limit:g}.")
    if noise == "averaged":
        added = added + eta / 2 * (transition + transition.T - 2 * identity_like(added))
    return discrete_lyapunov(transition, added)


def stationary_bias(
    hessian: Any,
    skew: Any,
    eta: float,
    *,
    gradient_noise: Any = None,
    noise: Literal["euler", "averaged"] = "euler",
) -> float:
    """Return the W2 distance from the chain's long-run law to the target N(0, inv(H)).

    Examples:
        >>> round(stationary_bias([[1.0]], None, 1.0), 4)
        0.4142
    """
    reached = stationary_covariance(hessian, skew, eta, gradient_noise=gradient_noise, noise=noise)
    origin = reached.new_zeros(len(reached))
    return gaussian_w2(origin, reached, origin, as_positive_definite("hessian", hessian).inverse())


def autocorrelation_times(hessian: Any, skew: Any, eta: float, *, gradient_noise: Any = None) -> Tensor:
    """Return the steps per effective sample for the mean of each coordinate, `[d]`, with either noise.

    It is the diagonal of inv(eta A) Q inv(eta A)', A = (I + J) H, over that of the target's covariance.

    Examples:
        >>> autocorrelation_times([[1, 0], [0, 4]], None, 0.1)
        tensor([20.,  5.], dtype=torch.float64)
    """
    _, added = _euler_step(hessian, skew, eta, gradient_noise)
    response = (eta * _drift(hessian, skew)).inverse()
    target = as_positive_definite("hessian", hessian).inverse()
    return (response @ added @ response.T).diagonal() / target.diagonal()


def gaussian_w2(mean1: Any, covariance1: Any, mean2: Any, covariance2: Any) -> float:
    """Return W2 between two Gaussians: sqrt(|m1 - m2|^2 + tr(C1 + C2 - 2 (C2^1/2 C1 C2^1/2)^1/2)).

    Examples:
        >>> gaussian_w2([0.0], [[1.0]], [4.0], [[16.0]])
        5.0
    """
    first = real_tensor("mean1", mean1, ndim=(1,))
    d = len(first)
    root1 = matrix_power(_covariance("covariance1", covariance1, d), 0.5)
    root2 = matrix_power(_covariance("covariance2", covariance2, d), 0.5)
    # The distance between the best-aligned square roots: the formula's traces would cancel to rounding.
    left, _, right = torch.linalg.svd(root2 @ root1)
    between_roots = (root1 - root2 @ left @ right).norm()
    between_means = (first - _vector("mean2", mean2, d)).norm()
    return math.hypot(between_means, between_roots)


def accurate_step_size(slow: float, fast: float, accuracy: float, a: float | Literal["tuned"] = 0.0) -> float:
    """Return the paper's eta for W2 <= `accuracy`, when H = diag(slow, fast) and J = [[0, a], [-a, 0]].

    It is min(1, slow accuracy^2 / c) / (slow + fast), where c is 4 for the reversible chain (`a=0`),
    32 (2 + a^2)^2 for a fixed a, and 216 for `a="tuned"`.

    Examples:
        >>> accurate_step_size(1.0, 99.0, 1.0)
        0.0025
    """
    slow, fast = _curvatures(slow, fast)
    if a == "tuned":
        constant = 216.0
    elif real("a", a):
        constant = 32 * (2 + a**2) ** 2
    else:
        constant = 4.0
    accuracy = real("accuracy", accuracy, above=0)
    return min(1, slow * accuracy**2 / constant) / (slow + fast)


def iteration_bound(
    slow: float, fast: float, accuracy: float, distance: float, a: float | Literal["tuned"] = 0.0
) -> int:
    """Return the paper's number of steps of `accurate_step_size` that suffice for W2 <= `accuracy`.

    `distance` is W2 from the first law to the chain's long-run law. With r = max(1, distance / accuracy):

        a = 0        log(2 r) / (eta slow)
        a fixed      2 log(4 (2 + a^2) r) / (eta (1 + a^2) slow),   proved for large fast / slow
        a = "tuned"  4 log(2 (1 + 8 / e) r sqrt(fast / slow)) / (eta (slow + fast))

    Examples:
        >>> iteration_bound(1.0, 4001.0, 0.5, 1.0), iteration_bound(1.0, 4001.0, 0.5, 1.0, "tuned")
        (88768, 23866)
    """
    eta = accurate_step_size(slow, fast, accuracy, a)
    ratio = max(1, real("distance", distance, at_least=0) / accuracy)
    if a == "tuned":
        time = 4 * math.log(2 * (1 + 8 / math.e) * ratio * math.sqrt(fast / slow)) / (slow + fast)
    elif a:
        time = 2 * math.log(4 * (2 + a**2) * ratio) / ((1 + a**2) * slow)
    else:
        time = math.log(2 * ratio) / slow
    return math.ceil(time / eta)


def _euler_step(hessian: Any, skew: Any, eta: float, gradient_noise: Any) -> tuple[Tensor, Tensor]:
    """Return M and Q, with which a step maps a covariance C to M C M' + Q."""
    drift = _drift(hessian, skew)
    eta = real("eta", eta, above=0)
    identity = identity_like(drift)
    mobility = identity + _skew(skew, len(drift))
    noise = mobility @ _covariance("gradient_noise", gradient_noise, len(drift)) @ mobility.T
    return identity - eta * drift, 2 * eta * identity + eta**2 * noise


def _drift(hessian: Any, skew: Any) -> Tensor:
    matrix = as_positive_definite("hessian", hessian)
    return matrix + _skew(skew, len(matrix)) @ matrix


def _curvatures(slow: float, fast: float) -> tuple[float, float]:
    slow = real("slow", slow, above=0)
    return slow, real("fast", fast, at_least=slow)


def _vector(name: str, value: Any, d: int) -> Tensor:
    vector = real_tensor(name, value, ndim=(1,))
    if len(vector) != d:
        raise ValueError(f"{name} must have length {d}, got {len(vector)}.")
    return vector


def _covariance(name: str, value: Any, d: int) -> Tensor:
    if value is None:
        return torch.zeros(d, d, dtype=torch.float64, device="cpu")
    matrix = as_symmetric(name, value, d)
    lowest = torch.linalg.eigvalsh(matrix)[0]
    if lowest < -ROUNDING * matrix.abs().max():
        raise ValueError(f"{name} must be positive semidefinite, but it has the eigenvalue {lowest:g}.")
    return matrix


def _skew(value: Any, d: int) -> Tensor:
    if value is None:
        return torch.zeros(d, d, dtype=torch.float64, device="cpu")
    return as_symmetric("skew", value, d, -1)
