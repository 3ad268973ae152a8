"""Choosing eta and J by solving the chain exactly on a Gaussian model of the posterior.

Everything is in the eigenbasis of the model's curvature, in float64 on the CPU. The recursion is `theory`'s,
with momentum, and for many settings at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg import discrete_lyapunov, identity_like
from ..skews import equalizer

_LEAST_GAIN = 1.5  # a smaller predicted gain is within the model's error
_LEAST_CONDITION = 4  # below this condition number, no skew has that gain
_DOUBLINGS = 48  # a chain that needs more than 2^48 steps to forget counts as unstable
_BLOCK_SIZES = (2, 4, 8, 16)
_STRENGTHS = (0.03, 0.06, 0.12, 0.25, 0.5, 0.7, 1.0, 1.4)  # multiples of the J that equalizes the rates
_SEARCH_ROUNDS = 9  # of the bisection for eta
_BRACKET = 1.02  # the ratio of its two ends at which it stops


class Setting(NamedTuple):
    eta: float
    skew: Tensor | None  # `[k, k]`
    time: float  # steps per effective sample in the slowest direction
    bias: float  # relative error of the standard deviation in the worst direction


@dataclass
class Model:
    """A Gaussian posterior, and the way in which the chain steps on it."""

    curvatures: Tensor  # `[k]`, ascending
    tolerance: float
    gradient_noise: Tensor | None = None  # `[k, k]`
    momentum: float = 0.0
    averaged: bool = False
    stability: float = 1.0  # the most that eta times the largest curvature may be
    wall_limit: Callable[[Tensor], float] | None = None  # J -> the largest eta that the walls allow

    def plain(self) -> Setting:
        """Return the best plan with no skew."""
        k = len(self.curvatures)
        suspects = {0, k - 1}
        if self.gradient_noise is not None:
            suspects.add(int(self.gradient_noise.diagonal().argmax()))
        block = torch.tensor(sorted(suspects), device="cpu")
        return self._best(self.curvatures.new_zeros(1, k, k), [block])._replace(skew=None)

    def best(self, plain: Setting, sizes: tuple[int, ...] = _BLOCK_SIZES) -> Setting:
        """Return the best plan with a skew, or `plain` if none is clearly better.

        The directions are dealt into blocks, each with its share of stiff and slow ones, and each block
        gets a multiple of the J that equalizes its rates. Blocks of two are the paper's pairs.
        """
        k = len(self.curvatures)
        best = plain._replace(time=plain.time / _LEAST_GAIN)
        if self.curvatures[-1] < _LEAST_CONDITION * self.curvatures[0]:
            return plain
        strengths = self.curvatures.new_tensor(_STRENGTHS).view(-1, 1, 1)
        for count in sorted({math.ceil(k / size) for size in sizes}, reverse=True):
            blocks = _deal(k, count)
            size = max(map(len, blocks))
            spacings = [math.inf] if size == 2 else [math.inf, 2 / size]
            for spacing in spacings:
                skew = self.curvatures.new_zeros(k, k)
                for block in blocks:
                    skew[block.unsqueeze(-1), block] = equalizer(self.curvatures[block], spacing)
                # The blocks' spectra vary in order, so the two ends and the middle stand for all.
                plan = self._best(strengths * skew, [blocks[i] for i in {0, count // 2, count - 1}])
                if plan.time < 0.9 * best.time or (best.skew is None and plan.time < best.time):
                    best = plan
        return plain if best.skew is None else best

    def _best(self, skews: Tensor, blocks: list[Tensor]) -> Setting:
        """Bisect for each skew's largest eta within the tolerance, and return the fastest of them."""
        high = skews.new_full((len(skews),), self.stability / float(self.curvatures[-1]))
        if self.wall_limit is not None:
            high = high.minimum(high.new_tensor([self.wall_limit(skew) for skew in skews]))
        eta = torch.zeros_like(high)
        trial = high
        scores = skews.new_full((2, len(skews)), math.inf)
        for _ in range(_SEARCH_ROUNDS if len(skews) > 1 else 4 * _SEARCH_ROUNDS):
            found = torch.stack([self._bias_and_time(block, skews, trial) for block in blocks]).amax(0)
            passed = found[0] <= self.tolerance
            eta = trial.where(passed, eta)
            high = high.where(passed, trial)
            scores = found.where(passed, scores)
            if (high <= _BRACKET * eta).all():
                break
            # Until a step passes, assume that the bias is proportional to eta.
            guess = trial * (0.9 * self.tolerance / found[0]).clamp(0.01, 0.9).where(found[0].isfinite(), 0.1)
            trial = (eta * high).sqrt().where(eta > 0, guess)
        index = int(scores[1].argmin())
        bias, time = scores[:, index].tolist()
        return Setting(float(eta[index]), skews[index], time, bias)

    def _bias_and_time(self, block: Tensor, skews: Tensor, eta: Tensor) -> Tensor:
        """Return the worst relative error of an sd, and the most steps per effective sample, `[2, n]`.

        They are those of the directions in `block` alone, for skews `[n, k, k]` and step sizes `[n]`.
        """
        b = len(block)
        skew = skews[:, block.unsqueeze(-1), block]
        transition, added, long_run = self._recursion(block, skew, eta.view(-1, 1, 1))
        identity = identity_like(transition)
        target = torch.zeros_like(added)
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
        mu = self.momentum
        roots = self.curvatures[block].sqrt()
        scales = torch.outer(roots, roots)
        identity = identity_like(skew).expand_as(skew)
        descent = eta * scales * identity
        turn = eta * scales * skew
        transition = identity - descent - turn
        pushed = descent + turn  # how the gradient's noise enters the state
        injection = identity  # and how the injected noise does
        if mu:  # the state is (x, eta b)
            rows = [torch.cat([transition, -mu * identity], -1), torch.cat([descent, mu * identity], -1)]
            transition = torch.cat(rows, 1)
            pushed = torch.cat([-pushed, descent], 1)
            injection = torch.cat([identity, -identity], 1)
        added = long_run = 2 * (1 - mu) * injection @ descent @ injection.mT
        if self.averaged:
            added = added / 2 + (transition @ added + added @ transition.mT) / 4
        if self.gradient_noise is not None:
            noise = pushed @ (self.gradient_noise[block.unsqueeze(-1), block] / scales) @ pushed.mT
            added = added + noise
            long_run = long_run + noise
        return transition, added, long_run


def _deal(k: int, count: int) -> list[Tensor]:
    """Deal 0, ..., k - 1 into `count` blocks, to and fro from the stiffest, so that extremes meet."""
    period = min(2 * count, k)  # with pairs, the odd one out is the middle direction
    turn = torch.arange(k, device="cpu").flip(0) % period
    owner = turn.minimum(period - 1 - turn)
    return [(owner == index).nonzero().squeeze(-1) for index in range(count)]
