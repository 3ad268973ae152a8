"""No wall: the step is taken on free coordinates z, which a smooth map takes into the set.

z is found from x at each step, and not stored. So weights that a user edits or loads need no special care,
and the map's scale may change between steps.
"""

from typing import Any

from torch import Tensor

from ._base import Move, Wall


class Map(Wall):
    _map: Any = None  # from `enter` to `leave`

    def enter(self, x: Tensor, gradient: Tensor, scale: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Begin a sampling step. Return z, and the gradient in z of the loss less `weight` log |Jacobian|.

        `weight` is T / N, since the loss is a mean.
        """
        constraint = self.metric.constraint()
        self._map = constraint.smooth_map(scale)
        return self._map.pull_back(constraint.project(x), gradient, weight)

    def gradient_mapping(self, x: Tensor, gradient: Tensor, step_size: Tensor) -> Tensor:
        """Return what the fit follows: (x - project(x - step_size gradient)) / step_size.

        That is Nesterov's gradient mapping, which is 0 at a constrained optimum.

        The fit needs no map, and is quicker with none. But what a wall cancels of the gradient must not reach
        the metric, which would pass it on to the entries that are free.
        """
        ahead = x.addcmul(gradient, step_size, value=-1)
        overshoot = ahead.sub_(self.metric.constraint().project(ahead))
        return gradient.addcdiv(overshoot, step_size)

    def confine(self, x: Tensor, preconditioner: Tensor) -> Tensor:
        return self.metric.constraint().project(x)

    def leave(self, x: Tensor, p: Tensor, root: Tensor) -> Move:
        return Move(self._map.forward(x), p)
