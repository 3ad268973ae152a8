"""A network whose slope is bounded."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._checks import integer, real
from ..constraints import SpectralBall
from ..optimizer import DeclaringLayer
from ._arguments import check_input, hidden_widths

_INITIAL_NORM = 0.99  # so that rounding to half precision leaves a new weight inside


class LipschitzMLP(nn.Module):
    """A network with |f(a) - f(b)| <= bound |a - b| in the Euclidean norm, for all a and b.

        h_1 = sort2(W_1 x + b_1);    h_k = sort2(W_k h_(k-1) + b_k);    y = bound (W h_last + b)

    Every W has a spectral norm of at most 1, and starts orthogonal. sort2 puts pairs of units in order.
    Unlike ReLU or tanh it keeps the gradient's norm, so a deep network can still reach its bound (GroupSort:
    Anil, Lucas and Grosse, 2019). The shapes are `[..., in_features] -> [..., out_features]`.

    Args:
        in_features, out_features: the numbers of inputs and outputs.
        hidden: the widths of the hidden layers.
        bound: the Lipschitz constant.

    Examples:
        >>> model = LipschitzMLP(3, (16, 16), bound=2.0)
        >>> sampler = FisherPNSGLD(layer_groups(model), lr=0.01, num_data=100, total_steps=2000)
        >>> a, b = torch.randn(2, 100, 3)
        >>> bool(((model(a) - model(b)).norm(dim=1) <= 2 * (a - b).norm(dim=1)).all())
        True
    """

    def __init__(
        self, in_features: int, hidden: Sequence[int] | int, out_features: int = 1, *, bound: float = 1.0
    ) -> None:
        super().__init__()
        self.in_features = integer("in_features", in_features, at_least=1)
        self.hidden = hidden_widths(hidden)
        self.out_features = integer("out_features", out_features, at_least=1)
        self.bound = real("bound", bound, above=0)
        widths = [self.in_features, *self.hidden, self.out_features]
        self.layers = nn.ModuleList(NonExpansiveLinear(*sizes) for sizes in itertools.pairwise(widths))

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.in_features)
        for index, layer in enumerate(self.layers):
            x = layer(_sort_pairs(x) if index > 0 else x)
        return self.bound * x

    def extra_repr(self) -> str:
        return f"bound={self.bound}"


class NonExpansiveLinear(DeclaringLayer):
    """y = W x + b, with no singular value of W above 1."""

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features = in_features
        self.out_features = out_features
        self.weight = nn.Parameter(torch.empty(out_features, in_features))
        self.bias = nn.Parameter(torch.empty(out_features))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        orthogonal = torch.empty_like(self.weight, dtype=torch.float32)  # QR has no half precision
        nn.init.orthogonal_(orthogonal, gain=_INITIAL_NORM)
        with torch.no_grad():
            self.weight.copy_(orthogonal)
        limit = 1 / math.sqrt(max(self.in_features, self.out_features))
        nn.init.uniform_(self.bias, -limit, limit)

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.weight, self.bias)

    def weight_set(self) -> SpectralBall:
        return SpectralBall(1.0, (self.out_features, self.in_features))

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}"


def _sort_pairs(h: Tensor) -> Tensor:
    """Pair the first half of the units with the second. An odd one out passes unchanged."""
    half = h.shape[-1] // 2
    first, second, odd = h.split([half, half, h.shape[-1] % 2], -1)
    return torch.cat([torch.maximum(first, second), torch.minimum(first, second), odd], -1)
