"""The posterior predictive distribution: the mixture, over the draws, of each draw's likelihood."""

import functools
import inspect
import math
import reprlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent

from ..._checks import real_tensor
from ..._memory import require_memory
from ..._stacked import Stack, tensors_in
from ..._warnings import warn
from ...diagnostics import IGNORED_LABEL
from .._running import RunningMoments, in_dtype
from . import _quantiles
from ._batches import Batch
from ._predict import Predictor
from ._results import Room, check_batch_axis, device_of, require_room

Likelihood = Callable[[Any], Distribution]

_ENTRIES = 2**20  # that one evaluation over several draws may hold


class Predictive(Distribution):
    """p(y | x) = (1 / n) sum_i p(y | x, draw i), as `Trace.predictive` returns it.

    It is a `torch.distributions.Distribution` with the batch and event shapes of one draw's likelihood. It
    holds each draw's parameters of the likelihood, and no longer needs the model or the trace.

    Examples:
        >>> model = nn.Linear(1, 1)
        >>> sampler = PNSGLD(model.parameters(), lr=0.05, num_data=50)
        >>> trace, x = Trace(sampler, model, burn_in=50), torch.randn(50, 1)
        >>> likelihood = lambda output: torch.distributions.Normal(output, 0.5)
        >>> for _ in range(100):
        ...     sampler.zero_grad()
        ...     (-likelihood(model(x)).log_prob(2 * x).mean()).backward()
        ...     sampler.step()
        >>> low, high = trace.predictive(x, likelihood).quantile([0.025, 0.975])
        >>> low.shape, bool((high - low > 1.9).all())
        (torch.Size([50, 1]), True)
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, mixtures: Sequence["Mixture"]) -> None:
        self._mixtures = list(mixtures)  # one for each batch of inputs
        shape = mixtures[0].batch_shape
        if len(mixtures) > 1:
            shape = torch.Size([sum(mixture.batch_shape[0] for mixture in mixtures), *shape[1:]])
        super().__init__(shape, mixtures[0].event_shape, validate_args=False)

    def __repr__(self) -> str:
        first = self._mixtures[0]
        return f"Predictive({first.stack.members} x {first.name}, batch_shape={tuple(self.batch_shape)})"

    @functools.cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """The average of the draws' means, `[*batch_shape, *event_shape]`."""
        return self._joined([mixture.average("mean").to(mixture.like) for mixture in self._mixtures])

    @functools.cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        """The average of the draws' variances, plus the variance of their means. `stddev` is its root."""
        return self._joined([mixture.variance().to(mixture.like) for mixture in self._mixtures])

    @functools.cached_property
    def probs(self) -> Tensor:
        """The class probabilities of a `Categorical` or a `Bernoulli`, averaged over the draws."""
        return self._joined([mixture.average("probs").to(mixture.like) for mixture in self._mixtures])

    def log_prob(self, value: Any) -> Tensor:
        """Return the log density, `[..., *batch_shape, *event_shape] -> [..., *batch_shape]`."""
        pieces = [mixture.log_prob(piece) for mixture, piece in self._split(value)]
        return self._joined(pieces, len(self.batch_shape))

    def cdf(self, value: Any) -> Tensor:
        """Return P(Y <= value) for each entry alone. If the model is right, it is uniform over the data."""
        pieces = [mixture.precise().cdf(piece).to(mixture.like) for mixture, piece in self._split(value)]
        return self._joined(pieces, len(self._extended_shape()))

    def quantile(self, q: float | Sequence[float] | Tensor) -> Tensor:
        """Return each entry's least y with cdf(y) >= q, `[*q.shape, *batch_shape, *event_shape]`.

        It inverts the mixture's own cdf, so it has no sampling error beyond that of the draws.
        """
        levels = real_tensor("q", q, ndim=(0, 1))
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must be above 0 and below 1, as in 0.975, got {reprlib.repr(q)}.")
        ndim = len(self._extended_shape())
        levels = levels.reshape((*levels.shape, *[1] * ndim))
        return self._joined([mixture.quantile(levels) for mixture in self._mixtures], ndim)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Return `[*sample_shape, *batch_shape, *event_shape]`. All the inputs of a sample share one draw."""
        shape = torch.Size([sample_shape] if isinstance(sample_shape, int) else sample_shape)
        like = self._mixtures[0].like
        entries = self._extended_shape(shape).numel()
        copies = 1 + len(self._mixtures[0].stack.tensors)  # each sample has its draw's parameters beside it
        require_memory(copies * entries * like.itemsize, "The samples", "Take fewer at a time.", like.device)
        chosen = torch.randint(self._mixtures[0].stack.members, (max(shape.numel(), 1),), device="cpu")
        pieces = [mixture.sample(chosen) for mixture in self._mixtures]
        samples = self._joined(pieces, len(self._extended_shape()))
        return samples[: shape.numel()].reshape(self._extended_shape(shape))

    def _joined(self, pieces: list[Tensor], ndim: int | None = None) -> Tensor:
        """Join the batches, along the first axis or the first of the last `ndim`."""
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 0 if ndim is None else -ndim)

    def _split(self, value: Any) -> Iterator[tuple["Mixture", Tensor]]:
        like = self._mixtures[0].like
        shape = self._extended_shape()
        value = torch.as_tensor(value, device=like.device)
        whole = _broadcast(value.shape, shape)
        # A value that differs only in its axes of length 1 must not broadcast to an outer product.
        if whole is None or (whole.numel() > shape.numel() and _squeezed(value.shape) == _squeezed(shape)):
            raise ValueError(
                f"value has shape {tuple(value.shape)}, but the predictions have shape {tuple(shape)}. "
                "Reshape it to that, with any further axes in front."
            )
        value = value.expand(whole)
        if len(self._mixtures) == 1:
            return zip(self._mixtures, [value], strict=True)
        lengths = [mixture.batch_shape[0] for mixture in self._mixtures]
        return zip(self._mixtures, value.split_with_sizes(lengths, -len(shape)), strict=True)


def predictive(predictor: Predictor, inputs: Any) -> Predictive:
    mixtures = []
    lengths = []
    start = functools.partial(_Collected, Room(predictor, inputs))
    for batch, collected in predictor.run(predictor.reader.inputs(inputs), start):
        mixtures.append(Mixture(Stack.concatenate(collected.stacks)))
        lengths.append({len(tensor) for tensor in tensors_in(batch.inputs) if tensor.ndim})
    if len(mixtures) > 1:
        if not all(mixture.batch_shape for mixture in mixtures):
            raise _no_batch_axis()
        check_batch_axis([mixture.batch_shape + mixture.event_shape for mixture in mixtures], lengths)
    return Predictive(mixtures)


def log_predictive_density(predictor: Predictor, loader: Any) -> float:
    totals = predictor.run(predictor.reader.labelled(loader), LogDensity)
    densities = torch.cat([total.result() for _, total in totals])
    if not len(densities):
        raise ValueError(f"Every target is {IGNORED_LABEL}, which marks one to leave out.")
    impossible = int((densities == -math.inf).sum())
    if impossible:
        warn(f"In every draw, {impossible} of {len(densities)} targets are outside the likelihood's support.")
    return float(densities.double().mean())


def checked(likelihood: Likelihood | None) -> Likelihood:
    if isinstance(likelihood, Distribution) or not (likelihood is None or callable(likelihood)):
        raise TypeError(
            "likelihood must be a function from the model's output to a Distribution, such as "
            f"lambda output: Normal(output, 0.1), got a {type(likelihood).__name__}."
        )
    if likelihood is not None and _needs_target(likelihood):
        name = getattr(likelihood, "__name__", type(likelihood).__name__)
        raise TypeError(
            f"likelihood must map the model's output alone to a Distribution, but {name} takes a target too, "
            "as a loss does. For a squared error pass lambda output: Normal(output, noise_sd), and for a "
            "cross entropy lambda logits: Categorical(logits=logits)."
        )

    def call(output: Any) -> Distribution:
        result = output if likelihood is None else likelihood(output)
        if not isinstance(result, Distribution):
            raise TypeError(
                "likelihood must return a torch.distributions.Distribution, as lambda output: Normal(output, "
                f"0.1) does, got a {type(result).__name__}. Leave it out only if the model returns one."
            )
        return result

    return call


def _needs_target(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):  # it has no signature
        return False
    positional = (p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD)
    return sum(p.default is p.empty for p in positional) > 1


class _Collected:
    def __init__(self, room: Room, batch: Batch) -> None:
        self.stacks: list[Stack] = []
        self.members = room.members
        self.device = device_of(batch)
        room.taken += batch.rows  # of a generator, only the rows so far are known
        self.copies = 1 + max(room.rows, room.taken, 1) / max(batch.rows, 1)  # and one as it is joined

    def add(self, results: Stack, _: Tensor) -> None:
        if not self.stacks:
            require_room(self.members, self.copies * sum(t[0].nbytes for t in results.tensors), self.device)
        self.stacks.append(results.map(lambda tensor: tensor.to(self.device)))


class LogDensity:
    """Sums each example's density over the draws."""

    def __init__(self, batch: Batch) -> None:
        self.target = batch.target
        self.count = 0
        self.log_sum = torch.tensor(-math.inf, device="cpu")
        self.counted = torch.ones((), dtype=torch.bool, device="cpu")  # the examples that have a label

    def add(self, results: Stack, _: Tensor) -> None:
        self.take(Mixture(results))

    def result(self) -> Tensor:
        return (self.log_sum.cpu() - math.log(self.count))[self.counted]

    def take(self, mixture: "Mixture") -> tuple[Tensor, Tensor]:
        """Return the draws' log densities, `[members, examples]`, and the target in the likelihood's form."""
        shape = mixture.batch_shape + mixture.event_shape
        target = self.target.to(mixture.like.device)
        if _squeezed(target.shape) == _squeezed(shape):
            target = target.reshape(shape if mixture.batch_shape or target.shape[:1] != (1,) else (1, *shape))
        elif _broadcast(target.shape, shape) != target.shape:
            raise ValueError(
                f"The targets have shape {tuple(target.shape)}, but the likelihood is for shape "
                f"{tuple(shape)}. Make the two agree."
            )
        if target.ndim == len(mixture.event_shape):
            raise _no_batch_axis()
        target = target.to(mixture.like.dtype)
        log_probs = torch.cat(list(mixture.each(_log_prob, target)))
        joint = log_probs.flatten(2).sum(2) if log_probs.ndim > 2 else log_probs
        self.log_sum = torch.logaddexp(joint.logsumexp(0), self.log_sum.to(joint))
        self.count += len(joint)
        labelled = ~_is_ignored(mixture.stack.row(0), target)
        self.counted = labelled.unsqueeze(-1).flatten(1).any(1).cpu()
        return joint, target


