"""Running a model on every draw, a few draws at a time, without touching its own weights."""

import contextlib
import reprlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import tree_leaves, tree_map_only

from .._stacked import Runner, cloned, row
from ..ensemble import Ensemble
from ..step._group import is_plain
from ._feasible import Method, all_inside, moved
from ._layout import sketch
from ._store import Source

Transform = Callable[[Any], Tensor]

_HELD_INPUTS = 2**22  # entries of the batches that share one pass over the draws
_ACTIVATIONS = 2**22  # entries that one vectorized call may hold, roughly


class Predictor:
    """The outputs of `model` under each draw of `source` that `kept`, `[chain, draw]`, selects."""

    def __init__(
        self,
        source: Source,
        model: nn.Module,
        transform: Transform | None,
        method: Method | None,
        kept: Tensor | None,
    ) -> None:
        assert source.layout is not None
        self.source, self.layout, self.transform, self.method = source, source.layout, transform, method
        self.kept = (
            torch.ones(self.layout.chains, len(source.keys), dtype=torch.bool) if kept is None else kept
        )
        self.model = model
        self.is_ensemble = isinstance(model, Ensemble)
        self.runner = Runner(model._runner.model if isinstance(model, Ensemble) else model)
        self.params = dict(model.named_parameters())
        self.own = self.params | {n: b for n, b in model.named_buffers() if b.layout is torch.strided}
        self.own_chains = self._count_own_chains()
        self.device = next(iter(self.params.values())).device
        self._check_unsampled()

    def moments(self, inputs: Any) -> tuple[Tensor, Tensor]:
        means, stds = zip(*self._for_each_batch(inputs, _Moments), strict=True)
        return (means[0], stds[0]) if len(means) == 1 else (torch.cat(means), torch.cat(stds))

    def everything(self, inputs: Any) -> Tensor:
        """Return `[n, batch, ...]`, chain after chain like `Trace.feasible`."""
        parts = [outputs for (outputs,) in self._for_each_batch(inputs, _Collected)]
        order = self.kept.T.nonzero()[:, 1].argsort(stable=True)
        return (parts[0] if len(parts) == 1 else torch.cat(parts, dim=1))[order]

    def _for_each_batch(self, inputs: Any, kind: "type[_Moments | _Collected]") -> list[list[Tensor]]:
        # Batches are the outer loop, so a loader is read once and may shuffle or be a generator.
        results = []
        with torch.no_grad(), _evaluating(self.model):
            for held in _in_passes(_batches(inputs)):
                batches = [tree_map_only(Tensor, lambda t: t.to(self.device), batch) for batch in held]
                totals = [kind() for _ in held]
                for drawn, kept in self._draws():
                    for batch, total in zip(batches, totals, strict=True):
                        for outputs in self._outputs(drawn, kept, batch):
                            total.add(outputs)
                for batch, total in zip(held, totals, strict=True):
                    results.append([result.to(_tensors(batch)[0].device) for result in total.results()])
        if not results:
            raise ValueError("inputs holds no batch. Pass a tensor, or a DataLoader that is not empty.")
        is_undefined = self.method is None and any(batch[0].isnan().any() for batch in results)
        if is_undefined and not all_inside(self.source).all():
            warnings.warn(
                "The prediction holds NaN. Some draws are outside the constraint, where the model may be "
                "undefined, even with keep_feasible=True. Pass feasible='drop', 'reflect' or 'project'.",
                stacklevel=4,
            )
        return results

    def _draws(self) -> Iterator[tuple[dict[str, Tensor], Tensor]]:
        """Yield a few draws of the model's tensors, on its device, and which of them count."""
        done = 0
        for chunk in self.source.chunks(buffers=True):
            drawn = {**self.layout.split(moved(self.layout, chunk.iterates, self.method)), **chunk.buffers}
            kept = self.kept[:, done : done + chunk.iterates[0].shape[1]]
            done += kept.shape[1]
            yield {name: value.to(self.own[name]) for name, value in drawn.items() if name in self.own}, kept

    def _outputs(self, drawn: dict[str, Tensor], kept: Tensor, batch: Any) -> Iterator[Tensor]:
        """Yield `[members, batch, ...]`, draw after draw."""
        run = self._run_whole if self.own_chains and not self.is_ensemble else self._run_members
        for outputs, members in run(drawn, kept, batch):
            if self.transform is not None:
                outputs = torch.stack([_tensor(self.transform(row(outputs, i))) for i in range(members)])
            yield _tensor(outputs)

    def _run_members(self, drawn: dict[str, Tensor], kept: Tensor, batch: Any) -> Iterator[tuple[Any, int]]:
        width = max(max(shape, default=1) for shape in self.layout.shapes.values())
        entries = sum(leaf.numel() for leaf in _tensors(batch))
        cost = entries * width + sum(t.numel() for t in self.own.values())
        members = kept.T.nonzero()
        for part in members.split(max(_ACTIVATIONS // cost, 1)) if len(members) else ():
            draw, chain = part.unbind(1)
            stacks = {name: self._rows(own, drawn.get(name), chain, draw) for name, own in self.own.items()}
            yield self.runner(_call, batch, stacks), len(part)

    def _rows(self, own: Tensor, drawn: Tensor | None, chain: Tensor, draw: Tensor) -> Tensor:
        """Return one tensor of the given members. What was not sampled comes from the model."""
        if drawn is not None:
            return drawn[chain, draw]
        return (
            own[chain % self.own_chains] if self.is_ensemble else own.expand(len(chain), *own.shape).clone()
        )

    def _run_whole(self, drawn: dict[str, Tensor], kept: Tensor, batch: Any) -> Iterator[tuple[Any, int]]:
        """Run a model that has its own axis of chains, in its parameters and in its output."""
        for draw in range(kept.shape[1]):
            for first in range(0, len(kept), self.own_chains):
                chains = slice(first, first + self.own_chains)
                if not (chosen := kept[chains, draw]).any():
                    continue
                state = {n: t[chains if n in self.params else first, draw].clone() for n, t in drawn.items()}
                outputs = _call(lambda *a, s=state, **k: functional_call(self.model, s, a, k), batch)
                if not isinstance(outputs, Tensor) or outputs.shape[:1] != (self.own_chains,):
                    raise ValueError(
                        f"The model's parameters have an axis of {self.own_chains} chains, so it must return "
                        f"a tensor [{self.own_chains}, batch, ...]. Ensemble does that for a plain model."
                    )
                yield outputs[chosen.to(outputs.device)], int(chosen.sum())

    def _check_unsampled(self) -> None:
        """Parameters without draws come from the model, so they must be those that the sampler saw."""
        sampled, known = self.layout.shapes, self.layout.unsampled
        unsampled = {name: param for name, param in self.params.items() if name not in sampled}
        if doubted := [name for name, param in unsampled.items() if known.get(name) != sketch(param)]:
            fact = (
                "have changed since the first draw" if doubted[0] in known else "are not stored in the trace"
            )
            warnings.warn(
                f"The parameters {reprlib.repr(doubted)} were not sampled, and {fact}. Every draw uses the "
                "model's present values, which is right only if they were the same throughout the run.",
                stacklevel=5,
            )

    def _count_own_chains(self) -> int:
        """Check that the draws fit the model. Return the length of its axis of chains, or else 0."""
        shapes = {name: shape for name, shape in self.layout.shapes.items() if name in self.params}
        if not shapes:
            raise ValueError(
                f"The model has none of the trace's tensors, {list(self.layout.shapes)[:5]}. Pass the model "
                "to Trace when recording, so that the draws get its names."
            )
        first = next(iter(shapes))
        lead = self.params[first].shape[:1] if self.params[first].ndim > len(shapes[first]) else ()
        divides = self.is_ensemble or not lead or self.layout.chains % lead[0] == 0
        for name, shape in shapes.items():
            if not is_plain(self.params[name]):
                raise ValueError(f"Tensor {name} of the model is sharded. Pass an unsharded copy as model=.")
            if self.params[name].shape != (*lead, *shape) or not divides:
                raise ValueError(
                    f"Tensor {name} has shape {tuple(self.params[name].shape)} in the model, but its draws "
                    f"have shape {shape}. Pass a model of the architecture that was sampled."
                )
        return lead[0] if lead else 0


def _call(model: Callable[..., Any], batch: Any) -> Any:
    batch = cloned(batch)  # the next draws need it as it is
    return model(**batch) if isinstance(batch, dict) else model(batch)


def _batches(inputs: Any) -> Iterator[Any]:
    """Yield the model's input for each batch: a tensor, or a dict of keyword arguments."""
    is_one = isinstance(inputs, Tensor | Mapping) or not isinstance(inputs, Iterable)
    for batch in [inputs] if is_one else inputs:
        if isinstance(batch, tuple | list) and batch:
            batch = batch[0]
        if isinstance(batch, Mapping):
            batch = dict(batch)
        if not _tensors(batch):
            raise TypeError(
                f"inputs must be a tensor, a dict of tensors, or a DataLoader of those, got a "
                f"{type(inputs).__name__} that holds no tensor. Convert an array with torch.as_tensor."
            )
        yield batch


def _in_passes(batches: Iterator[Any]) -> Iterator[list[Any]]:
    """Yield several batches at once: reading and projecting the draws anew for each would cost the most."""
    held, entries = [], 0
    for batch in batches:
        held.append(cloned(batch))  # a generator may reuse its memory
        entries += sum(leaf.numel() for leaf in _tensors(batch))
        if entries >= _HELD_INPUTS:
            yield held
            held, entries = [], 0
    if held:
        yield held


def _tensors(batch: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor)]


def _tensor(output: Any) -> Tensor:
    if not isinstance(output, Tensor):
        raise TypeError(
            f"The prediction is a {type(output).__name__}. Pass a transform that returns a tensor."
        )
    return output


class _Collected:
    def __init__(self) -> None:
        self.parts: list[Tensor] = []

    def add(self, part: Tensor) -> None:
        self.parts.append(part)

    def results(self) -> tuple[Tensor, ...]:
        return (torch.cat(self.parts),)


class _Moments:
    """Merges each part's mean and squared deviations, which keeps a small spread about a large mean."""

    def __init__(self) -> None:
        self.count, self.dtype = 0, torch.float32
        self.mean = self.squares = torch.zeros((), device="cpu")

    def add(self, part: Tensor) -> None:
        self.dtype = torch.promote_types(part.dtype, torch.float32)
        part = part.to(torch.float32 if part.device.type == "mps" else torch.float64)
        part_mean = part.mean(0)
        shift, share = part_mean - self.mean, len(part) / (self.count + len(part))
        self.squares = (
            self.squares + (part - part_mean).square().sum(0) + shift.square() * (self.count * share)
        )
        self.mean, self.count = self.mean + shift * share, self.count + len(part)

    def results(self) -> tuple[Tensor, ...]:
        return self.mean.to(self.dtype), (self.squares / max(self.count - 1, 1)).sqrt().to(self.dtype)


@contextlib.contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modules = list(model.modules())
    modes = [module.training for module in modules]
    model.eval()
    try:
        yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode
