"""Running one model on many sets of weights, with `torch.func.vmap` or in a loop."""

import copy
import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_map_only, tree_unflatten

# Receives the model, which holds one member's tensors for the time, and that member's data.
Task = Callable[[nn.Module, Any], Any]

_WITHOUT_BATCHING_RULE = (nn.RNNBase, nn.RNNCellBase, nn.MultiheadAttention, nn.EmbeddingBag)
# vmap makes a convolution grouped. On a CPU that beats the loop's overhead only for small activations.
_SMALL_ACTIVATIONS = 2**17
_LONG_BATCH = 32


def copy_with(model: nn.Module, tensors: dict[str, Tensor]) -> nn.Module:
    """Return a deep copy of `model` that holds `tensors` as its parameters and buffers, tied as before."""
    memo: dict[int, Any] = {
        id(p): nn.Parameter(tensors[name], p.requires_grad) for name, p in model.named_parameters()
    }
    memo.update({id(buffer): tensors[name] for name, buffer in model.named_buffers()})
    for module in model.modules():  # deepcopy refuses a computed weight, such as weight_norm's
        memo.update({id(t): t.detach().clone() for t in _plain_tensors(module).values() if not t.is_leaf})
    return copy.deepcopy(model, memo)


def cloned(tree: Any) -> Any:
    """Copy each tensor in a nest of tuples, lists and dicts, for a model that may work on it in place."""
    return tree_map_only(Tensor, Tensor.clone, tree)


def row(tree: Any, index: int) -> Any:
    """Index each tensor in a nest of tuples, lists and dicts."""
    return tree[index] if isinstance(tree, Tensor) else tree_map_only(Tensor, lambda t: t[index], tree)


class Runner:
    """Calls `model` once for each row of stacked parameters and buffers, and stacks the results.

    It tries the ways of doing so from the fastest, and remembers which have failed on each kind of call. The
    choice never depends on timing, so seeded runs repeat.
    """

    def __init__(self, model: nn.Module, vectorize: bool | None = None) -> None:
        self.model, self.vectorize = model, vectorize
        self.failed: set[tuple[Hashable, str]] = set()
        self.proven: set[tuple[Hashable, str]] = set()

    def __call__(
        self,
        task: Task,
        data: Any,
        stacks: dict[str, Tensor] | None = None,
        *,
        per_member: bool = False,
        kind: Hashable = None,
    ) -> Any:
        """Run `task` on each row of `stacks`, by default the model's own tensors. Buffers change there."""
        call, kind = _Call(self.model, stacks, task, data, per_member), (kind, per_member)
        *shortcuts, surest = [way for way in self._ways(call) if (kind, way) not in self.failed]
        failures = []
        for way in shortcuts:
            undo = _snapshot(call.buffers, call.device)
            try:
                result = self._attempt(call, way, kind)
                break
            except Exception:
                undo()
                failures.append((kind, way))
        else:  # a fault of the model or the data is raised here, in plain terms
            result = self._attempt(call, surest, kind)
        self.failed.update(failures)
        return result

    def _attempt(self, call: "_Call", way: str, kind: Hashable) -> Any:
        """The first use of vmap is watched, and gets a copy of the data in case it fails halfway."""
        if way == "loop" or torch.compiler.is_compiling() or (kind, way) in self.proven:
            return getattr(call, way)()
        trial = copy.copy(call)
        trial.data = cloned(call.data)
        with _RefuseWrongGradients():
            result = getattr(trial, way)()
        self.proven.add((kind, way))
        return result

    def _ways(self, call: "_Call") -> list[str]:
        if self.vectorize is False or (self.vectorize is None and not call.suits_vmap()):
            return ["loop"]
        is_faster = call.device.type == "cpu" and call.linears and not torch.compiler.is_compiling()
        return ["vmap_transposed"] * bool(is_faster) + ["vmap"] + ["loop"] * (self.vectorize is None)


