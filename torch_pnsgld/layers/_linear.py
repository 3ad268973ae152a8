"""Linear maps whose stored weights have the same scale at every width.

A fixed multiplier holds all that depends on the width (Jacot, Gabriel and Hongler, 2018). So one `lr` suits
every layer, and N(0, 1) is a sensible prior on each entry. Weights with a leading axis of chains take inputs
`[chains, batch, in_features]`, which is quicker than `vmap` for small layers.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..constraints import Box
from ..optimizer import DeclaringLayer

_INITIAL_SD = 1 / 6  # of the stored weights
_FREE_GAIN = 4.5
_BIAS_GAIN = 3.0
_NONNEGATIVE_GAIN = 9.0


class ScaledLinear(DeclaringLayer):
    """y = 4.5 W x / sqrt(in_features) + 3 b. The last column of `weight` is the bias b."""

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features = in_features
        self.out_features = out_features
        self.multiplier = _FREE_GAIN / math.sqrt(max(in_features, 1))
        self.weight = nn.Parameter(torch.empty(out_features, in_features + 1))
        self.reset_parameters()

    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        nn.init.normal_(self.weight, std=_INITIAL_SD, generator=generator)

    def forward(self, x: Tensor) -> Tensor:
        return functional.pad(x * self.multiplier, [0, 1], value=_BIAS_GAIN) @ self.weight.mT

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}"


class NonNegativeLinear(DeclaringLayer):
    """y = 9 W x / in_features, with W >= 0. Terms of one sign do not cancel, so this takes their mean."""

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        self.in_features = in_features
        self.out_features = out_features
        self.multiplier = _NONNEGATIVE_GAIN / in_features
        self.weight = nn.Parameter(torch.empty(out_features, in_features))
        self.reset_parameters()

    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        with torch.no_grad():
            self.weight.normal_(std=_INITIAL_SD, generator=generator).abs_()

    def forward(self, x: Tensor) -> Tensor:
        return (x * self.multiplier) @ self.weight.mT

    def weight_set(self) -> Box:
        return Box(lower=0.0)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}"


def initialize(model: nn.Module, generator: torch.Generator) -> None:
    """Draw the weights of all such layers in `model` again, without torch's global generator."""
    for layer in model.modules():
        if isinstance(layer, ScaledLinear | NonNegativeLinear):
            layer.reset_parameters(generator)
