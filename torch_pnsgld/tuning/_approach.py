"""Bringing a sampler's chains near the posterior, so that `tune` measures in the right place."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ._curvature import measure_stiffness
from ._probe import Curvature, Probe, largest_norm

_MOMENTUM = 0.9
_STAGE = 30  # calls from one measurement of the stiffness to the next
_MOST_STAGES = 6
_FIRST_PROBE = 1e-3  # as a share of 1 + |x|
_LONGEST_STEP = 0.1  # likewise
_STABLE = 0.5  # eta times the curvature: a quarter of the limit of stability


def approach(probe: Probe, calls: int) -> None:
    """Take Langevin steps with momentum, each as large as is stable, and smaller ones toward the end."""
    groups = [_Chains(probe, index) for index in range(len(probe.groups))]
    probe.known = [chains.local for chains in groups]
    measure_stiffness(probe, 4 if calls < 2 * _STAGE else 6)
    stages = max(1, min(_MOST_STAGES, calls // _STAGE))
    for stage in range(stages):
        for chains in groups:
            chains.start_stage(annealing=max(0.0, 2 * (stage + 1) / stages - 1))
        calls_of_stage = (calls - probe.calls) // (stages - stage)
        for _ in range(max(4, calls_of_stage - 6)):  # measuring the stiffness takes 6
            proposals = [chains.propose() for chains in groups]
            gradients = probe.gradients(proposals)
            verdicts = [c.local.is_stable(g, c.recent).cpu() for c, g in zip(groups, gradients, strict=True)]
            accepted = torch.stack(verdicts).all(0)
            for chains, x, gradient in zip(groups, proposals, gradients, strict=True):
                chains.arrive(x, gradient, accepted.to(x.device))
            del proposals, gradients, x, gradient  # each is as large as the model
        measure_stiffness(probe, 2)


class _Chains:
    """One group's chains, each with a step size of its own. They stay inside the set."""

    def __init__(self, probe: Probe, index: int) -> None:
        self.probe = probe
        self.index = index
        self.group = probe.groups[index]
        self.group.move_set_and_skew()
        x = self._reflected(self.group.iterate())
        direction = normalize(probe.random(index, *x.shape), dim=-1)
        length = _FIRST_PROBE * (1 + largest_norm(x))
        self.local = Curvature(x, self.group.options["temperature"], direction, length)
        self.velocity = torch.zeros_like(x)
        self.gradient = torch.zeros_like(x)
        self.eta = torch.full_like(x[:, :1], math.inf)

    def start_stage(self, annealing: float) -> None:
        """Set the step sizes. As `annealing` goes from 0 to 1, their limit falls to what the noise allows."""
        local = self.local
        stable = _STABLE / torch.as_tensor(local.peaks)
        self.largest = torch.full_like(stable, math.inf)
        if local.noise_norm:
            # Noise hides the signs of a step that is too large, and it raises the chains' temperature.
            quiet = stable.clamp(max=4 * (1 - _MOMENTUM) * local.temperature / local.noise_norm**2)
            self.largest = stable * (quiet / stable) ** annealing
        self.recent = torch.full_like(stable, local.gradient_norm)
        self.velocity *= (stable.minimum(self.largest) / self.eta).clamp(max=1)
        self.eta = stable.minimum(self.largest)

    def propose(self) -> Tensor:
        x = self.local.x
        temperature = self.local.temperature
        # Where the potential is nearly flat, only the size of x bounds a step.
        extent = 1 + x.norm(dim=-1, keepdim=True)
        self.eta = self.eta.minimum(_LONGEST_STEP * extent / self.recent).minimum(extent**2 / temperature)
        noise = (2 * (1 - _MOMENTUM) * temperature * self.eta).sqrt()
        step = self.probe.random(self.index, *x.shape).mul_(noise)
        step.addcmul_(self.gradient, -self.eta).add_(self.velocity, alpha=_MOMENTUM)
        return self._reflected(step.add_(x))

    def arrive(self, x: Tensor, gradient: Tensor, accepted: Tensor) -> None:
        """Move the `accepted` chains to x. The others stay, and will try a smaller step."""
        local = self.local
        step = torch.sub(x, self.local.x, out=self.velocity)
        length = step.norm(dim=-1, keepdim=True)
        change = ((gradient - self.gradient).norm(dim=-1, keepdim=True) - 2 * local.noise_norm).clamp(min=0)
        locally_stable = (_STABLE * length / change).where(self.gradient.any(-1, keepdim=True), self.eta)
        grown = (1.5 * self.eta).fmin(locally_stable).clamp(self.eta / 10, self.largest)
        self.eta = grown.where(accepted, self.eta / 4)
        # A chain that climbs more than its temperature explains has overshot, and would fly up the far side.
        climb = torch.linalg.vecdot(step, gradient).unsqueeze(-1)
        overshot = climb > (2 + math.sqrt(x.shape[1])) * local.temperature + length * local.noise_norm
        step.masked_fill_(overshot | ~accepted, 0.0)
        local.x = x.where(accepted, local.x)
        self.gradient = gradient.where(accepted, self.gradient)
        self.recent = self.gradient.norm(dim=-1, keepdim=True)

    def _reflected(self, x: Tensor) -> Tensor:
        """Projecting would leave chains on the walls, where the loss may be singular."""
        if self.group.constraint is None:
            return x
        return self.group.project(self.group.project(x).mul(2).sub_(x))
