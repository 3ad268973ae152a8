"""PNSGLD on a Gaussian, solved exactly: `theory`'s recursion with momentum, for many settings at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._linalg import discrete_lyapunov, identity_like

_DOUBLINGS = 48  # a chain that needs more than 2^48 steps to forget counts as unstable


class GaussianChain(NamedTuple):
    """A chain in the curvature's eigenbasis, in float64. `averaged` noise is that of Leimkuhler-Matthews."""

    curvatures: Tensor  # `[k]`
    gradient_noise: Tensor | None  # `[k, k]`
    momentum: float
    averaged: bool

    def bias_and_time(self, block: Tensor, skews: Tensor, eta: Tensor) -> Tensor:
        """Return the worst relative error of an sd, and the most steps per effective sample, `[2, n]`.

        They are those of the directions in `block` alone, for skews `[n, k, k]` and step sizes `[n]`.
        """
        b, skew = len(block), skews[:, block.unsqueeze(-1), block]
        transition, added, long_run = self._recursion(block, skew, eta.view(-1, 1, 1))
        identity, target = identity_like(transition), torch.zeros_like(added)
        target[:, :b, :b] = identity[:b, :b]
        # The second sum is that of the squared autocorrelations, which governs variances.
        sums = discrete_lyapunov(transition, torch.stack([added, target]), _DOUBLINGS)
        covariance, memory = sums[..., :b, :b]
        stable = covariance.isfinite().all(-1).all(-1)
        variances = torch.linalg.eigvalsh(covariance.where(stable.view(-1, 1, 1), 0.0))
        bias = (variances.clamp(min=0).sqrt() - 1).abs().amax(-1)
        response = torch.linalg.inv_ex(identity - transition)[0][:, :b]
        times = (response @ long_run @ response.mT).maximum(2 * memory).diagonal(dim1=-2, dim2=-1)
        return torch.stack([bias, times.amax(-1)]).where(stable, math.inf)

    def _recursion(self, block: Tensor, skew: Tensor, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return M and Q of C = M C M' + Q, and the noise's long-run covariance, for x of variance 1."""
        mu, roots = self.momentum, self.curvatures[block].sqrt()
        scales, identity = torch.outer(roots, roots), identity_like(skew).expand_as(skew)
        descent, turn = eta * scales * identity, eta * scales * skew
        transition, pushed, heated = identity - descent - turn, descent + turn, identity
        if mu:  # the state is (x, eta b)
            rows = [torch.cat([transition, -mu * identity], -1), torch.cat([descent, mu * identity], -1)]
            transition, pushed, heated = (
                torch.cat(r, 1) for r in (rows, [-pushed, descent], [identity, -identity])
            )
        added = long_run = 2 * (1 - mu) * heated @ descent @ heated.mT
        if self.averaged:
            added = added / 2 + (transition @ added + added @ transition.mT) / 4
        if self.gradient_noise is not None:
            noise = pushed @ (self.gradient_noise[block.unsqueeze(-1), block] / scales) @ pushed.mT
            added, long_run = added + noise, long_run + noise
        return transition, added, long_run
