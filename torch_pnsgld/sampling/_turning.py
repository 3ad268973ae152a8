"""A given skew, as a rotation of the velocity: the magnetic field of Tripuraneni et al. (2017)."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from .._norms import wide_dtype
from ..skews import Skew
from ._metric import Dense, Metric
from ._placement import cast

Turn = Callable[[Tensor, Tensor, Tensor], Tensor]  # of positions, velocities and times `[chains, 1]`
Turning = Callable[[Metric], Turn]

_LARGEST_ANGLE = 1.0  # in a step; with more, the chain would only circle on the spot
_LONGEST_SERIES = 60  # terms of the exponential's series
_LEAST_TERM = 1e-10  # at which that series ends


def turning(skew: Skew, like: Tensor) -> Turning:
    """Return v -> exp(time J(x)) v for any metric. J runs on the device of `like` `[d]`.

    The map is orthogonal whatever x is, so v stays N(0, I) and the draws stay exact.
    """
    skew._check_size(len(like))
    dtype = wide_dtype(like.device)
    bound = skew.norm_bound(len(like))
    skew = copy.deepcopy(skew).to(like.device, dtype)

    def field(x: Tensor, v: Tensor) -> Tensor:
        return cast(skew(x.to(dtype).to(like.device), v.to(dtype).to(like.device)), v)

    generator = torch.Generator().manual_seed(0)
    x, v = torch.randn(2, 4, len(like), generator=generator, dtype=torch.float64, device="cpu")
    try:
        product = field(x, v)
    except RuntimeError:  # it may hold float32 tensors that are not buffers
        dtype = like.dtype
        product = field(x, v)
    if not ((product * v).sum(-1).abs() <= 1e-4 * product.norm(dim=-1) * v.norm(dim=-1)).all():
        raise ValueError(f"skew={skew} is not skew-symmetric, and would bias the draws. See skews.check.")

    def for_metric(metric: Metric) -> Turn:
        # The orthonormal basis nearest to the metric's own keeps J's pattern among the user's entries.
        basis = None
        if isinstance(metric, Dense):
            left, _, right = torch.linalg.svd(metric.standardized(), full_matrices=False)
            basis = left @ right

        def turn(x: Tensor, v: Tensor, time: Tensor) -> Tensor:
            time = time.clamp(max=_LARGEST_ANGLE / bound) if bound else time
            term = v
            axes = v if basis is None else cast(basis, v)
            for order in range(1, _LONGEST_SERIES):
                term = field(x, term) if basis is None else field(x, term @ axes) @ axes.T
                term = term * (time / order)
                v = v + term
                if term.abs().max() < _LEAST_TERM:
                    break
            return v

        return turn

    return for_metric