class _RefuseWrongGradients(TorchFunctionMode):
    """Given each member's own indices, vmap joins the tables and applies `padding_idx` to one alone."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_padded = func is nn.functional.embedding and kwargs.get("padding_idx") is not None
        if is_padded and torch._C._functorch.is_batchedtensor(args[0]):
            raise ValueError(
                "vmap gives wrong gradients for an embedding with padding_idx when each chain has its own "
                "indices. Leave out vectorize=True."
            )
        return func(*args, **kwargs)


class _Call:
    """One run of a task. It walks the model once; `functional_call` would be slow for a small one."""

    def __init__(
        self, model: nn.Module, stacks: dict[str, Tensor] | None, task: Task, data: Any, per_member: bool
    ) -> None:
        self.model, self.task, self.data, self.per_member = model, task, data, per_member
        self.modules: list[nn.Module] = []
        self.stacks: list[Tensor] = []
        self.slots: list[tuple[dict[str, Any], str, Tensor, int]] = []  # a tied tensor has several
        self.buffer_indices: list[int] = []
        indices: dict[int, int] = {}
        for prefix, module in model.named_modules():
            self.modules.append(module)
            for table in (module._parameters, module._buffers):
                for key, own in table.items():
                    if own is None:
                        continue
                    if id(own) not in indices:
                        stack = own if stacks is None else stacks.get(f"{prefix}.{key}" if prefix else key)
                        if stack is None:
                            continue
                        indices[id(own)] = len(self.stacks)
                        if table is module._buffers:
                            self.buffer_indices.append(len(self.stacks))
                        self.stacks.append(stack)
                    self.slots.append((table, key, own, indices[id(own)]))
        self.device = self.stacks[0].device
        self.buffers = [self.stacks[index] for index in self.buffer_indices]
        self.linears = [m for m in self.modules if type(m) is nn.Linear and "forward" not in vars(m)]

    def suits_vmap(self) -> bool:
        members, channels = len(self.stacks[0]), 0
        if self._renormalizes():
            return False
        for module in self.modules:
            if isinstance(module, _WITHOUT_BATCHING_RULE) or vars(module).get("sparse") is True:
                return False
            if self.per_member and vars(module).get("padding_idx") is not None:
                return False
            if isinstance(module, nn.modules.conv._ConvNd):
                channels = max(channels, module.out_channels)
        if channels and self.device.type == "cpu":
            entries = sum(leaf.numel() for leaf in tree_leaves(self.data) if isinstance(leaf, Tensor))
            return (
                members > 1
                and channels * entries // (members if self.per_member else 1) <= _SMALL_ACTIVATIONS
            )
        return members > 1

    def vmap_transposed(self) -> Any:
        """Keep the batch innermost, which vectorizes narrow layers. A model that calls `view` may fail."""
        for linear in self.linears:
            vars(linear)["forward"] = functools.partial(_transposed_linear, linear)
        try:
            result = self.vmap(_lean_vmap)
        finally:
            for linear in self.linears:
                del vars(linear)["forward"]
        return (
            result.contiguous()
            if isinstance(result, Tensor)
            else tree_map_only(Tensor, Tensor.contiguous, result)
        )

    def vmap(self, mapper: Callable[..., Any] = vmap) -> Any:
        # vmap is slow to walk through nests, so it is handed tensors alone.
        leaves, spec = tree_flatten(self.data) if self.per_member else ([], None)
        count = len(self.stacks)
        replaced: list[int] = []

        def member(*tensors: Tensor) -> Any:
            data, rows = self.data, iter(tensors[count:])
            if spec is not None:
                data = tree_unflatten([next(rows) if isinstance(x, Tensor) else x for x in leaves], spec)
            result, new = self._member(tensors, data)
            replaced.extend(new)
            return (result, list(new.values())) if new else result

        attributes = [_plain_tensors(module) for module in self.modules]
        try:
            result = mapper(member, randomness="different")(
                *self.stacks, *(x for x in leaves if isinstance(x, Tensor))
            )
        finally:  # a tensor that the model kept from inside vmap could be neither copied nor saved
            for module, before in zip(self.modules, attributes, strict=True):
                for name in _plain_tensors(module):
                    vars(module)[name] = before.get(name)
        if replaced:
            result, values = result
            for index, value in zip(replaced, values, strict=True):
                self.stacks[index].data.copy_(value.detach())
        return result

    def loop(self) -> Any:
        def rows_of(index: int, stack: Tensor) -> Any:
            # Through .data, one member's update does not void a buffer that another saved for backward.
            if index in self.buffer_indices:
                return [stack.data[i] for i in range(len(stack))]
            # unbind has the cheaper backward pass, but its rows may not be changed in place.
            return [stack[i] for i in range(len(stack))] if renormalizes else stack.unbind()

        renormalizes = self._renormalizes()
        columns = [rows_of(index, stack) for index, stack in enumerate(self.stacks)]
        results = []
        for i, rows in enumerate(zip(*columns, strict=True)):
            data = row(self.data, i) if self.per_member else self.data
            result, new = self._member(rows, cloned(data))
            for index, value in new.items():
                rows[index].data.copy_(value.detach())
            results.append(result)
        return tree_map(lambda *xs: torch.stack(xs) if isinstance(xs[0], Tensor) else xs[0], *results)

    def _renormalizes(self) -> bool:
        return any(vars(module).get("max_norm") is not None for module in self.modules)

    def _member(self, rows: tuple[Tensor, ...], data: Any) -> tuple[Any, dict[int, Tensor]]:
        """Return the task's result, and the buffers that the model replaced instead of updating in place."""
        try:
            for table, key, _, index in self.slots:
                table[key] = rows[index]
            result = self.task(self.model, data)
            return result, {
                index: table[key]
                for table, key, _, index in self.slots
                if table[key] is not rows[index] and index in self.buffer_indices
            }
        finally:
            for table, key, own, _ in self.slots:
                table[key] = own