class Mixture:
    """The draws' likelihoods for one batch. Several are evaluated at once if they stack into one."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack.map(lambda t: t.float() if t.is_floating_point() and t.itemsize < 4 else t)
        first = self.stack.row(0)
        self.name = type(first).__name__
        self.batch_shape = first.batch_shape
        self.event_shape = first.event_shape
        floats = [tensor for tensor in self.stack.tensors if tensor.is_floating_point()]
        if not floats:
            raise TypeError(f"The likelihood's {self.name} must hold its parameters as float tensors.")
        self.like = floats[0].new_empty(0)  # the results' dtype and device
        try:
            self._select(slice(1)).whole()
            self.is_stackable = True
        except TypeError:
            self.is_stackable = False

    def each(
        self, function: Callable[[Distribution, Any], Tensor], value: Tensor | None = None
    ) -> Iterator[Tensor]:
        """Yield `function(likelihood, value)` for a few draws at a time, with their axis first."""
        if not self.is_stackable:
            for index in range(self.stack.members):
                yield function(_unvalidated(self.stack.row(index)), value).unsqueeze(0)
            return
        axis = 0 if value is None else value.ndim - len(self.batch_shape + self.event_shape)
        entries = max(1, 0 if value is None else value.numel(), *(t[0].numel() for t in self.stack.tensors))
        step = max(_ENTRIES // entries, 1)
        for start in range(0, self.stack.members, step):
            several = _unvalidated(self._select(slice(start, start + step)).whole())
            yield function(several, None if value is None else value.unsqueeze(axis)).movedim(axis, 0)

    def precise(self) -> "Mixture":
        """Return the same in float64, which a far tail's probability needs."""
        like = in_dtype(self.like, torch.float64)
        moved = self.stack.map(lambda t: t.to(like.device))
        mixture = Mixture(moved.map(lambda t: t.double() if t.is_floating_point() else t))
        try:
            _quantiles.cdf(_quantiles.marginal(_unvalidated(mixture.stack.row(0))), like.new_zeros(()))
        except RuntimeError:  # some compare their parameters with float32 constants
            mixture = Mixture(moved)
            mixture.like = like
        return mixture

    def average(self, name: str) -> Tensor:
        sums = (in_dtype(values, torch.float64).sum(0) for values in self.each(lambda d, _: getattr(d, name)))
        return functools.reduce(torch.add, sums) / self.stack.members

    def variance(self) -> Tensor:
        means = RunningMoments()
        for values in self.each(lambda distribution, _: distribution.mean):
            means.add(values)
        return self.average("variance") + means.squares / means.count

    def log_prob(self, value: Tensor) -> Tensor:
        value = value.to(torch.promote_types(value.dtype, self.like.dtype))
        sums = (values.logsumexp(0) for values in self.each(_log_prob, value))
        return functools.reduce(torch.logaddexp, sums) - math.log(self.stack.members)

    def cdf(self, x: Tensor) -> Tensor:
        each = self.each(lambda d, x: _quantiles.cdf(_quantiles.marginal(d), x), x.to(self.like))
        return functools.reduce(torch.add, (values.sum(0) for values in each)) / self.stack.members

    def quantile(self, q: Tensor) -> Tensor:
        precise = self.precise()
        q = q.to(precise.like).expand(torch.broadcast_shapes(q.shape, self.batch_shape + self.event_shape))
        if _quantiles.support_of(_quantiles.marginal(self.stack.row(0))).is_discrete:
            q = q * (1 - 1e-9)  # rounding must not carry it past a step of the cdf
        return _quantiles.least_reaching(precise.cdf, q, self.like.dtype).to(self.like)

    def sample(self, chosen: Tensor) -> Tensor:
        if self.is_stackable:
            return self._select(chosen).whole().sample()
        return torch.stack([self.stack.row(index).sample() for index in chosen.tolist()])

    def _select(self, index: slice | Tensor) -> Stack:
        count = len(index) if isinstance(index, Tensor) else len(range(self.stack.members)[index])
        return self.stack.map(lambda tensor: tensor[index], count)


