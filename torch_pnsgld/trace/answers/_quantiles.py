"""Distribution functions that torch lacks, and inverting that of a mixture."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from ..._extras import require

_TOLERANCE = 1e-9  # of a quantile's probability, relative to the nearer tail
_NEWTON_STEPS, _BITS = 30, 64  # after the first, bisecting a float's bits surely ends

Function = Callable[[Tensor], Tensor]


def marginal(distribution: D.Distribution) -> D.Distribution:
    """Return the distribution of each entry alone."""
    if isinstance(distribution, D.Independent):
        return marginal(distribution.base_dist)
    if isinstance(distribution, D.MultivariateNormal | D.LowRankMultivariateNormal):
        return D.Normal(distribution.mean, distribution.stddev, validate_args=False)
    if isinstance(distribution, D.Dirichlet):
        alpha = distribution.concentration
        return D.Beta(alpha, alpha.sum(-1, keepdim=True) - alpha, validate_args=False)
    if distribution.event_shape:
        raise _unknown(distribution)
    return distribution


def cdf(distribution: Any, x: Tensor) -> Tensor:
    """Return P(X <= x) for a distribution of scalars, at any real x."""
    if isinstance(distribution, D.MixtureSameFamily):
        components = cdf(distribution.component_distribution, x.unsqueeze(-1))
        return (distribution.mixture_distribution.probs * components).sum(-1)
    if type(distribution).cdf is D.TransformedDistribution.cdf:
        sign: Any = 1
        for transform in reversed(distribution.transforms):
            x, sign = transform.inv(_clamped(x, transform.codomain)), sign * transform.sign
        base = cdf(distribution.base_dist, x)
        return base.where(torch.as_tensor(sign, device=x.device) > 0, 1 - base)
    support = support_of(distribution)
    x = x.floor() if support.is_discrete else x
    value = _within_support(distribution, _clamped(x, support))
    return value.masked_fill(x < getattr(support, "lower_bound", -math.inf), 0)


def support_of(distribution: D.Distribution) -> Any:
    """A user's distribution need not state one."""
    try:
        support = distribution.support
    except NotImplementedError:
        support = None
    is_known = support is not None and not D.constraints.is_dependent(support)
    return (
        support if is_known else D.constraints.independent(D.constraints.real, len(distribution.event_shape))
    )


def continuous_quantile(cdf: Function, density: Function, q: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """Solve cdf(x) = q by Newton's method within a bracket. The moments may be NaN or infinite."""
    # Cantelli's inequality gives the bracket, with a margin for rounding.
    has_moments = mean.isfinite() & sd.isfinite() & (sd > 0)
    odds = (q / (1 - q)).sqrt()
    low = (mean - 2 * sd / odds).where(has_moments, -math.inf)
    high = (mean + 2 * sd * odds).where(has_moments, math.inf)
    x = (mean + sd * torch.special.ndtri(q)).where(has_moments, 0.0)
    for step in range(_NEWTON_STEPS + _BITS):
        error = cdf(x) - q
        low, high = x.where(error < 0, low), high.where(error < 0, x)
        middle = _middle_of_bits(low, high)
        done = (
            (error.abs() <= _TOLERANCE * q.minimum(1 - q))
            | (middle == low)
            | (middle == high)
            | error.isnan()
        )
        if done.all():
            break
        if step < _NEWTON_STEPS:
            slope = density(x)
            newton = x - error / slope
            done |= (newton == x) & slope.isfinite()
            middle = newton.where(
                (low < newton) & (newton < high), ((low + high) / 2).where(has_moments, middle)
            )
        x = x.where(done, middle)
    return x.masked_fill(error.isnan(), math.nan)


def discrete_quantile(cdf: Function, q: Tensor) -> Tensor:
    """Return the least count with cdf(x) >= q, by doubling and then bisection."""
    level = q * (1 - _TOLERANCE)
    low, high = torch.full_like(q, -1), torch.zeros_like(q)
    for _ in range(_BITS):
        reached = cdf(high)
        if not (is_short := reached < level).any():
            break
        low, high = high.where(is_short, low), (2 * high + 1).where(is_short, high)
    for _ in range(_BITS):
        if (high - low <= 1).all():
            break
        middle = ((low + high) / 2).ceil()
        is_short = cdf(middle) < level
        low, high = middle.where(is_short, low), high.where(is_short, middle)
    return high.masked_fill(reached.isnan(), math.nan)


def _within_support(d: Any, x: Tensor) -> Tensor:
    if type(d).cdf is not D.Distribution.cdf:
        return d.cdf(x)
    if isinstance(d, D.Poisson):
        return torch.special.gammaincc(x + 1, d.rate)
    if isinstance(d, D.Bernoulli):
        return (1 - d.probs).where(x == 0, (x > 0).to(x.dtype))
    if isinstance(d, D.Geometric):
        return -torch.expm1((x + 1) * torch.log1p(-d.probs))
    if isinstance(d, D.Categorical):
        return (d.probs * (torch.arange(d.probs.shape[-1], device=x.device) <= x.unsqueeze(-1))).sum(-1)
    if isinstance(d, D.StudentT):
        return _special("stdtr", d.df, (x - d.loc) / d.scale)
    if isinstance(d, D.Beta):
        return _special("betainc", d.concentration1, d.concentration0, x)
    if isinstance(d, D.NegativeBinomial):
        return _special("betainc", d.total_count, x + 1, 1 - d.probs)
    if isinstance(d, D.Binomial):
        return _special("betainc", d.total_count - x, x + 1, 1 - d.probs).masked_fill(x >= d.total_count, 1)
    raise _unknown(d)


def _special(name: str, *arguments: Tensor) -> Tensor:
    function = getattr(require("scipy.special", "diagnostics", "This distribution's quantiles"), name)
    return torch.as_tensor(function(*(t.cpu().numpy() for t in arguments)), device=arguments[0].device)


def _clamped(x: Tensor, support: Any) -> Tensor:
    return x.clamp(min=getattr(support, "lower_bound", -math.inf)).clamp(
        max=getattr(support, "upper_bound", math.inf)
    )


def _middle_of_bits(low: Tensor, high: Tensor) -> Tensor:
    """Return the float64 that has as many floats between it and `low` as between it and `high`."""
    a, b = (x.abs().view(torch.int64) * x.sign().nan_to_num().long() for x in (low, high))
    middle = (a >> 1) + (b >> 1) + (a & b & 1)
    return middle.abs().view(torch.float64) * middle.sign()


def _unknown(distribution: D.Distribution) -> NotImplementedError:
    return NotImplementedError(
        f"The likelihood is a {type(distribution).__name__}, for whose entries no cdf is known. Estimate the "
        "quantiles from samples: predictive.sample([4000]).quantile(q, dim=0)."
    )