def _lean_vmap(function: Callable[..., Any], randomness: str) -> Callable[..., Any]:
    """Like `vmap`, less its checks of each argument. Should torch drop these internals, the next way runs."""

    def mapped(*stacks: Tensor) -> Any:
        functorch, members = torch._C._functorch, len(stacks[0])
        if any(stack.shape[0] != members for stack in stacks):
            raise ValueError("The stacks differ in length.")
        _load_batching_rules()
        level = functorch._vmap_increment_nesting(members, randomness)
        try:
            result = function(*[functorch._add_batch_dim(stack, 0, level) for stack in stacks])

            def unbatch(tensor: Tensor) -> Tensor:
                return functorch._remove_batch_dim(tensor, level, members, 0)

            return unbatch(result) if isinstance(result, Tensor) else tree_map(unbatch, result)
        finally:
            functorch._vmap_decrement_nesting()

    return mapped


@functools.cache
def _load_batching_rules() -> None:
    """torch registers some of them at the first call of the real `vmap`."""
    vmap(torch.neg)(torch.zeros(1, device="cpu"))


def _transposed_linear(linear: nn.Linear, input: Tensor) -> Tensor:
    """Compute (W x' + b)' for all members as one operation, where vmap's own rule would record a dozen."""
    weight, bias, functorch = linear.weight, linear.bias, torch._C._functorch
    if input.ndim != 2 or len(input) < _LONG_BATCH or not functorch.is_batchedtensor(weight):
        return nn.functional.linear(input, weight, bias)
    level = functorch.maybe_get_level(weight)

    def stack_of(tensor: Tensor) -> Tensor:
        stack, axis = functorch._unwrap_batched(tensor, level)
        return stack if axis in (0, None) else stack.movedim(axis, 0)

    weights, columns = stack_of(weight), stack_of(input).mT
    if columns.ndim == 2:  # the members share it
        columns = columns.contiguous().expand(len(weights), -1, -1)
    product = weights.bmm(columns) if bias is None else stack_of(bias).unsqueeze(-1).baddbmm(weights, columns)
    return functorch._add_batch_dim(product.mT, 0, level)


def _plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    if Tensor not in map(type, vars(module).values()):  # the usual case, found without a Python loop
        return {}
    return {name: value for name, value in vars(module).items() if type(value) is Tensor}


def _snapshot(buffers: list[Tensor], device: torch.device) -> Callable[[], None]:
    """Return a function that puts the buffers and the random generators back as they are now."""
    values = [buffer.clone() for buffer in buffers]
    cpu_state = torch.get_rng_state()
    backend = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
    device_state = backend.get_rng_state(device) if backend else None

    def undo() -> None:
        for buffer, value in zip(buffers, values, strict=True):
            buffer.data.copy_(value)
        torch.set_rng_state(cpu_state)
        if backend:
            backend.set_rng_state(device_state, device)

    return undo
