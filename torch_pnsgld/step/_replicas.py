"""Other ranks that hold the same tensors, or parts of them, and the wrappers that a sampler cannot serve.

torch's wrappers leave no mark on a parameter, so they are looked for among the process's objects and the
callers. That happens only in a run of several ranks, and only when groups are built.
"""

import gc
import sys
import traceback
import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

if TYPE_CHECKING:
    from ._group import Group

_INSTEAD = "Use DistributedDataParallel with the sampler itself, or FSDP2's fully_shard."


def has_several_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _instances(kind: type) -> list[Any]:
    return [each for each in gc.get_objects() if issubclass(type(each), kind)]


def refuse_unmarked_shards(groups: Sequence[dict[str, Any]]) -> None:
    """Raise if each rank holds other entries as ordinary tensors. They would all get the same noise."""
    if not has_several_ranks():
        return
    params = [param for options in groups for param in options["params"]]
    wrapper = _sharding_wrapper(params) or _replaced_by_shards(groups)
    if wrapper:
        raise ValueError(
            f"{wrapper} gives each rank a part of the parameters as ordinary tensors. A sampler would add "
            f"the same noise to all parts, and its sets would see one part only. {_INSTEAD}"
        )


def _sharding_wrapper(params: Sequence[Tensor]) -> str | None:
    if any(hasattr(param, "ds_id") for param in params):
        return "DeepSpeed's ZeRO"
    identities = set(map(id, params))
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp and any(getattr(param, "_fsdp_flattened", False) for param in params):
        for wrapper in _instances(fsdp.FullyShardedDataParallel):
            is_sharded = wrapper.sharding_strategy is not fsdp.ShardingStrategy.NO_SHARD
            if is_sharded and not identities.isdisjoint(map(id, wrapper.parameters())):
                return "FullyShardedDataParallel (FSDP1)"
    zero = sys.modules.get("torch.distributed.optim")
    if zero and _is_called_by(zero.ZeroRedundancyOptimizer):
        return "ZeroRedundancyOptimizer"
    return None


def _is_called_by(kind: type) -> bool:
    return any(issubclass(type(frame.f_locals.get("self")), kind) for frame, _ in traceback.walk_stack(None))


def _replaced_by_shards(groups: Sequence[dict[str, Any]]) -> str | None:
    """DeepSpeed swaps a group's tensors for this rank's slice of their concatenation."""
    for options in groups:
        shapes = tuple(tuple(param.shape) for param in options["params"])
        if "deepspeed" in sys.modules and shapes != tuple(options.get("shapes", shapes)):
            return "DeepSpeed's ZeRO"
    return None


class _Witness:
    """A forward hook that notes that its module has run."""

    has_run = False

    def __call__(self, *_: Any) -> None:
        self.has_run = True


class Replicas:
    """Finds the ranks that must use the same metric as this one.

    A solver may return other eigenvectors for matrices that differ by rounding, or on another processor.
    The noise then differs, and nothing would bring the replicas' weights together again.
    """

    def __init__(self) -> None:
        self._witnesses: weakref.WeakKeyDictionary[Any, _Witness] = weakref.WeakKeyDictionary()

    def look_for_wrappers(self) -> None:
        if not has_several_ranks():
            return
        for wrapper in _instances(DistributedDataParallel):
            if hasattr(wrapper, "reducer") and wrapper not in self._witnesses:
                witness = _Witness()
                self._witnesses[wrapper] = witness
                hook = wrapper.register_forward_pre_hook(witness)
                weakref.finalize(self, hook.remove)

    def end_step(self) -> None:
        for witness in self._witnesses.values():
            witness.has_run = False

    def broadcaster(self, groups: Sequence["Group"]) -> Callable[[Tensor], None]:
        """Return a function that gives a contiguous tensor the values of the groups' first rank."""
        process_groups = self._process_groups(groups)

        def broadcast(tensor: Tensor) -> None:
            for ranks in process_groups:
                dist.broadcast(tensor, dist.get_global_rank(ranks, 0), group=ranks)

        return broadcast

    def _process_groups(self, groups: Sequence["Group"]) -> list[Any]:
        shards = groups[0].shards
        if shards:
            return [shards.mesh.get_group(axis) for axis in range(shards.mesh.ndim)]
        unseen = {id(param) for group in groups for param in group.params}
        process_groups = set()
        for wrapper, witness in self._witnesses.items():
            # One rank may train the wrapper's module by itself, and under `Join` some ranks have stopped.
            if not witness.has_run or wrapper._join_config.enable:
                continue
            named = wrapper.module.named_parameters()
            replicated = {id(param) for name, param in named if name not in wrapper.parameters_to_ignore}
            if unseen & replicated:
                unseen -= replicated
                process_groups.add(wrapper.process_group)
        return list(process_groups) if not unseen and len(process_groups) == 1 else []
