"""Choosing the prior's width by the draws of a Gaussian, which take forward passes alone."""

import bisect
import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._stacked import Stack, flatten, tensors_in
from ..trace import Trace, answers
from ._restarts import Weights
from ._trained import Twin

# The prior's sds to choose from, over the weights' root mean square.
_WIDTHS = [4 / 2 ** (rung / 2) for rung in range(19)]
_PAIRS = 4  # of opposite draws, which score a width
_MARGIN = 0.005  # of the model's own log density, by which the draws' may be lower
_TRAINING_MARGIN = 0.02  # nats, where training data stand in for held-out ones


class WidthSearch:
    """Compares mixtures of draws with the twin's present weights, by their log densities on `batches`."""

    def __init__(self, twin: Twin, batches: list[answers.Batch], is_held_out: bool) -> None:
        self.twin = twin
        self.batches = batches
        self.weights = twin.weights()
        norms = torch.stack([weight.norm().cpu() for weight in self.weights.values()])
        entries = sum(weight.numel() for weight in self.weights.values())
        root_mean_square = norms.norm().item() / math.sqrt(entries)
        self.widths = [(root_mean_square or 1.0) * width for width in _WIDTHS]
        self.baseline = self._log_densities()  # of the model itself
        self.margin = (
            _MARGIN * max(abs(self.baseline.mean().item()), 0.1) if is_held_out else _TRAINING_MARGIN
        )

    def candidates(self, offsets: Callable[[float, int], Weights], draws: int) -> list[float]:
        """Return the widest width whose draws should be no worse than the model, and then its halves.

        `offsets(width, i)` is the Gaussian's draw number i.
        """

        def is_harmless(width: float) -> bool:
            pairs = [offsets(width, index) for index in range(_PAIRS)]
            try:
                each = torch.cat([self._recentred(batch, pairs) for batch in self.batches], -1)
            except ValueError:  # the likelihood refuses outputs that have overflowed
                return False
            # A mixture's log density falls short by a term in 1 / draws, which halves of the pairs reveal.
            whole = _mixture(each).mean()
            halves = torch.stack([_mixture(half).mean() for half in each.chunk(2)]).mean()
            expected = whole + (whole - halves) * max(1 - len(each) / draws, 0)
            return bool(expected - self.baseline.mean() >= -self.margin)

        rung = bisect.bisect(self.widths[:-1], False, key=is_harmless)
        return [*self.widths[rung:-1:2], self.widths[-1]]

    def loss(self, trace: Trace) -> float:
        """Return the nats by which a run's draws are worse than the model, or 0 unless that is clear."""
        each = []
        for draw in range(len(trace)):
            self.twin.move({name: x[0, 0] for name, x in trace[draw : draw + 1].draws().items()})
            self.twin.settle()
            each.append(self._log_densities())
        losses = self.baseline - _mixture(torch.stack(each))
        error = (losses.std() / math.sqrt(len(losses))).item() if len(losses) > 1 else 0.0
        loss = losses.mean().item()
        return 0.0 if loss <= self.margin + error else loss

    def _log_densities(self) -> Tensor:
        twin = self.twin
        return torch.cat([twin.log_densities(twin.output(batch), batch) for batch in self.batches])

    def _recentred(self, batch: answers.Batch, pairs: list[Weights]) -> Tensor:
        """Return `[draws, rows]`, with the outputs' mean put back on the model's own.

        A network's curvature shifts that mean. A run takes the shift out, so it does not count here.
        """
        twin = self.twin
        draws = [(pair, sign) for pair in pairs for sign in (1, -1)]
        outputs = []
        for draw in [(None, 1), *draws]:
            twin.move(self.weights, *draw)
            twin.settle()
            outputs.append(twin.output(batch))
        shifted = _with_mean(outputs[1:], outputs[0])
        each = []
        for draw, raw, output in zip(draws, outputs[1:], shifted, strict=True):
            twin.move(self.weights, *draw)  # the likelihood may read the weights
            try:
                each.append(twin.log_densities(output, batch))
            except ValueError:  # it is outside the likelihood's domain
                each.append(twin.log_densities(raw, batch))
        return torch.stack(each)


def _with_mean(outputs: list[Any], mean: Any) -> list[Any]:
    """Shift outputs to that mean, where they are tensors, alone or in containers."""
    with contextlib.suppress(TypeError, ValueError):
        stack = Stack.of([flatten(output) for output in outputs])
        if not stack.holds(Distribution) and len(tensors_in(mean)) == len(stack.tensors):
            means = iter(tensors_in(mean))
            stack = stack.map(lambda tensor: _shifted(tensor, next(means)))
            return [stack.row(index) for index in range(stack.members)]
    return outputs


def _shifted(stack: Tensor, mean: Tensor) -> Tensor:
    """Leave in a shift that exceeds the spread.

    The spread is of first order in the width, and the shift of second. Where the shift is the larger, all
    draws have lost the model in the same way, and no run brings it back.
    """
    if not stack.is_floating_point():
        return stack
    shift = (mean - stack.mean(0)).nan_to_num(0, 0, 0)
    variance = stack.float().var(0).nan_to_num(0, 0, 0)
    is_small = shift.float().square().sum() <= variance.sum()
    return stack + shift * is_small


def _mixture(log_densities: Tensor) -> Tensor:
    return log_densities.logsumexp(0) - math.log(len(log_densities))
