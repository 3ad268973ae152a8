"""A user's function of one chain, run for all chains at once: as a graph, under vmap, or in a loop."""

import contextlib
import gc
import traceback
import types
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._warnings import warn
from ._graph import record, users_line

Outputs = Callable[[Tensor], Sequence[Tensor]]
_CHECK_EVERY = 50  # calls; the first ones are all checked
_FIRST_CHECKS = 8
_ROUNDINGS = 64  # by which a graph may differ from the function, whose operations it repeats
_REORDERED = 0.02  # by which batching may change a result, if the function is ill-conditioned
_MOST_OBJECTS = 20_000  # that are searched for a function's side effects
_CURE = "Use torch operations alone: torch.where in place of an `if` or a mask, no .item(), .data or NumPy."


class Batched:
    """Maps `[chains, d]` to outputs with a leading axis of chains.

    A graph of one call is batched by vmap. It serves the chains whose guards hold, and a loop the others.
    Now and then it is compared with the function, and dropped if they differ. A function with side effects
    is called at every step.

    Args:
        name: the argument that the user's `function` was given as.
        one, many: its outputs for one row, and for all rows by `torch.vmap`.

    Attributes:
        graph: of all chains. It returns the outputs, and then each guard as `[chains]`.
        obstacle: why some chains ran in a loop.
    """

    def __init__(self, name: str, function: Any, one: Outputs, many: Outputs) -> None:
        self.name, self._function, self._one, self._many = name, function, one, many
        self.graph: Callable[[Tensor], Sequence[Tensor]] | None = None
        self.guards: list[str] = []
        self.calls, self.obstacle, self.has_side_effects = 0, "", False
        self._checks, self._has_vmapped, self._failure = 0, False, ""

    def __call__(self, x: Tensor) -> Sequence[Tensor]:
        if not self.calls:
            self._trace(x)
        elif self.has_side_effects or self.calls < _FIRST_CHECKS or self.calls % _CHECK_EVERY == 0:
            self.verify(x)
        outputs = self._by_vmap(x) if self.graph is None else self._by_graph(self.graph, x)
        outputs = outputs or self._by_loop(x)
        self.calls += 1
        return outputs

    @property
    def is_plain_graph(self) -> bool:
        """Whether the graph has served alone, but for errors."""
        return self.graph is not None and not self.obstacle and not self.has_side_effects

    def unchecked(self, x: Tensor) -> Sequence[Tensor]:
        """Return the graph's outputs, the first NaN where a guard fails. It reads no value."""
        first, *rest = self.module.forward(x)
        for _ in self.guards:
            first = first.where(rest.pop(), torch.nan)
        return first, *rest

    def verify(self, x: Tensor) -> None:
        """Compare the graph with the function at one chain, and drop it if they differ."""
        if self.graph is None:
            return
        self._checks += 1
        row = x[self._checks % len(x)]
        try:
            outputs, guards = self._cut(self._single.forward(row))
        except Exception:  # then so does the batched graph, and the function decides
            return
        if all(guards) and not _agree(outputs, self._one(row), _ROUNDINGS * torch.finfo(x.dtype).eps):
            self.graph = None

    def _trace(self, x: Tensor) -> None:
        with torch.inference_mode(False), torch.no_grad():
            x = x.clone()
            self._one(x[0])  # it raises the function's own errors, and fills its caches
            before = _reachable(self._function)
            expected = self._one(x[0])
            self.has_side_effects = before[1] != _reachable(self._function)[1]
            with contextlib.suppress(Exception), warnings.catch_warnings():  # the other ways then decide
                warnings.filterwarnings("ignore", "There is a performance drop")  # but less than a loop's
                self._single, self.guards = record(self._one, x[0])
                if self.has_side_effects and not self.guards and self._can_vmap(x):
                    return
                x = x[:1].repeat(len(x), 1)
                self.module, _ = record(torch.vmap(self._single.forward), x)
                self.module.graph.eliminate_dead_code()
                self.module.recompile()
                if _agree([output[-1] for output in self._cut(self.module(x))[0]], expected, _REORDERED):
                    self.graph = self.module.forward

    def _cut(self, results: Sequence[Tensor]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        count = len(results) - len(self.guards)
        return results[:count], results[count:]

    def _by_graph(self, graph: Outputs, x: Tensor) -> Sequence[Tensor] | None:
        try:
            outputs, guards = self._cut(graph(x.contiguous()))
        except Exception as error:  # at some chain's wild proposal
            raise_if_out_of_memory(error)
            return None
        if not guards or (held := torch.stack(list(guards), 1)).all():
            return outputs
        rows = (~held.all(1)).nonzero().squeeze(-1)
        looped = self._by_loop(x[rows])
        # Where the function gives no number, the guard was an assertion. Elsewhere it was a branch.
        if (branched := looped[0].reshape(len(rows), -1).isfinite().all(1)).any():
            self._say(f"it reads a value at {self.guards[int(held[rows[branched][0]].int().argmin())]}", x)
        return [old.index_copy(0, rows, new.to(old)) for old, new in zip(outputs, looped, strict=True)]

    def _by_vmap(self, x: Tensor) -> Sequence[Tensor] | None:
        if not self._has_vmapped and not self._can_vmap(x):
            self._say(self._failure, x)
            return None
        try:
            return self._many(x)
        except Exception as error:  # the loop finds the chain to blame
            raise_if_out_of_memory(error)
            return None

    def _can_vmap(self, x: Tensor) -> bool:
        try:
            self._has_vmapped = not self._failure and bool(self._many(x))
        except Exception as error:
            raise_if_out_of_memory(error)
            line = users_line(traceback.extract_tb(error.__traceback__))
            self._failure = f"at {line}: {first_sentence(error)}"
        return self._has_vmapped

    def _by_loop(self, x: Tensor) -> Sequence[Tensor]:
        return [torch.stack(column) for column in zip(*map(self._one, x), strict=True)]

    def _say(self, cause: str, x: Tensor) -> None:
        if not self.obstacle and len(x) > 1:
            self.obstacle = f"{self.name} runs in a slow loop over the chains, as vmap failed ({cause})."
            warn(f"{self.obstacle} {_CURE}")


def first_sentence(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".:")


def raise_if_out_of_memory(error: Exception) -> None:
    # The allocators of the CPU and of MPS raise a plain RuntimeError.
    phrases = ("allocate memory", "out of memory", "not enough memory", "bad_alloc")
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or any(p in str(error) for p in phrases):
        raise error


def _agree(ours: Sequence[Tensor], theirs: Sequence[Tensor], tolerance: float) -> bool:
    for a, b in zip(ours, theirs, strict=True):
        a, b = (t.detach().cpu().double().nan_to_num(0.0, 0.0, 0.0) for t in (a, b))
        if a.numel() and (a - b).abs().max() > tolerance * (1 + b.abs().max()):
            return False
    return True


def _reachable(function: Any) -> tuple[list[Any], list[Any]]:
    """Return the objects that a function can reach, and a fingerprint that holds while they are kept."""
    objects, seen, marks = [function], set(), []
    for item in objects:
        is_tensor = isinstance(item, Tensor)
        marks.append((id(item), item._version if is_tensor and not item.is_inference() else 0))
        if id(item) in seen or len(objects) > _MOST_OBJECTS:
            continue
        seen.add(id(item))
        if isinstance(item, types.FunctionType):
            objects += [item.__closure__, item.__defaults__, item.__dict__]
            objects += map(item.__globals__.get, item.__code__.co_names)
        elif not is_tensor and not isinstance(item, type | types.ModuleType):
            objects += gc.get_referents(item)
    return objects, marks
