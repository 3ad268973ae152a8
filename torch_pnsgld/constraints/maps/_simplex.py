"""The map onto a simplex."""

from torch import Tensor
from torch.nn.functional import softplus

from ..._norms import wide_dtype
from ._base import SmoothMap
from ._interval import DEEPEST, slope

_NEWTON_STEPS = 5  # after one step of a chain, theta is close to 0


class SimplexMap(SmoothMap):
    """x = s softplus((z - theta) / s), with the theta that gives the sum: the projection, smoothed.

    Adding a constant to z changes nothing. With p = 1 - exp(-x / s), the Jacobian across that direction is
    proportional to prod p / sum p. Unlike softmax, it is the identity far from the walls.
    """

    def __init__(self, total: Tensor, scale: Tensor) -> None:
        self._total = total
        self._scale = scale

    def forward(self, z: Tensor) -> Tensor:
        scale = self._scale_for(z)
        depth = z / scale
        # The largest entry holds at least an equal share, and at most all. So Newton starts within reach.
        target = self._total / scale
        top = depth.amax(-1, keepdim=True)
        depth = depth + (top.clamp(min=0).minimum(target) - top)
        for _ in range(_NEWTON_STEPS):
            clear = depth.clamp(min=-DEEPEST)
            excess = softplus(clear).sum(-1, keepdim=True) - target
            depth = depth - excess / clear.sigmoid().sum(-1, keepdim=True)
        x = softplus(depth.clamp(min=-DEEPEST))
        return x * (self._total / x.sum(-1, keepdim=True, dtype=wide_dtype(x.device))).to(x.dtype)

    def inverse(self, x: Tensor) -> Tensor:
        return x.addcmul(self._slopes(x).log(), self._scale_for(x))

    def log_jacobian(self, z: Tensor) -> Tensor:
        slopes = self._slopes(self.forward(z))
        return slopes.log().sum(-1) - slopes.sum(-1).log()

    def pull_back(self, x: Tensor, gradient: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        scale = self._scale_for(x)
        slopes = self._slopes(x)
        shares = slopes / slopes.sum(-1, keepdim=True)
        pulled = slopes * gradient - (weight / scale) * (1 - slopes) * (1 - shares)
        pulled.addcmul_(shares, pulled.sum(-1, keepdim=True), value=-1)  # through theta, which depends on z
        z = x.addcmul(slopes.log(), scale)
        return z, pulled

    def _scale_for(self, x: Tensor) -> Tensor:
        return self._scale.minimum(self._total / x.shape[-1])

    def _slopes(self, x: Tensor) -> Tensor:
        return slope(x, self._scale_for(x))
