"""Draws as ordinary modules: one of them, each in turn, or all behind one `forward`."""

import contextlib
import numbers
import reprlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._checks import integer
from ..._memory import require_memory
from ..._stacked import Stack, cloned, derive, flatten, map_tensors, tensors_in, twinning
from ..._warnings import warn
from ..storage import Selection
from ._predict import Predictor
from ._results import require_room


class StackedMembers(nn.Module):
    """What `Trace.as_module` returns. It runs each of `members`, and stacks their outputs on a new axis."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members).requires_grad_(False)
        self.eval()

    # A named first argument lets torch.export take dynamic_shapes as it does for the model.
    def forward(self, input: Any = None, *args: Any, **kwargs: Any) -> Any:
        args = args if input is None and not args else (input, *args)
        outputs = [member(*cloned(args), **cloned(kwargs)) for member in self.members]
        return Stack.of([flatten(output) for output in outputs]).whole()

    def train(self, mode: bool = True) -> "StackedMembers":
        """Stay in eval mode, also within a model that trains."""
        return super().train(False)


def member(predictor: Predictor, index: int) -> nn.Module:
    positions = predictor.kept.nonzero()
    if not -len(positions) <= integer("index", index) < len(positions):
        raise IndexError(f"index must be from 0 to {len(positions) - 1}, got {index}.")
    chain, draw = positions[index].tolist()
    kept = torch.arange(predictor.layout.chains, device="cpu")[:, None] == chain
    of_one_draw = predictor.on(Selection(predictor.source, slice(draw, draw + 1)), kept)
    _, module = next(_modules(of_one_draw))
    return module


def as_module(predictor: Predictor) -> StackedMembers:
    count = int(predictor.kept.sum())
    names = predictor.layout.shapes.keys() | predictor.buffers.keys()
    copied = [tensor for name, tensor in predictor.own.items() if name in names]
    nbytes = count * sum(tensor.nbytes for tensor in copied) / max(predictor.own_chains, 1)
    require_memory(nbytes, f"{count} models", "Use a slice, such as trace[::10].", predictor.device)
    return StackedMembers(module for _, module in sorted(_modules(predictor)))


def mapped(predictor: Predictor, function: Callable[[nn.Module], Any]) -> Any:
    if not callable(function):
        raise TypeError(f"function must be a function of one model, got a {type(function).__name__}.")
    results: list[Any] = [None] * int(predictor.kept.sum())
    for done, (rank, module) in enumerate(_modules(predictor)):
        results[rank] = map_tensors(Tensor.detach, function(module))  # a graph would keep the module alive
        tensors = tensors_in(results[rank]) if done == 0 else []  # the first result stands for all
        if tensors:
            require_room(len(results), 2 * sum(t.numel() * t.itemsize for t in tensors), tensors[0].device)
    if all(isinstance(result, numbers.Number) for result in results):
        return torch.tensor(results, device="cpu")
    if tensors_in(results[0]):
        with contextlib.suppress(TypeError, ValueError):
            stack = Stack.of([flatten(result) for result in results])
            return (stack if stack.holds(Distribution) else stack.with_numbers_as_tensors()).whole()
    return results


def _modules(predictor: Predictor) -> Iterator[tuple[int, nn.Module]]:
    """Yield each kept draw's rank, and a plain model that holds it."""
    if predictor.own_chains and not predictor.is_ensemble:
        raise ValueError(
            f"The model's parameters have an axis of {predictor.own_chains} chains, and a draw is one "
            "chain's. Pass model=, with the shapes of one chain."
        )
    unplaced = [name for name in predictor.layout.shapes if name not in predictor.params]
    if unplaced:
        warn(f"The model has no parameters {reprlib.repr(unplaced)}, so their draws are left out.")
    frozen: dict[tuple[str, int], Tensor] = {}  # by name and offset: an Ensemble has one for each chain
    for members in predictor.members():
        for row, rank in enumerate(members.places.tolist()):
            tensors = {}
            for name, own in predictor.own.items():
                value = members.stacks[name][row] if name in members.stacks else members.shared.get(name, own)
                if name in predictor.buffers:
                    tensors[id(own)] = value.detach().clone()
                elif name in members.stacks:
                    tensors[id(own)] = nn.Parameter(value.clone())
                else:
                    key = (name, int(value.storage_offset()))
                    if key not in frozen:
                        frozen[key] = nn.Parameter(value.clone() if own.requires_grad else value, False)
                    tensors[id(own)] = frozen[key]
            module = twinning(predictor.plain, tensors)(predictor.plain)
            derive(module)
            yield rank, module
