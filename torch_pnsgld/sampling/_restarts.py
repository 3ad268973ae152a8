"""A run of `FisherPNSGLD` that starts each draw afresh, from a Gaussian around the posterior's centre.

A step is as short as a batch is small beside the data, so one chain would stay near where it began.
"""

import itertools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..optimizer import FisherPNSGLD
from ..step import exploration
from ..trace import Trace
from ._loader import Shuffled
from ._trained import Twin

Weights = dict[str, Tensor]

_MOST_DRAWS = 20
# The descent's steps grow with its temperature. At this one, minibatch noise alone would nearly give the
# chain a temperature of 1.
_HIGHEST_DESCENT_TEMPERATURE = 4.0


def plan(steps: int) -> tuple[int, int]:
    """Return the number of draws, and the steps of each. At least a quarter of the steps come first."""
    sampling = steps * 3 // 4
    draws = min(_MOST_DRAWS, sampling)
    return draws, sampling // draws


class RestartedRun:
    """It starts at the twin's present weights, on which it centres the prior.

    `offsets(i)` is the Gaussian's draw number i, and `advance` is called at each step.
    """

    def __init__(
        self,
        twin: Twin,
        data: Shuffled,
        prior_sd: Any,
        steps: int,
        seed: int | None,
        advance: Callable[[], Any],
    ) -> None:
        self.twin = twin
        self.data = data
        self.advance = advance
        self.sampler = FisherPNSGLD(
            list(twin.params.items()),
            num_data=data.rows,
            total_steps=steps,
            fit_fraction=0,
            prior_sd=prior_sd,
            prior_mean="initial",
            seed=seed,
        )
        self.draws, self.length = plan(steps)
        self.descent = steps - self.draws * self.length
        self._batches = itertools.chain.from_iterable(map(data.batches, itertools.repeat(steps)))

    def _descend(self, offsets: Callable[[int], Weights]) -> Weights:
        """Return the mean that suits the Gaussian best (Opper and Archambeau, 2009).

        The steps add no noise, and take their gradients at opposite pairs of the Gaussian's draws.
        """
        twin = self.twin
        (options,) = self.sampler.param_groups
        epochs = self.descent * self.data.batch_size / self.data.rows
        temperature = min(max(epochs, 1.0), _HIGHEST_DESCENT_TEMPERATURE)
        options.update({exploration.EXPLORING: True, "temperature": temperature})
        position = twin.weights()
        centre = twin.weights()
        for index in range(self.descent):
            if index % 2 == 0:
                pair = offsets(index // 2 % self.draws)
            twin.move(position, pair, sign=(-1) ** index)
            twin.settle()
            self._backward()
            twin.move(position)
            self.sampler.step()
            position = twin.weights()
            averaged = max(index + 1 - self.descent // 2, 1)  # the second half, which evens out the batches
            for name, mean in centre.items():
                mean.lerp_(position[name], 1 / averaged)
        options.update({exploration.EXPLORING: False, "temperature": 1.0})
        return centre

    def sample(self, offsets: Callable[[int], Weights]) -> Trace:
        centre = self._descend(offsets)
        trace = Trace(self.sampler, self.twin.model, thin=self.length)
        for draw in range(self.draws):
            self.twin.move(centre, offsets(draw))
            self.twin.settle()
            for _ in range(self.length):
                self._backward()
                self.sampler.step()
        trace.close()
        return trace

    def _backward(self) -> None:
        self.sampler.zero_grad()
        self.twin.backward(next(self._batches), self.data.batch_size)
        self.advance()
