"""Running a model on every draw, a few draws at a time, without touching its own weights."""

import copy
import reprlib
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._stacked import (
    Request,
    Runner,
    Stack,
    WithoutGraph,
    cloned,
    map_tensors,
    sharing,
    tensors_in,
    twinning,
)
from ..._warnings import warn
from ...ensemble import Ensemble
from ...step import is_plain
from .._feasible import Treatment
from .._layout import is_unchanged, named_tensors, plain_name, saved_buffers, unwrap_model
from ..storage import Source
from ._batches import Batch, BatchReader

_HELD_INPUTS = 2**22  # entries of the batches that share one pass over the draws
_ACTIVATIONS = 2**22  # entries that one call may hold, roughly
_FEWEST_VECTORIZED = 8  # members that must fit in one call; larger ones gain nothing from vmap
_NAMES = reprlib.Repr()
_NAMES.maxstring = 200  # a list is cut short, but not the names in it


class Members(NamedTuple):
    """Some draws of some chains, on the model's device, as tensors by name."""

    stacks: dict[str, Tensor]  # `[members, ...]`
    shared: dict[str, Tensor]  # what all the members have alike
    places: Tensor  # each member's rank when those kept are listed chain after chain


class Predictor:
    """`then(model(inputs))` under each draw of `source` that the treatment keeps.

    `live` holds the sampler's own tensors. Code that reads one of them gets the draw's value too.
    """

    def __init__(
        self,
        source: Source,
        model: nn.Module,
        treatment: Treatment,
        live: dict[str, Tensor],
        then: Callable[[Any], Any] | None,
        then_may_vectorize: bool = False,
    ) -> None:
        self.source = source
        self.layout = source.layout
        self.treatment = treatment
        twin = twinning(model)
        self.then = twin(then)
        self.then_may_vectorize = then_may_vectorize
        self.is_ensemble = isinstance(model, Ensemble)
        self.plain = model._runner.model if isinstance(model, Ensemble) else model
        self.vectorized = Runner(twin(self.plain), is_twin=True)
        self.looped = Runner(self.vectorized.model, vectorize=False, is_twin=True)
        self.reader = BatchReader(unwrap_model(self.plain) or self.plain)
        renamed = _renaming(model, self.layout.shapes)
        self.params = renamed({plain_name(name): param for name, param in model.named_parameters()})
        self.own = renamed({name: t for name, t in named_tensors(model).items() if t.layout is torch.strided})
        self.buffers = {name: t for name, t in self.own.items() if name not in self.params}
        self.saved_buffers = renamed(saved_buffers(model))
        self.live = {name: tensor for name, tensor in live.items() if name in self.layout.shapes}
        self.own_chains = self._count_own_chains()
        self.device = next(iter(self.params.values())).device
        self.width = max(max(param.shape, default=1) for param in self.params.values())
        self.changing: set[str] = set()  # buffers that the model updates even in eval mode
        self.without_graph = WithoutGraph()
        self.first_batches: list[Batch] = []  # of the latest run, for `check`
        self._check_unrecorded()

    @property
    def kept(self) -> Tensor:
        """Which draws are used, `[chain, draw]`."""
        everything = torch.ones(self.layout.chains, len(self.source.keys), dtype=torch.bool, device="cpu")
        return everything if self.treatment.kept is None else self.treatment.kept

    def on(self, source: Source, kept: Tensor | None) -> "Predictor":
        """Return the same for other draws of the run."""
        other = copy.copy(self)
        other.source = source
        other.treatment = self.treatment._replace(kept=kept)
        return other

    def run(self, batches: Iterable[Batch], start: Callable[[Batch], Any]) -> Iterator[tuple[Batch, Any]]:
        """Yield each batch with its total, from `start`, whose `add(results, ranks)` has seen every draw."""
        self.first_batches = []
        # Batches are the outer loop, so a loader is read once and may shuffle or be a generator.
        for held in in_passes(batches):
            self.first_batches = self.first_batches or held
            with torch.inference_mode(False), torch.no_grad():
                moved = [batch._replace(inputs=map_tensors(self._moved, batch.inputs)) for batch in held]
                totals = [start(batch) for batch in held]
                run = self._run_whole if self.own_chains and not self.is_ensemble else self._run_members
                for members in self.members():
                    for batch, total in zip(moved, totals, strict=True):
                        ranks = members.places[members.places >= 0]
                        for results in run(members, batch):
                            total.add(results, ranks[: results.members])
                            ranks = ranks[results.members :]
            yield from zip(held, totals, strict=True)
        if not self.first_batches:
            raise ValueError("The inputs hold no batch. Pass a tensor, or a DataLoader that is not empty.")

    def members(self) -> Iterator[Members]:
        """Yield all that are kept. A model with its own axis of chains gets the others too, placed at -1."""
        chains = self.layout.chains
        kept = self.kept
        places = (kept.flatten().cumsum(0) - 1).view_as(kept).where(kept, -1)
        unsampled = {n: p for n, p in self.params.items() if n not in self.layout.shapes}
        done = 0
        for chunk in self.source.chunks(buffers=True):
            drawn = self.layout.split(self.treatment.moved(chunk.iterates))
            drawn |= {name: value for name, value in chunk.buffers.items() if name in self.buffers}
            here = places[:, done : done + chunk.iterates[0].shape[1]]
            done += here.shape[1]
            if self.own_chains and not self.is_ensemble:
                yield from self._whole_members(drawn, here)
                continue
            # An ensemble's frozen weights may differ between chains. One at a time needs no copy of them.
            differ = self.is_ensemble and not all(map(sharing.is_shared, unsampled.values()))
            classes = self.own_chains if differ else 1
            for first in range(min(classes, chains)):
                row, draw = (here[first::classes] >= 0).nonzero().unbind(1)
                if len(draw):
                    frozen = {name: p[first] for name, p in unsampled.items()} if self.is_ensemble else {}
                    yield self._gather(drawn, first + classes * row, draw, frozen, here)

    def _gather(
        self, drawn: dict[str, Tensor], chain: Tensor, draw: Tensor, frozen: dict[str, Tensor], places: Tensor
    ) -> Members:
        members = Members({}, frozen, places[chain, draw])
        chosen = chain * places.shape[1] + draw
        for name, value in drawn.items():
            if name in self.buffers and bool((value == value[:1, :1]).all()):
                members.shared[name] = self._like_own(name, value[0, 0])
            elif name in self.own or name in self.live:
                rows = value.flatten(0, 1)
                rows = rows if len(chosen) == len(rows) else rows.index_select(0, chosen)
                members.stacks[name] = self._like_own(name, rows)
        for name, buffer in self.buffers.items():
            if name not in drawn and self.is_ensemble and sharing.is_shared(buffer):
                members.shared[name] = buffer[0]
            elif name not in drawn and self.is_ensemble:
                members.stacks[name] = buffer[chain % self.own_chains]
            elif name not in drawn:
                members.shared[name] = buffer
        return members

    def _run_members(self, members: Members, batch: Batch) -> Iterator[Stack]:
        entries = sum(tensor.numel() for tensor in tensors_in(batch.inputs))
        cost = entries * self.width + sum(stack[0].numel() for stack in members.stacks.values())
        size = _ACTIVATIONS // max(cost, 1)
        runner = self.vectorized
        if size < _FEWEST_VECTORIZED:
            runner = self.looped
            size = 1
        done = 0
        while done < len(members.places):
            results = self._run_some(runner, members, slice(done, done + size), batch)
            done += results.members
            if runner is self.looped:  # only its results add up
                size = max(_ACTIVATIONS // max(sum(t[0].numel() for t in results.tensors), 1), 1)
            yield results

    def _run_some(self, runner: Runner, members: Members, chosen: slice, batch: Batch) -> Stack:
        """Members share one copy of a buffer that they have alike, unless the model proves to change it."""
        count = len(members.places[chosen])
        stacks = {n: t[chosen].clone() if n in self.buffers else t[chosen] for n, t in members.stacks.items()}
        shared = dict(members.shared)
        alike = shared.keys() & self.buffers.keys()
        for name in alike & self.changing:
            buffer = shared.pop(name)
            stacks[name] = buffer.expand(count, *buffer.shape).clone()
        copies = {name: shared[name].clone() for name in alike - self.changing}
        results = self._call(runner, self._request(batch.call, batch.inputs, stacks, shared | copies))
        changed = {name for name, buffer in copies.items() if buffer._version}
        if changed:
            self.changing |= changed
            return self._run_some(runner, members, chosen, batch)
        return results

    def _call(self, runner: Runner, request: Request) -> Stack:
        """The model may take a gradient itself, and may change its inputs."""
        results = self.without_graph(
            runner.model, lambda: runner(request._replace(data=cloned(request.data)))
        )
        return results.map(Tensor.detach)

    def _whole_members(self, drawn: dict[str, Tensor], places: Tensor) -> Iterator[Members]:
        for draw in range(places.shape[1]):
            for first in range(0, len(places), self.own_chains):
                chains = slice(first, first + self.own_chains)
                if (places[chains, draw] >= 0).any():
                    members = Members({}, dict(self.buffers), places[chains, draw])
                    for name, value in drawn.items():
                        if name in self.buffers:
                            members.shared[name] = self._like_own(name, value[first, draw])
                        elif name in self.own or name in self.live:
                            members.stacks[name] = self._like_own(name, value[chains, draw])
                    yield members

    def _run_whole(self, members: Members, batch: Batch) -> Iterator[Stack]:
        """Run a model that has its own axis of chains, in its parameters and in its output."""
        stacks = {name: t[None].clone() for name, t in members.stacks.items()}
        shared = cloned(members.shared)
        request = self._request(batch.call, batch.inputs, stacks, shared)
        outputs = self._call(self.looped, request._replace(then=None)).row(0)
        leading = {tuple(tensor.shape[:1]) for tensor in tensors_in(outputs)}
        if leading != {(self.own_chains,)} or isinstance(outputs, torch.distributions.Distribution):
            raise ValueError(
                f"The model's parameters have an axis of {self.own_chains} chains, so it must return tensors "
                f"[{self.own_chains}, batch, ...]. Ensemble does that for a plain model."
            )
        kept = (members.places >= 0).nonzero()[:, 0]
        outputs, stacks = map_tensors(lambda t: t[kept], (outputs, members.stacks))
        request = self._request(lambda _, output: output, outputs, stacks, shared)
        yield self.looped(request._replace(per_member=True))

    def _request(
        self, task: Callable[..., Any], data: Any, stacks: dict[str, Tensor], shared: dict[str, Tensor]
    ) -> Request:
        holders = (self.own, self.live)
        return Request(
            task,
            data,
            then=self.then,
            then_may_vectorize=self.then_may_vectorize,
            stacks={id(held[name]): t for name, t in stacks.items() for held in holders if name in held},
            shared={id(self.own[name]): tensor for name, tensor in shared.items()},
            reads_other_tensors=not self.live.keys() <= self.own.keys(),
        )

    def _moved(self, tensor: Tensor) -> Tensor:
        moved = tensor.to(self.device)
        return moved.detach().requires_grad_() if tensor.requires_grad else moved

    def _like_own(self, name: str, value: Tensor) -> Tensor:
        return value.to(self.own[name]) if name in self.own else value.to(self.device, self.live[name].dtype)

    def _check_unrecorded(self) -> None:
        """What the draws do not hold comes from the model, so it must be what the sampler saw."""
        known = self.layout.unsampled
        sampled = self.layout.shapes
        recorded = sampled.keys() | self.source.read(self.source.keys[-1]).buffers.keys()
        # The buffers that a model does not save are caches, and another instance need not have the same.
        needed = {*self.params, *self.saved_buffers, *(known if self.live else ())} - recorded
        unrecorded = {name: t for name, t in (self.params | self.buffers).items() if name in needed}
        doubted = [n for n, t in unrecorded.items() if n not in known or not is_unchanged(t, known[n])]
        params = [name for name in doubted if name in self.params]
        if params:
            changed = "have changed since the first draw, or this is another backbone"
            fact = changed if params[0] in known else "are not stored in the trace"
            warn(
                f"The parameters {_NAMES.repr(params)} were not sampled, and {fact}. Every draw uses the "
                "model's present values, which is right only if they were the same throughout the run."
            )
        buffers = [name for name in doubted if name not in self.params]
        if buffers:
            warn(
                f"The buffers {_NAMES.repr(buffers)} were not recorded with the draws. Every draw uses "
                "their present values, which is wrong if they changed during the run, as BatchNorm's "
                "statistics do. Record with Trace(sampler, model), which keeps the buffers of the model's "
                "state_dict."
            )
        unplaced = [name for name in sampled if name not in self.params and name not in self.live]
        if self.then and unplaced:
            warn(
                f"The model has no tensors {_NAMES.repr(unplaced)}, so their draws are not used. If the "
                "transform or the likelihood reads them, make them parameters of the model."
            )

    def _count_own_chains(self) -> int:
        """Check that the draws fit the model. Return the length of its axis of chains, or else 0."""
        shapes = {name: shape for name, shape in self.layout.shapes.items() if name in self.params}
        if not shapes:
            raise ValueError(
                f"The model has none of the trace's tensors, {list(self.layout.shapes)[:5]}; its own are "
                f"{list(self.params)[:5]}. The draws take their names from the model given to Trace."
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


def in_passes(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    """Yield several batches at once: reading and projecting the draws anew for each would cost the most."""
    held = []
    entries = 0
    for batch in batches:
        held.append(cloned(batch))  # a generator may reuse its memory
        entries += sum(tensor.numel() for tensor in tensors_in(batch))
        if entries >= _HELD_INPUTS:
            yield held
            held = []
            entries = 0
    if held:
        yield held


def _renaming(model: nn.Module, drawn: Collection[str]) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """Return what gives the model's tensors the draws' names, if it is a wrapper around the sampled one."""
    names = {plain_name(name) for name, _ in model.named_parameters()}
    if not names.isdisjoint(drawn):
        return dict
    paths = {f"{plain_name(path)}." for path, _ in model.named_modules()}
    prefixes = sorted(path for path in paths if all(path + name in names for name in drawn))
    if len(prefixes) > 1:
        remedy = "Pass a model that holds the sampled one once, or call the wrapper within trace.map."
        raise ValueError(f"The draws fit the model under each of the prefixes {prefixes}. {remedy}")
    prefix = prefixes[0] if prefixes else ""
    return lambda named: {
        name.removeprefix(prefix) if name.startswith(prefix) else f"/{name}": t for name, t in named.items()
    }
