"""A network that is convex in its input."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import integer
from ._arguments import check_input, hidden_widths
from ._linear import NonNegativeLinear, ScaledLinear


class ConvexMLP(nn.Module):
    """A network whose every output is a convex function of the input (Amos, Xu and Kolter, 2017).

        h_1 = s(A_1 x + b_1);    h_k = s(W_k h_(k-1) + A_k x + b_k);    y = W h_last + A x + b

    All W are non-negative, and s(z) = softplus(2 z) / 2 - log(2) / 2 is convex and rises. For a concave
    function, negate the output. The shapes are `[..., in_features] -> [..., out_features]`.

    It expects inputs and targets of about unit scale. The weights are stored in units in which `lr=0.03` and
    `prior_sd=1` suit any width.

    Args:
        in_features, out_features: the numbers of inputs and outputs.
        hidden: the widths of the hidden layers.

    Examples:
        >>> model = ConvexMLP(3, (16, 16))
        >>> sampler = FisherPNSGLD(layer_groups(model), lr=0.03, num_data=100, total_steps=2000)
        >>> a, b = torch.randn(2, 100, 3)
        >>> bool((model((a + b) / 2) <= (model(a) + model(b)) / 2 + 1e-6).all())
        True
    """

    def __init__(self, in_features: int, hidden: Sequence[int] | int, out_features: int = 1) -> None:
        super().__init__()
        self.in_features = integer("in_features", in_features, at_least=1)
        self.hidden = hidden_widths(hidden)
        self.out_features = integer("out_features", out_features, at_least=1)
        self._widths = [*self.hidden, self.out_features]
        self.affine = ScaledLinear(self.in_features, sum(self._widths))  # every A_k x + b_k
        self.trunk = nn.ModuleList(NonNegativeLinear(*sizes) for sizes in itertools.pairwise(self._widths))

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.in_features)
        affine = self.affine(x).split(self._widths, -1)
        z = affine[0]
        for index, layer in enumerate(self.trunk):
            z = layer(_activation(z)) + affine[index + 1]
        return z


def _activation(z: Tensor) -> Tensor:
    """It is 0 at 0, so that the units' common mean does not build up with the depth."""
    return (torch.logaddexp(2 * z, z.new_zeros(())) - math.log(2)) / 2
