"""The paper's formulas with dense NumPy matrices, written without the package's code."""

import functools
import math

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh

from torch_pnsgld import skews


def template_norm(matrix):
    """The spectral norm of a matrix with at most two entries, of size 1, in each row and column."""
    if len(matrix) < 100:
        return np.linalg.norm(matrix, 2)
    # A dense solver would take seconds. The largest eigenvalue is at most 4, so it is the nearest to sigma.
    template = sparse.csc_array(matrix)
    start = np.random.default_rng(0).normal(size=len(matrix))
    (square,) = eigsh(template.T @ template, 1, sigma=4 + 1e-6, v0=start, return_eigenvectors=False)
    return math.sqrt(square)


@functools.lru_cache(maxsize=16)
def unit_template(kind, d):
    matrix = np.zeros((d, d))
    for j in range(d):
        if kind is skews.Circulant:
            matrix[j, (j + 1) % d] -= 1
            matrix[j, (j - 1) % d] += 1
        elif j + 1 < d and (kind is skews.Tridiagonal or j % 2 == 0):
            matrix[j, j + 1], matrix[j + 1, j] = 1, -1
    norm = template_norm(matrix)
    return matrix / norm if norm else matrix


def cross_matrix(axis):
    matrix = np.zeros((len(axis), len(axis)))
    for i in range(0, len(axis) - 2, 3):
        a, b, c = axis[i : i + 3]
        matrix[i : i + 3, i : i + 3] = [[0, -c, b], [c, 0, -a], [-b, a, 0]]
    return matrix


def skew_matrix(skew, x):
    """Return J(x) and the bound M on its norm."""
    d = len(x)
    if skew is None:
        return np.zeros((d, d)), 0.0
    if isinstance(skew, skews.Dense):
        matrix = skew.matrix.double().cpu().numpy()
        return matrix, math.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[-1])
    if isinstance(skew, skews.TanhCross):
        matrix = cross_matrix(np.tanh(x / skew.scale)) / math.sqrt(3)
    elif isinstance(skew, skews.RadialCross):
        matrix = cross_matrix(x) / math.sqrt(1 + x @ x)
    else:
        matrix = unit_template(type(skew), d)
    return skew.gamma * matrix, abs(skew.gamma) if matrix.any() else 0.0


def onto_ball(x, radius, center=0.0):
    return center + (x - center) * min(1.0, radius / max(np.linalg.norm(x - center), 1e-300))


def onto_l1_ball(x, radius):
    if np.abs(x).sum() <= radius:
        return x
    cut = brentq(lambda t: np.maximum(np.abs(x) - t, 0).sum() - radius, 0, np.abs(x).max(), xtol=1e-15)
    return np.sign(x) * np.maximum(np.abs(x) - cut, 0)


def onto_weighted_ball(x, weights, level):
    """The nearest point with sum(weights x^2) <= level."""

    def excess(multiplier):
        return weights @ (x / (1 + multiplier * weights)) ** 2 - level

    return x if excess(0) <= 0 else x / (1 + brentq(excess, 0, 1e9, xtol=1e-15) * weights)


def step(x, b, grad, project, skew, *, lr, num_data, delta=None, momentum=0.0, weight_decay=0.0, noise=0.0):
    """One chain's step from the design. `noise` is sqrt(T) xi."""
    eta = lr / num_data
    matrix, bound = skew_matrix(skew, x)
    delta = 4 * eta * (1 + bound**2) if delta is None else delta
    g = num_data * (grad + weight_decay * x) + 2 / delta * (x - project(x))
    b = momentum * b + g - math.sqrt(2 * (1 - momentum) / eta) * noise
    return x - eta * (b + matrix @ g), b


def isokinetic_step(x, u, scale, g, project, skew, *, h, temperature, momentum, pull, is_box, noise):
    """One chain's step of the adaptive sampler, from the design. u and `noise` have d + 2 entries."""
    size = len(u)
    s = scale / math.sqrt(np.mean(scale**2))
    wall = pull * (x - project(x)) / (h * (s if is_box else s.max())) ** 2
    f = np.append(-s * (g / temperature + wall), [0, 0])
    e = f / np.linalg.norm(f)
    a = h * math.sqrt(size) * np.linalg.norm(f) / (size - 1)
    z = math.exp(-a)
    u = (1 - z) * (1 + z + u @ e * (1 - z)) * e + 2 * z * u
    u /= np.linalg.norm(u)
    refreshed = momentum * u + math.sqrt((1 - momentum**2) / size) * noise
    refreshed /= np.linalg.norm(refreshed)
    drift = math.tanh(a) * skew_matrix(skew, x / s)[0] @ e[:-2]
    return x + h * math.sqrt(size) * s * ((u + refreshed)[:-2] / 2 + drift), refreshed
