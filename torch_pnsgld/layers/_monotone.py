"""A network that rises with some inputs, and falls with others."""

import itertools
import reprlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._checks import integer
from ._arguments import check_input, hidden_widths
from ._linear import NonNegativeLinear, ScaledLinear


class MonotoneMLP(nn.Module):
    """A network whose every output rises or falls with chosen inputs, whatever the other inputs are.

    With u the monotone inputs, each times its sign, and v the free ones:

        h_1 = tanh(W_1 u + b_1(v));    h_k = tanh(W_k h_(k-1) + b_k(v));    y = W [h_last; u] + b(v)

    All W are non-negative, and the biases b(v) are the outputs of a free SiLU network of the same widths.
    tanh bends both ways, so the curves need not be convex (Daniels and Velikova, 2010). The shapes are
    `[..., len(monotonic)] -> [..., out_features]`.

    It expects inputs and targets of about unit scale. The weights are stored in units in which `lr=0.03` and
    `prior_sd=1` suit any width.

    Args:
        monotonic: for each input, 1 if the outputs rise with it, -1 if they fall, and 0 if it is free.
        hidden: the widths of the hidden layers.
        out_features: the number of outputs.

    Examples:
        >>> model = MonotoneMLP([1, 0, -1], (16, 16))
        >>> sampler = FisherPNSGLD(layer_groups(model), lr=0.03, num_data=100, total_steps=2000)
        >>> x = torch.randn(100, 3)
        >>> bool((model(x + torch.tensor([1.0, 0.0, -1.0])) >= model(x)).all())
        True
    """

    def __init__(self, monotonic: Sequence[int], hidden: Sequence[int] | int, out_features: int = 1) -> None:
        super().__init__()
        self.monotonic = _directions(monotonic)
        self.hidden = hidden_widths(hidden)
        self.in_features = len(self.monotonic)
        self.out_features = integer("out_features", out_features, at_least=1)
        self._columns = {sign: _runs(self.monotonic, sign) for sign in (1, -1, 0)}
        free = self.monotonic.count(0)
        bound = self.in_features - free

        self._bias_sizes = [*self.hidden, self.out_features] if bound else [self.out_features]
        free_widths = [free, *self.hidden] if free else [0]
        self.free = nn.ModuleList(ScaledLinear(*sizes) for sizes in itertools.pairwise(free_widths))
        self.biases = ScaledLinear(free_widths[-1], sum(self._bias_sizes))

        widths = [bound, *self.hidden] if bound else []
        self.trunk = nn.ModuleList(NonNegativeLinear(*sizes) for sizes in itertools.pairwise(widths))
        last_width = self.hidden[-1] if self.hidden else 0
        self.head = NonNegativeLinear(last_width + bound, self.out_features) if bound else None

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.in_features)
        return self._given(self._free_outputs(x), x)

    def _free_outputs(self, x: Tensor) -> Tensor:
        """Return all the biases b(v), side by side."""
        h = self._select(x, 0)
        for layer in self.free:
            h = functional.silu(layer(h))
        return self.biases(h)

    def _given(self, free_outputs: Tensor, x: Tensor) -> Tensor:
        if self.head is None:
            return free_outputs
        biases = free_outputs.split(self._bias_sizes, -1)
        rising = torch.cat([self._select(x, 1), -self._select(x, -1)], -1)
        h = rising
        for index, layer in enumerate(self.trunk):
            h = torch.tanh(layer(h) + biases[index])
        features = torch.cat([h, rising], -1) if self.hidden else rising
        return self.head(features) + biases[-1]

    def _select(self, x: Tensor, sign: int) -> Tensor:
        """Slices need no tensor of indices, which would have to follow the model's device."""
        pieces = [x[..., start:stop] for start, stop in self._columns[sign]]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def extra_repr(self) -> str:
        return f"monotonic={reprlib.repr(list(self.monotonic))}"


def _runs(monotonic: Sequence[int], sign: int) -> list[tuple[int, int]]:
    """Return where each run of inputs with this sign starts and stops, or one empty run."""
    runs = []
    start = 0
    for each, run in itertools.groupby(monotonic):
        stop = start + len(list(run))
        if each == sign:
            runs.append((start, stop))
        start = stop
    return runs or [(0, 0)]


def _directions(monotonic: Any) -> tuple[int, ...]:
    values = monotonic.tolist() if hasattr(monotonic, "tolist") else monotonic
    remedy = "Give 1 (rising), -1 (falling) or 0 (free) for each input, such as [1, 0, -1]."
    if isinstance(values, str) or not isinstance(values, Sequence):
        raise TypeError(f"monotonic must be a sequence, got {reprlib.repr(monotonic)}. {remedy}")
    if not values or any(value not in (1, 0, -1) for value in values):
        raise ValueError(f"monotonic is {reprlib.repr(values)}. {remedy}")
    return tuple(int(value) for value in values)
