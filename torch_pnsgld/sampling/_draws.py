"""Room for a run's draws, and for the pointwise terms of each."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._memory import free_memory, require_memory
from ._batched import Batched, audit_budget
from ._placement import cast
from ._potential import Potential, require_chains

SHOWN = "shown/"  # terms whose names start so are what the trace shows, in place of the positions
_STATISTICS_BYTES = 10  # beside each draw
_SQUARE_MATRICES = 16  # that the fit of a dense metric holds


class Draws:
    """`x` `[chain, draw, d]`, and the `terms` of a log likelihood, on the CPU. What cannot fit is refused."""

    def __init__(self, function: Potential, steps: int, thin: int, is_dense: bool) -> None:
        self._function = function
        self._steps = steps
        self._thin = thin
        dtype = torch.promote_types(function.start.dtype, torch.float32)
        chains, d = function.start.shape
        self._bytes = dtype.itemsize
        self._working = require_chains(chains, d, self._bytes, function.start.device)
        if is_dense:
            self._working += _SQUARE_MATRICES * 8 * d * d
            remedy = "Use fewer chains, or leave out whiten=True."
            for device in {torch.device("cpu"), function.start.device}:
                require_memory(self._working, f"{chains:,} chains of {d:,} entries", remedy, device)
        self._require(d, "The draws", "use fewer chains")
        self.x = torch.empty(chains, steps // thin, d, dtype=dtype, device="cpu")
        self.terms: dict[str, Tensor] = {}

    @torch.inference_mode(False)
    @torch.no_grad()
    def add_terms(self, log_likelihood: Callable[[Any], Any], x: Tensor) -> None:
        """Try a user's function at a point `[d]`, and make room for its results."""

        def named(row: Tensor) -> Mapping[str, Tensor]:
            terms = log_likelihood(self._function.position(row))
            return terms if isinstance(terms, Mapping) else {"y": terms}

        def outputs(row: Tensor) -> list[Tensor]:
            terms = named(row)
            if terms.keys() != first.keys():
                raise ValueError(
                    f"log_likelihood gave {list(first)} at one position and {list(terms)} at another. Return "
                    "the same names everywhere."
                )
            return [terms[name] for name in first]

        first = named(cast(x, self._function.start).clone())
        if not all(isinstance(term, Tensor) for term in first.values()):
            raise TypeError(f"log_likelihood must return a tensor or a dict of tensors, got {first!r}.")
        size = len(x) + sum(term.numel() for term in first.values())
        self._require(size, "The draws and their log likelihood", "pass log_likelihood=None")
        self._batched = Batched("log_likelihood", log_likelihood, outputs, torch.vmap(outputs))
        self.terms = {name: self.x.new_empty(*self.x.shape[:2], *term.shape) for name, term in first.items()}

    def add(self, first: int, draws: list[Tensor]) -> None:
        """Store consecutive draws `[chains, d]`, with one copy from their device for each result."""
        if not draws:
            return
        end = first + len(draws)
        self.x[:, first:end] = torch.stack(draws, 1).cpu()
        if not self.terms:
            return
        had_graph = not self._batched.calls or self._batched.graph is not None
        self._add_terms(first, draws)
        if end < self.x.shape[1]:
            self._batched.audit(self.x[:, first:end])
        else:
            self._batched.audit(self.x, audit_budget(end))
        if had_graph and self._batched.was_wrong:
            for number in range(end):
                self._add_terms(number, [self.x[:, number]])

    def _add_terms(self, first: int, draws: list[Tensor]) -> None:
        rows = [self._batched(cast(x, self._function.start)) for x in draws]
        for whole, column in zip(self.terms.values(), zip(*rows, strict=True), strict=True):
            whole[:, first : first + len(draws)] = torch.stack(column, 1).cpu()

    def finished(self, count: int) -> tuple[Tensor, dict[str, torch.Size], dict[str, Tensor]]:
        """Return the first draws that the trace is to show, flat, with their shapes and pointwise terms."""
        kept = {name: values[:, :count] for name, values in self.terms.items()}
        shown = {name.removeprefix(SHOWN): t for name, t in kept.items() if name.startswith(SHOWN)}
        terms = {f"log_likelihood/{name}": t for name, t in kept.items() if not name.startswith(SHOWN)}
        if not shown:
            shapes = {name: shape for name, (shape, _) in self._function.forms.items()}
            return self.x[:, :count], shapes, terms
        flat = torch.cat([values.unsqueeze(-1).flatten(2) for values in shown.values()], 2)
        return flat, {name: values.shape[2:] for name, values in shown.items()}, terms

    def _require(self, size: int, what: str, otherwise: str) -> None:
        """Refuse draws of `size` numbers a chain that cannot fit, and name a `thin` with which they would."""
        draw_bytes = len(self._function.start) * (size * self._bytes + _STATISTICS_BYTES)
        room = max(free_memory(0) - self._working, 1)
        thin = min(self._steps, math.ceil(self._steps * draw_bytes / room))
        needed = self._working + self._steps // self._thin * draw_bytes
        require_memory(needed, what, f"Pass thin={thin} or more, or {otherwise}.")
