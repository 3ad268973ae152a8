"""The run of `FisherPNSGLD` that an estimator makes, and how long it is."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._warnings import warn
from ..ensemble import Ensemble
from ..groups import layer_groups
from ..layers import initialize
from ..optimizer import FisherPNSGLD
from ..trace import Trace
from ._batches import Batch, Data

# Each row's negative log likelihood, `[chains, batch]`, from the network, its outputs and the targets.
Loss = Callable[[nn.Module, Tensor, Tensor, torch.Generator], Tensor]

FEWEST_STEPS = 8
_LR = 0.033
_CHAINS = 4

# The run for this many rows.
_REFERENCE_ROWS = 800
_WIDTH = 24
_STEPS = 1400
_BATCH_SIZE = 512
_PRIOR_SD = 1.4
_MOST_GROWTH = 5.0
_SHORTEST_RUN = 600

_SAFE_EPOCHS = 20  # too few to memorize the rows, so a validation loss that rises sooner is noise
_LONGEST_FIT = 0.5  # of the steps
_VALIDATION_INTERVAL = 10
_VALIDATION_BATCHES = 2
_LAST_FIT_PLAN = 200  # `start_sampling` takes a tenth of these steps to lower lr
_DRAWS = 16  # of each chain
_BURN_IN = 0.3  # of the steps after the fit

_CHECKED_ROWS = 256
_FEWEST_EFFECTIVE = 2.2  # draws of each chain
_MOST_SPREADING = 2.0  # the draws' variance over that of their first half. A random walk's is 2


class Plan(NamedTuple):
    """The size of a run."""

    hidden: tuple[int, ...]
    steps: int
    batch_size: int
    chains: int
    prior_sd: float

    @classmethod
    def for_data(cls, num_data: float, information: float) -> "Plan":
        """A sampling step covers about batch_size / num_data of the way across the posterior. So the batch
        and the steps both grow with the data, as far as a run of a few minutes allows. Few rows get a
        narrower prior, since they cannot rule out the wild functions that a wide one holds. `information`
        is what a row tells, as a share of what a regression's row does.
        """
        growth = min((num_data / _REFERENCE_ROWS) ** (1 / 3), _MOST_GROWTH)
        widening = math.sqrt(max(growth, 1))
        width = round(_WIDTH * widening)
        steps = max(round(_STEPS * growth), _SHORTEST_RUN)
        batch_size = min(round(_BATCH_SIZE * widening), math.ceil(num_data))
        prior_sd = _PRIOR_SD * min(math.sqrt(information * num_data / _REFERENCE_ROWS), 1)
        return cls((width, width), steps, batch_size, _CHAINS, prior_sd)


def new_ensemble(make_network: Callable[[], nn.Module], chains: int, generator: torch.Generator) -> Ensemble:
    """Start the chains from `generator`. On the meta device, a constructor draws from no other."""

    def make_member() -> nn.Module:
        with torch.device("meta"):
            network = make_network()
        network = network.to_empty(device="cpu").float()
        for param in network.parameters():
            nn.init.zeros_(param)
        initialize(network, generator)
        return nn.Sequential(OrderedDict(network=network))

    return Ensemble(make_member, chains)


class Run:
    """A fit that stops early, and then sampling on all rows.

    A network that has memorized its rows, and shrunk its noise to match, takes thousands of sampling steps to
    forget them. One that is not yet fitted gets to the posterior in a few hundred.
    """

    def __init__(
        self, ensemble: Ensemble, loss: Loss, data: Data, plan: Plan, generator: torch.Generator
    ) -> None:
        self.ensemble = ensemble
        self.network = ensemble.get_submodule("network")  # its layers run all chains at once, with no vmap
        self.loss = loss
        self.data = data
        self.plan = plan
        self.generator = generator
        self.sampler = FisherPNSGLD(
            layer_groups(ensemble),
            _LR,
            num_data=float(data.weights.sum()),
            total_steps=plan.steps,
            fit_fraction=_LONGEST_FIT,
            prior_sd=plan.prior_sd,
            chains=plan.chains,
            seed=int(torch.randint(2**62, (), generator=generator, device="cpu")),
            compile=False,
        )

    def fit(self, advance: Callable[[], Any]) -> None:
        """End the fit when its best validation loss lies half of its steps back."""
        sampler = self.sampler
        fitted, held_out = self.data.split(self.plan.chains, self.generator)
        batches = self._batches(fitted, self.plan.batch_size)
        validation = next(self._batches(held_out, _VALIDATION_BATCHES * self.plan.batch_size))
        safe_steps = _SAFE_EPOCHS * sampler.num_data / self.plan.batch_size
        best_loss = math.inf
        best_step = 0
        has_stopped = False
        while sampler.is_fitting:
            self._step(next(batches))
            advance()
            step = sampler.step_count
            if has_stopped or step % _VALIDATION_INTERVAL:
                continue
            with torch.no_grad():
                loss = float(self._losses(validation).mean())
            if loss < best_loss:
                best_loss = loss
                best_step = step
            elif step >= 2 * max(best_step, safe_steps):
                sampler.start_sampling(min(_LAST_FIT_PLAN, self.plan.steps - step))
                has_stopped = True

    def sample(self, advance: Callable[[], Any]) -> Trace:
        steps = self.plan.steps - self.sampler.step_count
        self.sampler.start_sampling(steps)
        thin = max(1, int((1 - _BURN_IN) * steps / _DRAWS))
        burn_in = max(steps - _DRAWS * thin, 0)
        trace = Trace(self.sampler, self.ensemble, burn_in=burn_in, thin=thin)
        batches = self._batches(self.data.weights.expand(self.plan.chains, -1), self.plan.batch_size)
        for _ in range(steps):
            self._step(next(batches))
            advance()
        self.sampler.zero_grad()
        trace.close()
        return trace

    def _batches(self, weights: Tensor, size: int) -> Iterator[Batch]:
        return self.data.batches(weights, size, self.generator)

    def _losses(self, batch: Batch) -> Tensor:
        """Return each chain's mean negative log likelihood."""
        return self.loss(self.network, self.network(batch.inputs), batch.target, self.generator).mean(1)

    def _step(self, batch: Batch) -> None:
        self.sampler.zero_grad()
        self._losses(batch).sum().backward()
        self.sampler.step()


def warn_unless_mixed(trace: Trace, inputs: Tensor, plan: Plan) -> None:
    """Chains that stand apart count as one draw each, so each must add more than that."""
    verdict = trace.check(inputs[:: math.ceil(len(inputs) / _CHECKED_ROWS)])
    is_correlated = verdict.effective_draws < _FEWEST_EFFECTIVE * max(plan.chains, 2)
    if is_correlated or verdict.growth > _MOST_SPREADING:
        warn(
            f"Not mixed: the fit's {verdict.draws} draws have an effective sample size of "
            f"{verdict.effective_draws:.0f}{'' if is_correlated else ', and are still spreading'}, so its "
            f"predictions and intervals may be off. Pass steps={3 * plan.steps} or more."
        )
