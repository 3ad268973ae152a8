"""The interface of a map."""

import torch
from torch import Tensor


class SmoothMap:
    """A smooth, one-to-one map x(z) from free coordinates onto the inside of a set. Both are `[..., d]`.

    A chain on z with the potential U(x(z)) - T log |det dx/dz| meets no wall, and its x has the law
    exp(-U / T) within the set. A subclass writes `forward`, `inverse` and `log_jacobian`. The map should be
    close to the identity far from the wall, so that `lr` keeps its meaning.

    Examples:
        >>> smooth = constraints.Box(lower=0.0).smooth_map(torch.tensor(0.1))
        >>> smooth.forward(torch.tensor([-0.1, 0.0, 2.0]))
        tensor([0.0313, 0.0693, 2.0000])
    """

    def forward(self, z: Tensor) -> Tensor:
        """Return x. It must be in the set, whatever z is."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(z).")

    def inverse(self, x: Tensor) -> Tensor:
        """Return z for a point of the set. It must be finite on the wall too."""
        raise NotImplementedError(f"{type(self).__name__} must define inverse(x).")

    def log_jacobian(self, z: Tensor) -> Tensor:
        """Return log |det dx/dz| up to a constant, `[..., d] -> [...]`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_jacobian(z).")

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return z, and the gradient there of f(x(z)) - weight log |det dx/dz|, given that of f at x.

        `weight` is `[..., 1]`. The default uses autograd; a closed form is faster.
        """
        with torch.inference_mode(False), torch.enable_grad():
            z = self.inverse(x).detach().clone().requires_grad_()
            barrier = weight.clone() * self.log_jacobian(z).unsqueeze(-1)
            total = (self.forward(z) * gradient.clone()).sum() - barrier.sum()
            return z.detach(), torch.autograd.grad(total, z)[0]
