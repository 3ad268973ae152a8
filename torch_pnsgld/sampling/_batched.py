"""A user's function of one chain, run for all chains at once: as a graph, under vmap, or in a loop."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._warnings import warn
from ._extremes import Extremes
from ._graph import record, users_line
from ._placement import cast
from ._side_effects import Snapshot

Outputs = Callable[[Tensor], Sequence[Tensor]]
_CHECK_EVERY = 50  # calls; the first ones are all checked
_FIRST_CHECKS = 8
_ROUNDINGS = 64  # by which a graph may differ from the function, whose operations it repeats
_REORDERED = 0.02  # by which batching may change a result, if the function is ill-conditioned
_REMEDY = "Use torch operations alone: torch.where in place of an `if` or a mask, no .item(), .data or NumPy."


class Batched:
    """Maps `[chains, d]` to outputs with a leading axis of chains.

    A graph of one call is batched by vmap. It serves the chains whose guards hold, and a loop the others.
    It is compared with the function now and then, and at the extremes of the draws, and dropped if they
    differ. A function with side effects is called at every step.

    Args:
        name: the argument that the user's `function` was given as.
        one, many: its outputs for one row, and for all rows by `torch.vmap`.

    Attributes:
        graph: of all chains. It returns the outputs, and then each guard as `[chains]`.
        obstacle: why some chains ran in a loop.
        was_wrong: whether a graph was dropped that had never been the function. Otherwise that changed.
    """

    def __init__(self, name: str, function: Any, one: Outputs, many: Outputs) -> None:
        self.name = name
        self._function = function
        self._one = one
        self._many = many
        self.graph: Callable[[Tensor], Sequence[Tensor]] | None = None
        self.guards: list[str] = []
        self.calls = 0
        self.obstacle = ""
        self.has_side_effects = False
        self._checks = 0
        self._has_vmapped = False
        self._failure = ""
        self.was_wrong = False
        self._due = 0  # the call before which the next check comes

    def __call__(self, x: Tensor) -> Sequence[Tensor]:
        if not self.calls:
            self._trace(x)
        elif self.has_side_effects or self.calls < _FIRST_CHECKS or self.calls >= self._due:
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
        self._checks += 1
        self._compare(x[self._checks % len(x)])

    def audit(self, draws: Tensor, most: int = 1) -> None:
        """Do so at up to `most` of the draws `[chains, n, d]`, each farther out than any compared yet."""
        if self.graph is None:
            return
        last = cast(draws[:, -1], self._first_row)
        # vmap refuses nearly every way to take a value out of torch, so what it can run is seldom frozen.
        if most > 1 and not self.has_side_effects and self._can_vmap(last):
            most = 1
        rows = self._extremes.widen(draws.flatten(0, 1), most)
        served = [self._compare(cast(row, last)) for row in rows]
        if not any(served):
            self.verify(last)

    def _compare(self, row: Tensor) -> bool:
        """Drop the graph if it is wrong at this point. Return whether it serves the point at all."""
        self._due = self.calls + _CHECK_EVERY + 1  # so not within a block that an audit ends
        if self.graph is None:
            return False
        try:
            outputs, guards = self._split_guards(self._single.forward(row))
        except Exception:  # then so does the batched graph, and the function decides
            return False
        tolerance = _ROUNDINGS * torch.finfo(row.dtype).eps
        if all(guards) and not _agree(outputs, self._one(row), tolerance):
            self.graph = None
            self.was_wrong = _agree(self._one(self._first_row), self._first_outputs, tolerance)
        return all(guards)

    def _trace(self, x: Tensor) -> None:
        with torch.inference_mode(False), torch.no_grad():
            x = x.clone()
            self._one(x[0])  # it raises the function's own errors, and fills its caches
            state = Snapshot(self._function)
            self._first_row = x[0]
            self._first_outputs = self._one(x[0])
            self.has_side_effects = state.has_changed()
            self._extremes = Extremes()
            with contextlib.suppress(Exception):  # the other ways then decide
                self._single, self.guards = record(self._one, x[0])
                if self.has_side_effects and not self.guards and self._can_vmap(x):
                    return
                x = x[:1].repeat(len(x), 1)
                with _quiet_vmap():
                    self.module, _ = record(torch.vmap(self._single.forward), x)
                self.module.graph.eliminate_dead_code()
                self.module.recompile()
                outputs, _ = self._split_guards(self.module(x))
                of_last_chain = [output[-1] for output in outputs]
                if _agree(of_last_chain, self._first_outputs, _REORDERED):
                    self.graph = self.module.forward

    def _split_guards(self, results: Sequence[Tensor]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        count = len(results) - len(self.guards)
        return results[:count], results[count:]

    def _by_graph(self, graph: Outputs, x: Tensor) -> Sequence[Tensor] | None:
        try:
            outputs, guards = self._split_guards(graph(x.contiguous()))
        except Exception as error:  # at some chain's wild proposal
            raise_if_out_of_memory(error)
            return None
        if not guards:
            return outputs
        held = torch.stack(list(guards), 1)
        if held.all():
            return outputs
        rows = (~held.all(1)).nonzero().squeeze(-1)
        looped = self._by_loop(x[rows])
        # Where the function gives no number, the guard was an assertion. Elsewhere it was a branch.
        branched = looped[0].reshape(len(rows), -1).isfinite().all(1)
        if branched.any():
            chain = rows[branched][0]
            first_failed = int(held[chain].int().argmin())
            self._warn_of_loop(f"it reads a value at {self.guards[first_failed]}", x)
        return [old.index_copy(0, rows, new.to(old)) for old, new in zip(outputs, looped, strict=True)]

    def _by_vmap(self, x: Tensor) -> Sequence[Tensor] | None:
        if not self._can_vmap(x):
            self._warn_of_loop(self._failure, x)
            return None
        try:
            with _quiet_vmap():
                return self._many(x)
        except Exception as error:  # the loop finds the chain to blame
            raise_if_out_of_memory(error)
            return None

    def _can_vmap(self, x: Tensor) -> bool:
        try:
            if not self._has_vmapped and not self._failure:
                with _quiet_vmap():
                    self._has_vmapped = bool(self._many(x))
        except Exception as error:
            raise_if_out_of_memory(error)
            line = users_line(traceback.extract_tb(error.__traceback__))
            self._failure = f"at {line}: {first_sentence(error)}"
        return self._has_vmapped

    def _by_loop(self, x: Tensor) -> Sequence[Tensor]:
        return [torch.stack(column) for column in zip(*map(self._one, x), strict=True)]

    def _warn_of_loop(self, cause: str, x: Tensor) -> None:
        if not self.obstacle and len(x) > 1:
            self.obstacle = f"{self.name} runs in a slow loop over the chains, as vmap failed ({cause})."
            warn(f"{self.obstacle} {_REMEDY}")


def audit_budget(calls: int) -> int:
    """Return how many extremes a run's last audit may compare. Each costs about as much as a step."""
    return max(calls // 4, _FIRST_CHECKS)


def first_sentence(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".:")


def raise_if_out_of_memory(error: Exception) -> None:
    # The allocators of the CPU and of MPS raise a plain RuntimeError.
    phrases = ("allocate memory", "out of memory", "not enough memory", "bad_alloc")
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or any(p in str(error) for p in phrases):
        raise error


@contextlib.contextmanager
def _quiet_vmap() -> Iterator[None]:
    """Stop torch from printing that an operation has no batching rule. It is still faster than a loop."""
    functorch: Any = torch._C._functorch
    functorch._set_vmap_fallback_warning_enabled(False)
    try:
        yield
    finally:
        functorch._set_vmap_fallback_warning_enabled(True)


def _agree(ours: Sequence[Tensor], theirs: Sequence[Tensor], tolerance: float) -> bool:
    """Say whether two lists of outputs are finite in the same entries, and close in those."""
    pairs = [
        (a.detach().cpu().double(), b.detach().cpu().double()) for a, b in zip(ours, theirs, strict=True)
    ]
    values = torch.cat([t.flatten() for t in pairs[0]])
    if pairs[0][0].numel() and not values.isfinite().any():
        return True  # a point of no density has no gradient
    for a, b in pairs:
        if a.shape != b.shape or not torch.equal(a.isfinite(), b.isfinite()):
            return False
        a = a.nan_to_num(0.0, 0.0, 0.0)
        b = b.nan_to_num(0.0, 0.0, 0.0)
        if a.numel() and (a - b).abs().max() > tolerance * (1 + b.abs().max()):
            return False
    return True
