"""Distribution functions that torch lacks, and inverting that of a mixture."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from ..._extras import require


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
            x = transform.inv(_clamped(x, transform.codomain))
            sign = sign * transform.sign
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
    if support is None or D.constraints.is_dependent(support):
        return D.constraints.independent(D.constraints.real, len(distribution.event_shape))
    return support


def least_reaching(cdf: Callable[[Tensor], Tensor], q: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the least number of this dtype with cdf(x) >= q, by bisecting the floats in their order.

    That needs no bracket, no moments and no density, and finds a count exactly.
    """
    word = torch.int64 if dtype == torch.float64 else torch.int32
    high = torch.full_like(q, math.inf, dtype=dtype).view(word)
    low = -high
    for _ in range(8 * dtype.itemsize):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        reached = cdf(middle.abs().view(dtype) * middle.sign())
        is_short = (reached < q).where(~reached.isnan(), middle < 0)  # a cdf may overflow far out
        low = middle.where(is_short, low)
        high = high.where(is_short, middle)
    x = high.abs().view(dtype) * high.sign()
    return x.masked_fill(cdf(x).isnan(), math.nan)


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
    x = x.clamp(min=getattr(support, "lower_bound", -math.inf))
    return x.clamp(max=getattr(support, "upper_bound", math.inf))


def _unknown(distribution: D.Distribution) -> NotImplementedError:
    return NotImplementedError(
        f"The likelihood is a {type(distribution).__name__}, for whose entries no cdf is known. Estimate the "
        "quantiles from samples: predictive.sample([4000]).quantile(q, dim=0)."
    )
