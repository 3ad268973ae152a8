"""Running one model on many sets of weights, with `torch.func.vmap` or in a loop."""

import copy
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.utils._pytree import tree_map, tree_map_only

# Receives one member, as a function, and that member's data.
Task = Callable[[Callable[..., Any], Any], Any]

_CONVOLUTIONS = nn.modules.conv._ConvNd
_WITHOUT_BATCHING_RULE = (nn.RNNBase, nn.RNNCellBase, nn.MultiheadAttention, nn.EmbeddingBag)


def suits_vmap(model: nn.Module, device: torch.device) -> bool:
    """Say whether vmap should beat a loop. The answer never depends on timing, so seeded runs repeat."""
    slow = (*_WITHOUT_BATCHING_RULE, _CONVOLUTIONS) if device.type == "cpu" else _WITHOUT_BATCHING_RULE
    return not any(
        isinstance(module, slow) or getattr(module, "sparse", 0) is True for module in model.modules()
    )


def copy_with(model: nn.Module, tensors: dict[str, Tensor]) -> nn.Module:
    """Return a deep copy of `model` that holds `tensors` as its parameters and buffers, tied as before."""
    memo: dict[int, Any] = {
        id(p): nn.Parameter(tensors[name], p.requires_grad) for name, p in model.named_parameters()
    }
    memo.update({id(buffer): tensors[name] for name, buffer in model.named_buffers()})
    for module in model.modules():  # deepcopy refuses a computed weight, such as weight_norm's
        memo.update({id(t): t.detach().clone() for t in _plain_tensors(module).values() if not t.is_leaf})
    return copy.deepcopy(model, memo)


class Runner:
    """Calls `model` once for each row of stacked parameters and buffers, and stacks the results.

    With `vectorize=None`, a kind of call on which vmap has failed is looped from then on.
    """

    def __init__(self, model: nn.Module, vectorize: bool | None = None) -> None:
        self.model, self.vectorize = model, vectorize
        self.looped: set[Hashable] = set()

    def __call__(
        self,
        task: Task,
        params: dict[str, Tensor],
        buffers: dict[str, Tensor],
        data: Any,
        *,
        per_member: bool = False,
        kind: Hashable = None,
    ) -> Any:
        """Run `task` for each member. What a member writes to its buffers goes to its row of `buffers`."""
        arguments = (task, params, buffers, data, per_member)
        first = next(iter(params.values()))
        if self.vectorize is not None:
            return self._vmap(*arguments) if self.vectorize else self._loop(*arguments)
        if len(first) == 1 or kind in self.looped or not suits_vmap(self.model, first.device):
            return self._loop(*arguments)
        undo = _snapshot(buffers, first.device)
        try:
            return self._vmap(*arguments)
        except Exception:
            undo()
        result = self._loop(*arguments)  # a fault of the model or the data is raised here, in plain terms
        self.looped.add(kind)
        return result

    def _one(
        self, task: Task, params: dict[str, Tensor], buffers: dict[str, Tensor], data: Any
    ) -> tuple[Any, dict[str, Tensor]]:
        """Return the task's result, and the buffers that the model replaced instead of updating in place."""
        state = {**params, **buffers}
        result = task(lambda *args, **kwargs: functional_call(self.model, state, args, kwargs), data)
        return result, {name: state[name] for name, buffer in buffers.items() if state[name] is not buffer}

    def _vmap(
        self, task: Task, params: dict[str, Tensor], buffers: dict[str, Tensor], data: Any, per_member: bool
    ) -> Any:
        axes = tree_map(lambda leaf: 0 if isinstance(leaf, Tensor) else None, data) if per_member else None
        attributes = [(module, _plain_tensors(module)) for module in self.model.modules()]
        try:
            result, replaced = vmap(self._one, (None, 0, 0, axes), randomness="different")(
                task, params, buffers, data
            )
        finally:  # a tensor that the model kept from inside vmap could be neither copied nor saved
            for module, before in attributes:
                vars(module).update({name: before.get(name) for name in _plain_tensors(module)})
        for name, value in replaced.items():
            buffers[name].data.copy_(value.detach())
        return result

    def _loop(
        self, task: Task, params: dict[str, Tensor], buffers: dict[str, Tensor], data: Any, per_member: bool
    ) -> Any:
        results = []
        for i, rows in enumerate(zip(*(stack.unbind() for stack in params.values()), strict=True)):
            # Through .data, one member's update does not void what another saved for its backward pass.
            own = {name: stack.data[i] for name, stack in buffers.items()}
            batch = row(data, i) if per_member else data
            batch = tree_map_only(Tensor, Tensor.clone, batch)  # the model may work in place
            result, replaced = self._one(task, dict(zip(params, rows, strict=True)), own, batch)
            for name, value in replaced.items():
                own[name].data.copy_(value.detach())
            results.append(result)
        return tree_map(lambda *xs: torch.stack(xs) if isinstance(xs[0], Tensor) else xs[0], *results)


def row(tree: Any, index: int) -> Any:
    """Index each tensor in a nest of tuples, lists and dicts."""
    return tree[index] if isinstance(tree, Tensor) else tree_map_only(Tensor, lambda t: t[index], tree)


def _plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {name: value for name, value in vars(module).items() if type(value) is Tensor}


def _snapshot(buffers: dict[str, Tensor], device: torch.device) -> Callable[[], None]:
    """Return a function that puts the buffers and the random generators back as they are now."""
    values = {name: buffer.clone() for name, buffer in buffers.items()}
    cpu_state = torch.get_rng_state()
    backend = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
    device_state = backend.get_rng_state(device) if backend else None

    def undo() -> None:
        for name, value in values.items():
            buffers[name].data.copy_(value)
        torch.set_rng_state(cpu_state)
        if backend:
            backend.set_rng_state(device_state, device)

    return undo
