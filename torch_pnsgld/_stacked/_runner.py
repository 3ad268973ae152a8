"""Running one model on many sets of weights, with `torch.func.vmap` or in a loop."""

import contextlib
import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.func import vmap

from ._derived import derivations
from ._nests import Stack, Structure, cloned, flatten, is_plain_leaf, tensors_in, unflatten
from ._overrides import AutocastLinear, BatchingRules, Substitution
from ._sharing import parameter

_WITHOUT_BATCHING_RULE = (nn.RNNBase, nn.RNNCellBase, nn.EmbeddingBag)
# vmap makes a convolution grouped. On a CPU that beats the loop's overhead only for small activations.
_SMALL_ACTIVATIONS = 2**17


class Request(NamedTuple):
    """`then(task(model, data))` for each member, while the model holds that member's tensors."""

    task: Callable[[nn.Module, Any], Any]
    data: Any
    kind: Hashable = None  # requests of one kind can be run in the same ways
    per_member: bool = False  # whether the data's tensors have a leading axis of members
    then: Callable[[Any], Any] | None = None
    then_may_vectorize: bool = True  # if not, it sees ordinary tensors, and so may have side effects
    # What replaces a tensor, by its id: `[members, ...]`, or one value for all. Others stay as they are.
    stacks: dict[int, Tensor] | None = None  # by default the model's own tensors are the stacks
    shared: dict[int, Tensor] | None = None
    reads_other_tensors: bool = False  # whether the model may use stacks that it has not registered
    replaced: set[int] | None = None  # gains the ids of the shared tensors that the model has replaced


