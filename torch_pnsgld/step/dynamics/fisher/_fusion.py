"""Running an entrywise formula with few passes over memory: compiled, or else in tiles that fit a cache."""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compiling import try_compiling

_TILE = 2**16  # entries for each thread, so that a formula's tensors stay in a core's cache
# On a smaller stack, calling compiled code costs as much as it saves.
_SMALLEST_COMPILED = 2**17
# Entries times steps at which the time saved equals that of a cold compilation. A GPU waits for the
# host, which takes longer to call compiled code.
_REPAYING_WORK = {"cpu": 1e10}

# It takes coefficients, and then stacks `[matrices, rows, columns]` or None. It returns nothing.
Formula = Callable[..., None]


def write(out: Tensor | None, operation: Callable[..., Tensor], *args: Any, **options: Any) -> Tensor:
    """Return an operation's result, in `out` if there is one. The compiler takes no strided `out=`."""
    if out is not None and torch.compiler.is_compiling():
        return out.copy_(operation(*args, **options))
    return operation(*args, **options, out=out)


class Scratch(NamedTuple):
    """A stack whose result nobody reads. One tile of it serves, and compiled code needs none."""

    tensor: Tensor


def run_eagerly(formula: Formula, c: Any, first: Tensor, *others: Tensor | Scratch | None) -> None:
    tile = _TILE * torch.get_num_threads()
    if not first.is_cpu or first.numel() < 2 * tile:
        formula(c, first, *(each.tensor if isinstance(each, Scratch) else each for each in others))
        return
    rows = max(1, tile * first.shape[1] // first.numel())
    count = math.ceil(first.shape[1] / rows)

    def tiles(stack: Tensor | Scratch | None) -> Sequence[Tensor | None]:
        if stack is None:
            return [None] * count
        if not isinstance(stack, Scratch):
            return stack.split(rows, 1)
        last = first.shape[1] - (count - 1) * rows
        return [stack.tensor[:, :rows]] * (count - 1) + [stack.tensor[:, :last]]

    for arguments in zip(*map(tiles, (first, *others)), strict=True):
        formula(c, *arguments)


class Compiler:
    """Compiles formulas before a step writes anything, and gives up for good at the first failure."""

    def __init__(self) -> None:
        self.has_failed = False
        self.is_on = False
        self._is_forced = False

    def plan(self, groups: Sequence[Any]) -> None:
        """Unasked, compile a run that saves what that costs. It reads no clock, so that a seed repeats."""
        if not groups or self.has_failed:
            self.is_on = False
            return
        options = groups[0].options
        entries = sum(each.group.flat.d * each.group.flat.chains for each in groups)
        least = _REPAYING_WORK.get(groups[0].group.flat.device.type, torch.inf)
        self._is_forced = options["compile"] is True
        repays = entries * options["total_steps"] > least
        self.is_on = self._is_forced or (options["compile"] is None and repays)

    def wants(self, entries: int) -> bool:
        return self._is_forced or entries >= _SMALLEST_COMPILED

    def compile(self, formula: Formula, c: Any, *stacks: Tensor | Scratch | None) -> Formula | None:
        """Return the formula compiled, once it has run on stand-ins for the stacks, or else None."""
        if self.has_failed:
            return None
        stand_ins = {id(stack): _stand_in(stack) for stack in stacks if isinstance(stack, Tensor)}

        def first_call() -> Formula:
            config = importlib.import_module("torch.fx.experimental._config")
            # Sizes that happen to be equal must not be taken as one, or other stacks would compile again.
            with config.patch(use_duck_shape=False):
                compiled = _compiled(formula)
                compiled(c, *(stand_ins.get(id(stack)) for stack in stacks))
            return compiled

        compiled = try_compiling("FisherPNSGLD", first_call)
        self.has_failed = compiled is None
        return compiled


@functools.cache
def _compiled(formula: Formula) -> Formula:
    compiled = torch.compile(formula, dynamic=True)

    def call(c: Any, *stacks: Tensor | Scratch | None) -> None:
        # The compiler would specialise on what a view is a view of.
        detached = {id(stack): stack.detach() for stack in stacks if isinstance(stack, Tensor)}
        compiled(c._make(map(Tensor.detach, c)), *(detached.get(id(stack)) for stack in stacks))

    return call


def _stand_in(stack: Tensor) -> Tensor:
    return stack.new_empty_strided(stack.shape, stack.stride()).fill_(1)
