"""Exact reference samples, Wasserstein distances, intervals and tests."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, spatial, stats

from .datasets import Array


def rejection_sample(
    propose: Callable[[int], Array], log_accept: Callable[[Array], Array], size: int, rng: np.random.Generator
) -> Array:
    """Return `size` proposals `[size, d]`, each kept with probability exp(`log_accept`) <= 1."""
    kept: list[Array] = []
    while sum(map(len, kept)) < size:
        x = propose(4 * size)
        kept.append(x[rng.random(len(x)) < np.exp(log_accept(x))])
    return np.concatenate(kept)[:size]


def uniform_in_ball(shape: tuple[int, ...], radius: float, rng: np.random.Generator) -> Array:
    """Return points of shape `[..., d]`, uniform in the centred ball."""
    x = rng.standard_normal(shape)
    radii = radius * rng.random((*shape[:-1], 1)) ** (1 / shape[-1])
    return radii * x / np.linalg.norm(x, axis=-1, keepdims=True)


def matched_w2(x: Array, y: Array) -> float:
    """Return W2 between two samples `[n, d]`, by optimal matching."""
    # Shifting or scaling a sample leaves the best matching as it is, and like samples are matched soonest.
    u, v = ((sample - sample.mean(0)) / (sample.std(0).mean() or 1.0) for sample in (x, y))
    rows, columns = optimize.linear_sum_assignment(spatial.distance.cdist(u, v, "sqeuclidean"))
    return float(np.sqrt(np.square(x[rows] - y[columns]).sum(-1).mean()))


def sliced_w2(x: Array, y: Array, directions: Array) -> Array:
    """Return the root mean square, over `directions` `[k, d]`, of W2 between samples `[..., n, d]`."""
    # On a line, the optimal matching is the sorted one.
    x, y = (np.sort(directions @ sample.swapaxes(-1, -2)) for sample in (x, y))
    return np.sqrt(np.square(x - y).mean((-1, -2)))


def half_width(values: Array) -> Array:
    """Return the half-width of Student's 95% interval for the mean over the last axis."""
    return stats.t.ppf(0.975, values.shape[-1] - 1) * stats.sem(values, axis=-1)


def interval(values: Array, digits: int) -> str:
    """Format the mean of `values` with its 95% interval."""
    return f"{_fixed(values.mean(), digits)} ± {half_width(values):.{digits}f}"


def span(values: Array, digits: int) -> str:
    """Format the least and the greatest of `values`."""
    return f"{_fixed(values.min(), digits)} to {_fixed(values.max(), digits)}"


def _fixed(value: float, digits: int) -> str:
    return f"{round(float(value), digits) + 0.0:.{digits}f}"  # adding 0 takes the sign off -0


def paired_p_value(differences: Array) -> float:
    """Return the two-sided p-value of Student's test that the mean difference is 0."""
    if np.ptp(differences) == 0:
        return float(differences[0] == 0)
    return float(stats.ttest_1samp(differences, 0.0).pvalue)


def holm(p_values: Array) -> Array:
    """Return Holm's adjusted p-values, with all the entries as one family."""
    order = np.argsort(p_values, axis=None)
    adjusted = np.empty(p_values.size)
    adjusted[order] = np.maximum.accumulate(p_values.ravel()[order] * np.arange(p_values.size, 0, -1))
    return np.minimum(adjusted, 1.0).reshape(p_values.shape)
