"""Error bars for a model that is already trained."""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn
from tqdm.auto import tqdm

from .._checks import integer
from .._stacked import cloned
from .._warnings import SamplerWarning, warn
from ..ensemble import Ensemble
from ..optimizer import DeclaringLayer
from ..step import DivergenceError
from ..trace import Trace, answers, unwrap_model
from ._laplace import Gradients, Laplace, balanced_noise
from ._loader import Shuffled, thinned
from ._restarts import RestartedRun, Weights, plan
from ._trained import Twin
from ._width import WidthSearch

_FEWEST_GRADIENTS = 16  # for the Gaussian's bases, and as many for its curvatures
_SCORING_SHARE = 1 / 40  # of the rows that a run reads: so many score a width of the prior
_FEWEST_SCORING_ROWS = 100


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

    It fits a Gaussian from the Fisher information, and spends a quarter of the steps on moving its centre.
    Each draw then starts from that Gaussian, and takes its share of the other steps under `FisherPNSGLD`. All
    this runs on a copy in eval mode, so the model is left as it was. Only trainable tensors are sampled.
    `trace.report.prior_sd` is the width that was used.

    Args:
        model: a trained model.
        loader: its training data, in any order, as a `DataLoader` or a list of batches `(x, y)` or dicts with
            `"labels"`.
        likelihood: a function from the model's output to a `Distribution`; None if the model returns one.
        validation: held-out data, in the form of `loader`. The prior is then the widest whose draws predict
            them no worse than the model does. With neither this nor `prior_sd`, it is the widest that costs
            0.02 nats on training data. The Gaussian's own draws find that width, so one run usually serves.
        prior_sd: as in `FisherPNSGLD`. A sequence follows the trainable parameters.
        steps: of the sampler. The Gaussian takes half as many gradients again, and at least 32.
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
    if any(isinstance(module, Ensemble) for module in model.modules()):
        raise TypeError("model must be one model, and not an Ensemble. Pass ensemble.member(i).")
    _refuse_declared_sets(model)
    integer("steps", steps, at_least=2)
    seed = None if seed is None else integer("seed", seed, at_least=0)
    likelihood = answers.checked(likelihood)
    model = unwrap_model(model) or model
    reader = answers.BatchReader(model)
    with _seeded(model, seed), torch.inference_mode(False), torch.enable_grad():
        data = Shuffled(loader, reader)
        held_out = None if validation is None else list(map(cloned, reader.labelled(validation)))
        if held_out == []:
            raise ValueError(
                "validation has no batches to choose the prior with. Pass data that are not empty."
            )
        twin = Twin(model, likelihood)
        count = max(steps // 4, _FEWEST_GRADIENTS)
        bar = tqdm(None, "sample_around", steps + 2 * count, leave=False, disable=not progress)
        with bar, twin.without_autocast():
            make_run = functools.partial(RestartedRun, twin, data, steps=steps, seed=seed, advance=bar.update)
            run = None if prior_sd is None else make_run(prior_sd)  # now, since it checks prior_sd
            gaussian = _fit_gaussian(twin, data, prior_sd, count, bar.update)
            draws, _ = plan(steps)
            noise = balanced_noise(draws, gaussian.size)

            def offsets(width: float, index: int) -> Weights:
                return gaussian.offsets(noise[index % draws], width)

            if run is None:
                search = WidthSearch(twin, _scoring_batches(data, held_out, steps), held_out is not None)
                trace, prior_sd = _under_widest_prior(search, make_run, offsets, draws)
            else:
                trace = run.sample(functools.partial(offsets, 1.0))
    trace = Trace._reading(trace._source, model)
    trace.report = AroundReport(prior_sd)
    return trace


def _refuse_declared_sets(model: nn.Module) -> None:
    """The Gaussian that the draws start from knows of no wall."""
    for name, layer in model.named_modules():
        has_set = isinstance(layer, DeclaringLayer) and layer.weight_set() is not None
        if has_set and layer.get_parameter("weight").requires_grad:
            raise ValueError(
                f"Layer {name} must keep its weight in a set, which sample_around cannot do. Freeze it, or "
                "run FisherPNSGLD on layer_groups(model)."
            )


@contextlib.contextmanager
def _seeded(model: nn.Module, seed: int | None) -> Iterator[None]:
    """Seed the generators that draw batches, labels and noise, and put them back afterwards."""
    gpus = sorted({param.get_device() for param in model.parameters() if param.is_cuda})
    with torch.random.fork_rng(gpus, enabled=seed is not None, device_type="cuda"):
        if seed is not None:
            for generator in (torch.default_generator, *(torch.cuda.default_generators[i] for i in gpus)):
                generator.manual_seed(seed % 2**63)
        yield


def _fit_gaussian(
    twin: Twin, data: Shuffled, prior_sd: Any, count: int, advance: Callable[[], object]
) -> Laplace:
    def gradients(batches: Iterable[answers.Batch]) -> Iterator[tuple[Gradients, int]]:
        for batch in batches:
            yield twin.fisher_gradient(batch), batch.rows
            advance()

    sds = _by_name(1.0 if prior_sd is None else prior_sd, list(twin.params))
    for name, free_rows in twin.free_rows().items():
        sds[name] = torch.as_tensor(sds[name]).to(free_rows) * free_rows
    gaussian = Laplace(twin.params, sds)
    batches = data.batches(2 * count)
    gaussian.find_bases(gradient for gradient, _ in gradients(itertools.islice(batches, count)))
    gaussian.find_curvatures(gradients(batches), data.rows)
    if not gaussian.is_finite():
        raise ValueError("The gradient at the model's weights is not finite. Check loader and likelihood.")
    return gaussian


def _by_name(prior_sd: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(prior_sd, Mapping | Sequence):
        return dict.fromkeys(names, prior_sd)
    if isinstance(prior_sd, Mapping) or isinstance(prior_sd[0], tuple):
        return dict(prior_sd)
    return dict(zip(names, prior_sd, strict=True))


def _scoring_batches(data: Shuffled, held_out: list[answers.Batch] | None, steps: int) -> list[answers.Batch]:
    """Return so few batches that choosing the prior costs a fraction of the run."""
    rows = max(_SCORING_SHARE * steps * data.batch_size, _FEWEST_SCORING_ROWS)
    if held_out:
        return thinned(held_out, rows)
    count = math.ceil(min(rows, data.rows) / data.batch_size)
    return thinned(list(data.batches(count)), rows)


def _under_widest_prior(
    search: WidthSearch,
    make_run: Callable[[float], RestartedRun],
    offsets: Callable[[float, int], Weights],
    draws: int,
) -> tuple[Trace, float]:
    """Run under the width that the Gaussian suggests, and under half of it for as long as the draws lose."""
    widths = search.candidates(offsets, draws)
    for width in widths:
        search.twin.move(search.weights)
        has_narrower = width > widths[-1]
        forgiven = [DivergenceError] if has_narrower else []
        with warnings.catch_warnings(), contextlib.suppress(*forgiven):
            warnings.simplefilter("ignore", SamplerWarning)  # of widths that may not be taken
            trace = make_run(width).sample(functools.partial(offsets, width))
            loss = search.loss(trace)
            if loss == 0:
                return trace, width
    warn(
        f"Even at prior_sd={width:.2g}, the draws lose {loss:.2g} nats. Check that loader holds the model's "
        "training data, and that likelihood is its training loss."
    )
    return trace, width