def _log_prob(distribution: Distribution, value: Tensor) -> Tensor:
    """One draw may rule out a value that others allow, and so must give -inf where torch would raise."""
    if isinstance(distribution, Independent):
        entries = _log_prob(distribution.base_dist, value).unsqueeze(-1)
        return entries.flatten(-1 - distribution.reinterpreted_batch_ndims).sum(-1)
    is_possible = _quantiles.support_of(distribution).check(value)
    if isinstance(distribution, Categorical):  # it uses the value as an index
        log_prob = distribution.log_prob(value.where(is_possible, 0)).masked_fill(value.isnan(), math.nan)
    else:
        log_prob = distribution.log_prob(value)
    is_missing = value.isnan().unsqueeze(-1).flatten(-1 - len(distribution.event_shape)).any(-1)
    log_prob = log_prob.where(is_possible | is_missing, -math.inf)
    return log_prob if distribution.event_shape else log_prob.masked_fill(_is_ignored(distribution, value), 0)


def _is_ignored(distribution: Distribution, value: Tensor) -> Tensor:
    return (value == IGNORED_LABEL) & _quantiles.support_of(distribution).is_discrete


def _unvalidated(distribution: Distribution) -> Distribution:
    distribution._validate_args = False
    for value in vars(distribution).values():
        if isinstance(value, Distribution):
            _unvalidated(value)
    return distribution


def _broadcast(first: torch.Size, second: torch.Size) -> torch.Size | None:
    try:
        return torch.broadcast_shapes(first, second)
    except RuntimeError:
        return None


def _squeezed(shape: torch.Size) -> list[int]:
    return [size for size in shape if size != 1]


def _no_batch_axis() -> ValueError:
    return ValueError(
        "The likelihood must have the examples on the first axis of its batch_shape, but that is empty. Keep "
        "the axis of examples out of Independent, and out of squeeze()."
    )
