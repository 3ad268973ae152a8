"""Groups of `DTensor` parameters, where each rank steps its own shard of x."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._norms import norm
from ..constraints import BallForm, Box, BoxForm, Constraint, L2Ball


def is_dtensor(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import, and loaded if a DTensor exists
    return module is not None and isinstance(tensor, module.DTensor)


def sharded_like(whole: Tensor, param: Any, axes: Sequence[int] | None = None) -> Any:
    """Return a tensor that every rank holds as a `DTensor` that is placed like `param`.

    If `axes` of the mesh are given, it is replicated along the others.
    """
    from torch.distributed.tensor import DTensor, Replicate

    mesh = param.device_mesh
    replicated = DTensor.from_local(whole.to(param.device), mesh, [Replicate()] * mesh.ndim)
    placements = [
        own if axes is None or at in axes else Replicate() for at, own in enumerate(param.placements)
    ]
    return replicated.redistribute(placements=placements)


def first_index(shards: "Shards | None", axes: Sequence[int], length: int, device: torch.device) -> int:
    """Return where this rank's `length` rows begin, among those that are sharded over these axes."""
    if shards is None or not axes:
        return 0
    lengths = torch.zeros(math.prod(map(shards.mesh.size, axes)), dtype=torch.int64, device=device)
    position = shards.position(axes)
    lengths[position] = length
    return int(shards.reduce(lengths, axes=axes)[:position].sum())


class Shards:
    """The mesh that a group is spread over, and the collectives that its step needs."""

    def __init__(
        self,
        params: Sequence[Any],
        names: Sequence[str],
        chains: int | None,
        module_without_closed_form: str | None,
    ) -> None:
        self.params = params
        first = next(param for param in params if is_dtensor(param))
        self.mesh = first.device_mesh
        self.axes = _sharded_axes(first)
        for param, name in zip(params, names, strict=True):
            if not is_dtensor(param) or param.device_mesh != self.mesh or _sharded_axes(param) != self.axes:
                raise ValueError(
                    f"Tensor {name} is not sharded over the same mesh axes as the DTensors of its group. "
                    "Put it in a parameter group of its own."
                )
        if chains is not None:
            raise ValueError(f"chains={chains} cannot be used with sharded tensors. Run one chain a mesh.")
        if module_without_closed_form:
            raise ValueError(
                f"{module_without_closed_form} cannot act on sharded (DTensor) parameters. Use a Box or an "
                "L2Ball, and a patterned skew such as Circulant, or replicate the model with DDP."
            )
        # Replicas of a shard get the same index, and so the same noise.
        self.index = self.position(self.axes)

    def position(self, axes: Sequence[int]) -> int:
        """Return this rank's place among those that differ only along these axes of the mesh."""
        index = 0
        for axis in axes:
            index = index * self.mesh.size(axis) + self.mesh.get_local_rank(axis)
        return index

    def refuse_offload(self, optimizer: str) -> None:
        """torch moves a `DTensor`'s shard to the mesh's device, so a view of a stack would become a copy."""
        device = self.params[0].to_local().device.type
        if device not in (self.mesh.device_type, "meta"):
            raise ValueError(
                f"{optimizer} cannot step shards on {device} whose mesh is on {self.mesh.device_type}, as "
                "under FSDP2's CPUOffloadPolicy. Leave offload_policy out."
            )

    def local_gradient(self, param: Any) -> Tensor:
        grad = param.grad
        if grad.placements != param.placements:
            grad = grad.redistribute(placements=param.placements)
        return grad.to_local()

    def any(self, flag: bool, device: torch.device) -> bool:
        """Return whether `flag` is set on any rank, replicas included."""
        count = torch.full((1,), float(flag), device=device)
        return bool(self.reduce(count, axes=range(self.mesh.ndim)).item())

    def reduce(self, tensor: Tensor, operation: str = "SUM", axes: Sequence[int] | None = None) -> Tensor:
        """Combine the ranks' tensors in place, over the sharded axes unless others are given."""
        axes = self.axes if axes is None else axes
        for axis in axes:
            dist.all_reduce(tensor, getattr(dist.ReduceOp, operation), group=self.mesh.get_group(axis))
        return tensor

    def local_entries(self, vector: Tensor | None) -> Tensor | None:
        """Return this rank's entries of one of a set's vectors."""
        if vector is None or vector.ndim == 0:
            return vector
        pieces = zip(vector.split([param.numel() for param in self.params]), self.params, strict=True)
        return torch.cat([sharded_like(piece.view(p.shape), p).to_local().reshape(-1) for piece, p in pieces])


def _sharded_axes(param: Any) -> list[int]:
    return [axis for axis, placement in enumerate(param.placements) if not placement.is_replicate()]


def constraint_of(form: Any, shards: Shards | None = None) -> Constraint:
    """Return the set of a closed form, which may hold one rank's entries, or a row for each vector."""
    if isinstance(form, BoxForm):
        return _Boxes(form)
    return _Balls(form) if shards is None else _BallShard(form, shards)


class _Boxes(Box):
    def __init__(self, box: BoxForm) -> None:
        Constraint.__init__(self)
        self.register_buffer("lower", box.lower)
        self.register_buffer("upper", box.upper)


class _Balls(L2Ball):
    def __init__(self, ball: BallForm) -> None:
        Constraint.__init__(self)
        self.register_buffer("center", ball.center)
        self.register_buffer("radius", ball.radius)


class _BallShard(_Balls):
    def __init__(self, ball: BallForm, shards: Shards) -> None:
        super().__init__(ball)
        self.shards = shards

    def _total(self, sums: Tensor) -> Tensor:
        return self.shards.reduce(sums)

    def _lengths(self, arm: Tensor, center: Tensor | None) -> tuple[Tensor, Tensor]:
        local = torch.cat([norm(arm)[0], norm(arm[0, :0] if center is None else center)])
        lengths = self.shards.reduce(local.square()).sqrt()
        return lengths[:1].unsqueeze(0), lengths[1:]