def copy_with(model: nn.Module, tensors: dict[str, Tensor]) -> nn.Module:
    """Return a deep copy of `model` that holds `tensors` as its parameters and buffers, tied as before."""
    memo: dict[int, Any] = {id(buffer): tensors[name] for name, buffer in model.named_buffers()}
    memo |= {id(p): parameter(tensors[name], p.requires_grad) for name, p in model.named_parameters()}
    for module in model.modules():  # deepcopy refuses a computed weight, such as weight_norm's
        memo.update({id(t): t.detach().clone() for t in _plain_tensors(module).values() if not t.is_leaf})
    return copy.deepcopy(model, memo)


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has a class of its own for that."""
    is_named = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        type(error) is RuntimeError and is_named
    )


class Runner:
    """Runs a request once for each row of stacked parameters and buffers. Stacked buffers change in place.

    It tries vmap before a loop, and remembers the kinds of request on which vmap has failed. The choice never
    depends on timing, so seeded runs repeat.

    A model that `is_twin` stands in for the user's, which their code may still reach by another way.
    """

    def __init__(self, model: nn.Module, vectorize: bool | None = None, *, is_twin: bool = False) -> None:
        self.model = model
        self.vectorize = vectorize
        self.is_twin = is_twin
        self.failed: set[tuple[Hashable, str]] = set()
        self.proven: set[tuple[Hashable, str]] = set()
        self.attending: set[Hashable] = set()  # the kinds that have used attention under vmap
        # By kind and stage: whether the code reached the tensors by an alias, on its first call.
        self.aliases: dict[tuple[Hashable, str], bool] = {}
        modules = model.modules() if is_twin else ()
        # The original's plain tensors, and their slots.
        self.kept = [(t, vars(m), name) for m in modules for name, t in _plain_tensors(m).items()]

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking = {"aliases": {}, "is_twin": False, "kept": [], "attending": set()}  # in older pickles
        vars(self).update(lacking | state)

    def __call__(self, request: Request) -> Stack:
        call = _Call(self, request)
        kind = (request.kind, request.per_member)
        if self.vectorize:
            return self._vmap(call, kind)
        # A twin may run beside training, whose random numbers must not be wound back.
        undo = snapshot(call.buffers, None if self.is_twin else call.device)
        tries_vmap = self.vectorize is None and (kind, "vmap") not in self.failed and call.suits_vmap()
        has_failed = False
        if tries_vmap:
            try:
                return self._vmap(call, kind)
            except Exception as error:
                undo()
                has_failed = not is_out_of_memory(error)
                if not (has_failed or self.is_twin):  # in training, a loop would need as much memory
                    raise
        try:
            result = call.loop()  # a fault of the model or the data is raised here, in plain terms
        except Exception:
            undo()
            raise
        if has_failed:
            self.failed.add((kind, "vmap"))
        return result

    def _vmap(self, call: "_Call", kind: Hashable) -> Stack:
        """The first use of vmap is watched, and gets a copy of the data in case it fails halfway."""
        if torch.compiler.is_compiling():
            return call.finish(call.vmap())
        is_proven = (kind, "vmap") in self.proven
        if not is_proven:
            call = copy.copy(call)
            call.data = cloned(call.data)
        rules = BatchingRules()
        with rules if not is_proven or kind in self.attending else contextlib.nullcontext():
            result = call.vmap()
        result = call.finish(result)
        self.proven.add((kind, "vmap"))
        if rules.has_attended:
            self.attending.add(kind)
        return result


class _Call:
    """One run of a request. It walks the model once; `functional_call` would be slow for a small one."""

    def __init__(self, runner: Runner, request: Request) -> None:
        self.runner = runner
        self.request = request
        self.data = request.data
        self.modules = list(runner.model.modules())
        # A tied tensor has several slots.
        slots: list[tuple[dict[str, Any], str, Tensor, bool]] = [
            (table, key, own, table is module._buffers)
            for module in self.modules
            for table in (module._parameters, module._buffers)
            for key, own in table.items()
            if own is not None
        ]
        stacks = {id(own): own for _, _, own, _ in slots} if request.stacks is None else request.stacks
        self.stacks = list(stacks.values())
        indices = {key: index for index, key in enumerate(stacks)}
        self.indices = indices
        shared = request.shared or {}
        self.slots = [(t, key, own, indices[id(own)]) for t, key, own, _ in slots if id(own) in indices]
        self.shared_slots = [(t, key, own, shared[id(own)]) for t, key, own, _ in slots if id(own) in shared]
        buffer_ids = [id(own) for _, _, own, is_buffer in slots if is_buffer]
        self.buffer_indices = {indices[key] for key in buffer_ids if key in indices}
        self.members = len(self.stacks[0])
        self.device = self.stacks[0].device
        self.buffers = [self.stacks[index] for index in self.buffer_indices]
        self.derivations = list(derivations(self.modules))
        if runner.is_twin:  # a module may work out, on leaving training mode, what it then keeps fixed
            self.derivations += [m.eval for m in self.modules if type(m).train is not nn.Module.train]

    def suits_vmap(self) -> bool:
        members = self.members
        channels = 0
        if self._renormalizes():
            return False
        for module in self.modules:
            if isinstance(module, nn.MultiheadAttention) and torch.compiler.is_compiling():
                return False
            if isinstance(module, nn.EmbeddingBag) and self.request.per_member:
                return False
            # A layer that is the same for all members works once, or on one larger batch.
            if not any(map(self._is_stacked, _weights(module))):
                continue
            if isinstance(module, _WITHOUT_BATCHING_RULE) or vars(module).get("sparse") is True:
                return False
            if self.request.per_member and vars(module).get("padding_idx") is not None:
                return False
            if isinstance(module, nn.modules.conv._ConvNd):
                channels = max(channels, module.out_channels)
        if channels and self.device.type == "cpu":
            entries = sum(tensor.numel() for tensor in tensors_in(self.data))
            activations = channels * entries // (members if self.request.per_member else 1)
            return members > 1 and activations <= _SMALL_ACTIVATIONS
        return members > 1

    def _is_stacked(self, tensor: Tensor | None) -> bool:
        return id(tensor) in self.indices

    def vmap(self) -> Stack:
        # vmap is slow to walk through nests, so it is handed tensors alone, and returns them alone.
        request = self.request
        count = len(self.stacks)
        inputs, form = flatten(self.data, whole_without_tensors=True) if request.per_member else ([], None)
        seen: list[Any] = []

        def member(*tensors: Tensor) -> tuple[Tensor, ...]:
            data = unflatten(_refill(inputs, tensors[count:]), form) if request.per_member else self.data
            then = request.then if request.then_may_vectorize else None
            leaves, structure, new = self._member(tensors[:count], request.task, data, then)
            odd = [leaf for leaf in leaves if not is_plain_leaf(leaf)]
            if odd:
                raise TypeError(f"vmap cannot return a {type(odd[0]).__name__}. Leave out vectorize=True.")
            seen.extend((leaves, structure, list(new)))
            return (*new.values(), *[leaf for leaf in leaves if isinstance(leaf, Tensor)])

        attributes = self._attributes()
        try:
            mapped = vmap(member, randomness="different")
            with AutocastLinear() if torch.is_autocast_enabled("cpu") else contextlib.nullcontext():
                results = mapped(*self.stacks, *(x for x in inputs if isinstance(x, Tensor)))
        finally:  # a tensor that the model kept from inside vmap could be neither copied nor saved
            has_kept = self._restore(attributes)
        if has_kept and request.then is not None and not request.then_may_vectorize:
            raise RuntimeError("What follows the model may read a tensor that the model kept.")
        leaves, structure, replaced = seen
        for index, value in zip(replaced, results, strict=False):
            self.stacks[index].data.copy_(value.detach())
        return Stack(_refill(leaves, results[len(replaced) :]), structure, self.members)

    def finish(self, outputs: Stack) -> Stack:
        """Apply `then`, member by member, if vmap has not."""
        then = self.request.then
        if then is None or self.request.then_may_vectorize:
            return outputs
        rows = zip(*(stack.unbind() for stack in self.stacks), strict=True)
        results = []
        for index, tensors in enumerate(rows):
            leaves, structure, _ = self._member(tensors, lambda _, output: output, outputs.row(index), then)
            results.append((leaves, structure))
        return Stack.of(results)

    def loop(self) -> Stack:
        def rows_of(index: int, stack: Tensor) -> Any:
            # Through .data, one member's update does not void a buffer that another saved for backward.
            if index in self.buffer_indices:
                return [stack.data[i] for i in range(len(stack))]
            # unbind has the cheaper backward pass, but its rows may not be changed in place.
            return [stack[i] for i in range(len(stack))] if renormalizes else stack.unbind()

        request = self.request
        renormalizes = self._renormalizes()
        columns = [rows_of(index, stack) for index, stack in enumerate(self.stacks)]
        inputs = Stack(*flatten(self.data, whole_without_tensors=True), self.members)
        attributes = self._attributes() if self.runner.is_twin else None
        results = []
        for i, rows in enumerate(zip(*columns, strict=True)):
            copies = inputs.map(lambda x, i=i: (x[i] if request.per_member else x).clone())  # type: ignore[misc]
            data = unflatten(copies.leaves, copies.structure)
            leaves, structure, new = self._member(rows, request.task, data, request.then)
            for index, value in new.items():
                rows[index].data.copy_(value.detach())
            results.append((leaves, structure))
            if attributes:  # one draw's cache must not serve the next
                self._restore(attributes)
        return Stack.of(results)

    def _attributes(self) -> list[dict[str, Any]]:
        return [vars(module).copy() for module in self.modules]

    def _restore(self, attributes: list[dict[str, Any]]) -> bool:
        """Put back the modules' plain tensors. Say whether the model had set any."""
        has_kept = False
        for module, before in zip(self.modules, attributes, strict=True):
            for name, value in _plain_tensors(module).items():
                has_kept |= value is not before.get(name)
                if name in before:
                    vars(module)[name] = before[name]
                else:
                    del vars(module)[name]
        return has_kept

    def _renormalizes(self) -> bool:
        return any(vars(module).get("max_norm") is not None for module in self.modules)

    def _member(
        self, rows: Sequence[Tensor], task: Callable[..., Any], data: Any, then: Callable[[Any], Any] | None
    ) -> tuple[list[Any], Structure | None, dict[int, Tensor]]:
        """Return the flattened result, and the buffers that the model replaced rather than updated."""
        request = self.request
        try:
            for table, key, _, index in self.slots:
                table[key] = rows[index]
            for table, key, _, value in self.shared_slots:
                table[key] = value
            for derivation in self.derivations:
                derivation()
            result = self._watched("task", rows, request.reads_other_tensors, task, self.runner.model, data)
            if then is not None:
                result = self._watched("then", rows, not request.then_may_vectorize, then, result)
            leaves, structure = flatten(result)
            if not torch.compiler.is_compiling():
                leaves = [rows[self.indices[id(x)]] if id(x) in self.indices else x for x in leaves]
            if request.replaced is not None:
                request.replaced.update(id(own) for t, key, own, x in self.shared_slots if t[key] is not x)
            buffers = [(i, table[key]) for table, key, _, i in self.slots if i in self.buffer_indices]
            return leaves, structure, {i: buffer for i, buffer in buffers if buffer is not rows[i]}
        finally:
            for table, key, own, _ in (*self.slots, *self.shared_slots):
                table[key] = own

    def _watched(self, stage: str, rows: Sequence[Tensor], always: bool, function: Any, *args: Any) -> Any:
        """Call it under a `Substitution`, which is slow, unless its first call has needed none."""
        runner = self.runner
        key = (self.request.kind, stage)
        if not (always or runner.aliases.get(key, not torch.compiler.is_compiling())):
            return function(*args)
        kept = {id(old): slot[name] for old, slot, name in runner.kept if slot.get(name, old) is not old}
        replacements = {**kept, **(self.request.shared or {}), **dict(zip(self.indices, rows, strict=True))}
        with Substitution(replacements, evaluates=runner.is_twin and stage == "then") as substitution:
            result = substitution.replace(function(*args))
        runner.aliases.setdefault(key, substitution.was_needed)
        return result


def _weights(module: nn.Module) -> Iterable[Tensor | None]:
    return module.parameters() if "parametrizations" in module._modules else module._parameters.values()


def _refill(leaves: list[Any], tensors: Sequence[Tensor]) -> list[Any]:
    rest = iter(tensors)
    return [next(rest) if isinstance(leaf, Tensor) else leaf for leaf in leaves]


def _plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    if Tensor not in map(type, vars(module).values()):  # the usual case, found without a Python loop
        return {}
    return {name: value for name, value in vars(module).items() if type(value) is Tensor}


def snapshot(buffers: list[Tensor], device: torch.device | None) -> Callable[[], None]:
    """Return a function that puts the buffers back as they are now, and the generators, given a device."""
    values = [buffer.clone() for buffer in buffers]
    cpu_state = torch.get_rng_state()
    backend = None if device is None or device.type in ("cpu", "meta") else torch.get_device_module(device)
    device_state = backend.get_rng_state(device) if backend else None

    def undo() -> None:
        for buffer, value in zip(buffers, values, strict=True):
            buffer.data.copy_(value)
        if device is not None:
            torch.set_rng_state(cpu_state)
        if backend:
            backend.set_rng_state(device_state, device)

    return undo
