"""A user's sampler and closure, as gradients at points of our choice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..optimizer import PNSGLD
from ..step import MASTER, MOMENTUM, OFFSET, Group, Stream

SIGNAL = 3.0  # the ratio of a probe's effect to the noise
_BLOW_UP = 20.0  # a gradient this many times its expected size is a divergence in the making


@dataclass
class Curvature:
    """What is known of one group near its present point."""

    x: Tensor  # `[chains, d]`
    temperature: float
    direction: Tensor  # `[chains, d]`: each chain's stiffest
    length: float  # of a probe along it
    stiffness: float = 0.0  # the curvature along it, averaged over the chains
    peak: float = 0.0  # the same in the worst chain
    peaks: Tensor | float = 0.0  # the same for each chain, `[chains, 1]`
    noise_norm: float = 0.0
    gradient_norm: float = 0.0
    noise_peak: float = 0.0  # the noise's largest variance in any direction
    noise: Tensor = field(init=False, repr=False)  # its covariance `[d, d]`, in a small group
    gradient: Tensor = field(init=False, repr=False)  # the mean over calls and chains, in a small group

    def is_stable(self, gradient: Tensor, recent: Tensor | float) -> Tensor:
        """Return whether each chain's gradient is of a size to be expected after one of norm `recent`."""
        thermal = math.sqrt(self.temperature * self.peak * min(gradient.shape[1], 100))
        return gradient.norm(dim=-1, keepdim=True) < _BLOW_UP * (recent + self.noise_norm + thermal)

    def probe_length(self, curvature: float, noise: float) -> float:
        return max(math.sqrt(self.temperature / curvature), SIGNAL * noise / curvature)


class Probe:
    """The groups that move, what is `known` of each, and what is needed to put everything back.

    Points and gradients are lists with one `[chains, d]` for each of `groups`. Gradients are those of the
    whole potential, N (loss + weight_decay |x - prior_mean|^2 / 2), with no penalty.
    """

    def __init__(self, sampler: PNSGLD, closure: Callable[[], Any]) -> None:
        self.sampler = sampler
        self.closure = closure
        self.groups = [each.group for each in sampler._moving() if each.group.d and each.options["lr"] > 0]
        _check_groups(self.groups)
        self.known: list[Curvature] = []
        self.calls = 0
        options = self.groups[0].options
        # The warm-up must not use up the noise that the sampler will use after it.
        self.seed = Stream(options["seed"], -1, 0).integer(7, options["step"])
        devices = {group.index: group.flat.device for group in self.groups}
        self._generators = [torch.Generator(d).manual_seed(self.seed + i) for i, d in devices.items()]
        self._options = [dict(options) for options in sampler.param_groups]
        self._grads = [(p, p.grad) for options in sampler.param_groups for p in options["params"]]
        tensors = [param for group in self.groups for param in group.params]
        states = [state for group in self.groups for state in group.states]
        tensors += [state[key] for state in states for key in (MOMENTUM, OFFSET, MASTER) if key in state]
        self._tensors = [(tensor, tensor.detach().to("cpu", copy=True)) for tensor in tensors]

    def random(self, index: int, *shape: int) -> Tensor:
        flat = self.groups[index].flat
        return torch.randn(shape, generator=self._generators[index], dtype=flat.dtype, device=flat.device)

    def place(self, points: Sequence[Tensor]) -> None:
        """Write the points into the parameters, for the closure alone."""
        for group, x in zip(self.groups, points, strict=True):
            group.store(x)

    def shifted(self, index: int, step: Tensor, sign: int) -> Tensor:
        """Return x + sign step; under `keep_feasible`, at most halfway to a wall, as that may be singular."""
        group = self.groups[index]
        x = self.known[index].x
        if not group.keeps_offset:
            return x.add(step, alpha=sign)
        return x.lerp(group.project(x.add(step, alpha=2 * sign)), 0.5)

    def gradients(self, points: Sequence[Tensor] | None = None) -> list[Tensor]:
        """Call the closure at `points`, or else where the parameters are."""
        if points is not None:
            self.place(points)
        for param, _ in self._grads:
            param.grad = None
        with torch.enable_grad():
            self.closure()
        self.calls += 1
        results = []
        for group in self.groups:
            grads = group.gradients()
            if all(grad is None for grad in grads):
                raise ValueError(
                    f"closure gave no gradient to group {group.index}. It must compute the loss and call "
                    "backward(). Give a group that the loss does not use lr=0."
                )
            gradient = group.flat.gather(grads)
            decay = group.options["weight_decay"]
            if decay:
                group.add_prior_gradient(gradient, group.values(), decay)
            results.append(gradient.mul_(group.options["num_data"]))
        return results

    def restore_options(self) -> None:
        """Put back the options, the step counts and the gradients."""
        for options, saved in zip(self.sampler.param_groups, self._options, strict=True):
            options.clear()
            options.update(saved)
        for param, grad in self._grads:
            param.grad = grad

    def restore_tensors(self) -> None:
        for tensor, saved in self._tensors:
            tensor.copy_(saved)


def largest_norm(tensor: Tensor) -> float:
    """Return the largest norm of a chain's row; infinity for NaN."""
    return float(torch.linalg.vector_norm(tensor, dim=-1).max().nan_to_num(math.inf, math.inf))


def _check_groups(groups: list[Group]) -> None:
    if not groups:
        raise ValueError("No group has trainable tensors and lr > 0. Give those to tune a positive lr.")
    for group in groups:
        if group.shards:
            raise ValueError(f"tune cannot measure the sharded group {group.index}. Tune an unsharded copy.")
        if group.reflects:
            raise ValueError(
                f"Group {group.index} has wall='reflect', which takes neither the delta nor the skew that "
                "tune chooses. Set lr by hand, or use AdaptivePNSGLD."
            )
        if group.options["temperature"] == 0:
            raise ValueError(
                f"Group {group.index} has temperature=0, so there is no posterior to set lr by. Tune at "
                "the temperature at which you will sample."
            )
