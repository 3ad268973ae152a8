"""The schedules that `torch_pnsgld.schedules` offers."""

import math
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .._checks import integer, real
from ..step import MOMENTUM
from ..step import exploration as phase  # `exploration` is an argument here


def set_lr(options: dict[str, Any], lr: Any) -> None:
    """Set a group's `lr`. A tensor is filled in place, as torch's schedulers do."""
    options["lr"] = options["lr"].fill_(lr) if isinstance(options["lr"], Tensor) else lr


class _ClosedForm(LRScheduler):
    """A schedule that is a function of the step alone, so it resumes in whichever order things are loaded."""

    def __init__(self, optimizer: Optimizer, last_epoch: int) -> None:
        self._is_late = getattr(optimizer, "step_count", 0) > 0  # built after the sampler was loaded
        super().__init__(optimizer, last_epoch)

    def _factor(self) -> float:
        raise NotImplementedError

    def get_lr(self) -> list[float | Tensor]:
        return [base * self._factor() for base in self.base_lrs]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        has_reset_the_sampler = self._is_late and self.last_epoch == 0
        super().load_state_dict({**state_dict, "_is_late": False})
        if has_reset_the_sampler:
            self.last_epoch = self.last_epoch  # a cyclical schedule sets the phase on assignment
            for group, lr in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
                set_lr(group, lr)


class PolynomialDecay(_ClosedForm):
    """lr_k = lr_0 (1 + k / offset)^(-gamma), the schedule a (b + k)^(-gamma) of Welling and Teh (2011).

    Args:
        offset: their b, the number of steps after which `lr` has fallen by 2^(-gamma).
        gamma: the step-size bias vanishes in the limit for 0 < gamma <= 1.

    Examples:
        >>> sampler = PNSGLD([torch.zeros(3, requires_grad=True)], lr=0.1, num_data=1)
        >>> schedule = PolynomialDecay(sampler, offset=1, gamma=1.0)
        >>> sampler.step()
        >>> schedule.step()
        >>> schedule.get_last_lr()
        [0.05]
    """

    def __init__(
        self, optimizer: Optimizer, offset: float, gamma: float = 0.55, last_epoch: int = -1
    ) -> None:
        self.offset = real("offset", offset, above=0)
        self.gamma = real("gamma", gamma, above=0)
        super().__init__(optimizer, last_epoch)

    def _factor(self) -> float:
        return (1 + self.last_epoch / self.offset) ** -self.gamma


class CyclicalCosine(_ClosedForm):
    """Cyclical SGLD (Zhang, Li, Zhang, Chen and Wilson, 2020).

    With r = (k mod cycle_steps) / cycle_steps, lr_k = lr_0 (1 + cos(pi r)) / 2. While r < `exploration`,
    the sampler adds no noise and a `Trace` records nothing; each group's `"exploring"` entry says so.

    Each new cycle starts with zero momentum. The buffer's noise grows as lr^(-1/2), so what it holds at the
    end of a cycle would throw the chain far away at the next large step.

    Examples:
        >>> sampler = PNSGLD([torch.zeros(3, requires_grad=True)], lr=0.1, num_data=1)
        >>> schedule = CyclicalCosine(sampler, cycle_steps=4, exploration=0.5)
        >>> for _ in range(5):
        ...     print(f"{schedule.get_last_lr()[0]:.3f}", schedule.exploring)
        ...     sampler.step()
        ...     schedule.step()
        0.100 True
        0.085 True
        0.050 False
        0.015 False
        0.100 True
    """

    def __init__(
        self, optimizer: Optimizer, cycle_steps: int, exploration: float = 0.8, last_epoch: int = -1
    ) -> None:
        self.cycle_steps = integer("cycle_steps", cycle_steps, at_least=1)
        self.exploration = real("exploration", exploration, at_least=0, below=1)
        if (self.cycle_steps - 1) / self.cycle_steps < self.exploration:
            raise ValueError(
                f"cycle_steps={cycle_steps} with exploration={exploration} leaves no step for sampling. "
                "Lengthen the cycle or lower exploration."
            )
        super().__init__(optimizer, last_epoch)

    @property
    def exploring(self) -> bool:
        """Whether the sampler's next step is a noiseless one."""
        return self.last_epoch >= 0 and self._progress() < self.exploration

    def step(self, epoch: int | None = None) -> None:
        super().step(epoch)
        if self.last_epoch > 0 and self._progress() == 0:
            for state in self.optimizer.state.values():
                if state.get(MOMENTUM) is not None:
                    state[MOMENTUM].zero_()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # Not in step(): SequentialLR parks a schedule at -1, and later starts it, by assigning this.
        if name == "last_epoch":
            for group in self.optimizer.param_groups:
                phase.schedule(group, self.exploring)

    def _progress(self) -> float:
        return self.last_epoch % self.cycle_steps / self.cycle_steps

    def _factor(self) -> float:
        return (1 + math.cos(math.pi * self._progress())) / 2
