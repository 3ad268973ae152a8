"""Error bars for a model that is already trained."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._checks import integer
from .._stacked import map_tensors, twinning
from .._warnings import SamplerWarning, warn
from ..diagnostics import IGNORED_LABEL
from ..optimizer import FisherPNSGLD
from ..step import DivergenceError
from ..trace import Trace, answers, unwrap_model

# The prior's sds that are tried in turn, over the weights' root mean square.
_WIDTHS = [4 / 2**rung for rung in range(10)]
_MARGIN = 0.005  # of the model's own log density, by which the draws' may be lower
_TRAINING_MARGIN, _TRAINING_BATCHES = 0.02, 16  # nats, and the batches that stand in for held-out ones


class AroundReport(NamedTuple):
    """The prior that `sample_around` took."""

    prior_sd: Any


def sample_around(
    model: nn.Module,
    loader: Any,
    likelihood: answers.Likelihood | None,
    *,
    validation: Any = None,
    prior_sd: Any = None,
    steps: int = 600,
    seed: int | None = None,
    progress: bool = True,
) -> Trace:
    """Return about 20 draws from the posterior under the prior N(the model's weights, prior_sd^2).

    It runs `FisherPNSGLD` with no fit, on a copy in eval mode, so the model is left as it was. Only trainable
    tensors are sampled. `trace.report.prior_sd` is the width that was used.

    Args:
        model: a trained model.
        loader: its training data, as a `DataLoader` or a list of batches `(x, y)` or dicts with `"labels"`.
        likelihood: a function from the model's output to a `Distribution`; None if the model returns one.
        validation: held-out data, in the form of `loader`. The prior's sd is then halved, run after run,
            until the held-out log density is no worse than the model's own. With neither this nor
            `prior_sd`, it is halved until the draws cost 0.02 nats on training data, which is cautious.
        prior_sd: as in `FisherPNSGLD`. With it there is one run, and no search.
        steps: the length of a run.
        seed: for the noise and the order of the batches.

    Examples:
        >>> model, x = nn.Linear(2, 1), torch.randn(200, 2)
        >>> batches = list(zip(x.split(50), (model(x).detach() + torch.randn(200, 1)).split(50)))
        >>> normal = lambda output: torch.distributions.Normal(output, 1.0)
        >>> trace = sample_around(model, batches, normal, prior_sd=1.0, steps=200, progress=False)
        >>> mean, std = trace.predict(x)
    """
    if not isinstance(model, nn.Module) or not any(p.requires_grad for p in model.parameters()):
        raise ValueError("model must be an nn.Module with a parameter that requires a gradient.")
    if validation is not None and prior_sd is not None:
        raise ValueError(f"validation serves to choose prior_sd, but prior_sd={prior_sd!r}. Pass only one.")
    for name, data in (("loader", loader), ("validation", validation)):
        if isinstance(data, Iterator):
            raise TypeError(f"{name} is read many times, but is an iterator. Pass a DataLoader or a list.")
    integer("steps", steps, at_least=2)
    likelihood = answers.checked(likelihood)
    problem = _Problem(unwrap_model(model) or model, loader, likelihood, steps, seed, progress)
    if prior_sd is not None:
        return problem.run(prior_sd)

    is_held_out = validation is not None
    data, count = (validation, None) if is_held_out else (loader, _TRAINING_BATCHES)
    batches = list(itertools.islice(problem.labelled(data), count))
    own = problem.log_densities(twinning(problem.model)(problem.model), batches)
    margin = _MARGIN * max(own.mean().abs().item(), 0.1) if is_held_out else _TRAINING_MARGIN
    weights = [p.detach().float() for p in model.parameters() if p.requires_grad]
    size = math.sqrt(sum(w.square().sum().item() for w in weights) / sum(w.numel() for w in weights)) or 1.0
    for width in _WIDTHS:
        with warnings.catch_warnings(), contextlib.suppress(*[DivergenceError] * (width > _WIDTHS[-1])):
            warnings.simplefilter("ignore", SamplerWarning)  # of widths that may not be taken
            trace = problem.run(size * width)
            each = trace.map(lambda draw: problem.log_densities(draw, batches))
            gain = (each.logsumexp(0) - math.log(len(trace)) - own).mean()
            if gain >= -margin:
                return trace
    warn(
        f"Even at prior_sd={trace.report.prior_sd:.2g}, the draws lose {-gain:.2g} nats. Check that loader "
        "holds the model's training data, and that likelihood is its training loss."
    )
    return trace


class _Problem(NamedTuple):
    model: nn.Module
    loader: Any
    likelihood: answers.Likelihood
    steps: int
    seed: int | None
    progress: bool

    def labelled(self, loader: Any) -> Iterable[answers.Batch]:
        return answers.BatchReader(self.model).labelled(loader)

    def run(self, prior_sd: Any) -> Trace:
        trained = [p for p in self.model.parameters() if p.requires_grad]
        twin_of = twinning(self.model, {id(p): nn.Parameter(p.detach().clone()) for p in trained})
        twin, likelihood = twin_of(self.model), twin_of(self.likelihood)
        with torch.random.fork_rng([], enabled=self.seed is not None), torch.enable_grad():
            if self.seed is not None:
                torch.default_generator.manual_seed(self.seed)
            options = {"prior_sd": prior_sd, "prior_mean": "initial", "fit_fraction": 0, "seed": self.seed}
            named, rows = twin.named_parameters(), self.count_rows()
            sampler = FisherPNSGLD(named, num_data=rows, total_steps=self.steps, **options)
            trace = Trace(sampler, twin)
            epochs = itertools.chain.from_iterable(self.labelled(self.loader) for _ in range(self.steps))
            batches = itertools.islice(epochs, self.steps)
            for batch in tqdm(batches, "sample_around", self.steps, leave=False, disable=not self.progress):
                loss = -_log_probs(twin, likelihood, batch).sum() / batch.rows
                sampler.zero_grad()
                loss.backward(inputs=[p for p in twin.parameters() if p.requires_grad])
                sampler.step()
        trace.close()
        trace = Trace._reading(trace._source, self.model)
        trace.report = AroundReport(prior_sd)
        return trace

    def count_rows(self) -> int:
        is_sized = isinstance(self.loader, torch.utils.data.DataLoader)
        rows = is_sized and answers.BatchReader(self.model).count_rows(self.loader)
        if not (rows := rows or sum(batch.rows for batch in self.labelled(self.loader))):
            raise ValueError("loader has no batches. Pass the model's training data.")
        return rows

    @torch.no_grad()
    def log_densities(self, module: nn.Module, batches: list[answers.Batch]) -> Tensor:
        if not batches:
            raise ValueError("There are no batches to choose the prior with. Pass data that are not empty.")
        tensors = {id(a): b for a, b in zip(self.model.parameters(), module.parameters(), strict=True)}
        likelihood = twinning(self.model, tensors)(self.likelihood)  # it may read the model's parameters
        return torch.cat([_log_probs(module, likelihood, batch).cpu().double() for batch in batches])


def _log_probs(model: nn.Module, likelihood: answers.Likelihood, batch: answers.Batch) -> Tensor:
    """Return the log density of each row. Labels of -100 count for nothing."""
    device = next(model.parameters()).device
    law = likelihood(batch.call(model, map_tensors(lambda x: x.to(device), batch.inputs)))
    shape, target = law.batch_shape + law.event_shape, batch.target.to(device)
    if target.numel() != shape.numel():
        raise ValueError(f"The targets have shape {tuple(target.shape)}. Give them shape {tuple(shape)}.")
    target = target.reshape(shape)
    if target.is_floating_point() or law.event_shape:
        return law.log_prob(target).reshape(batch.rows, -1).sum(1)
    is_labelled = target != IGNORED_LABEL
    return (law.log_prob((target * is_labelled).float()) * is_labelled).reshape(batch.rows, -1).sum(1)
