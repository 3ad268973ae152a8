"""Groups of `DTensor` parameters, where each rank steps its own shard of x."""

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


class Shards:
    """The mesh that a group is spread over, and the collectives that its step needs."""

    def __init__(self, params: Sequence[Any], names: Sequence[str]) -> None:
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
        # Replicas of a shard get the same index, and so the same noise.
        self.index = 0
        for axis in self.axes:
            self.index = self.index * self.mesh.size(axis) + self.mesh.get_local_rank(axis)

    def check(self, chains: int | None, formless: str | None) -> None:
        if chains is not None:
            raise ValueError(
                f"chains={chains} cannot be used with sharded (DTensor) parameters. Run one chain a mesh."
            )
        if formless:
            raise ValueError(
                f"{formless} cannot act on sharded (DTensor) parameters. Use a Box or an L2Ball, and a "
                "patterned skew such as Circulant, or replicate the model with DDP."
            )

    def local_gradient(self, param: Any) -> Tensor:
        grad = param.grad
        if grad.placements != param.placements:
            grad = grad.redistribute(placements=param.placements)
        return grad.to_local()

    def any(self, flag: bool, device: torch.device) -> bool:
        """Return whether `flag` is set on any rank, replicas included."""
        count = torch.full((1,), float(flag), device=device)
        return bool(self.sum(count, range(self.mesh.ndim)).item())

    def sum(self, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        for axis in axes:
            dist.all_reduce(tensor, group=self.mesh.get_group(axis))
        return tensor

    def localize(self, form: Any) -> Constraint:
        """Return the constraint as it acts on this rank's entries."""
        return _BoxShard(form, self) if isinstance(form, BoxForm) else _BallShard(form, self)

    def local_entries(self, vector: Tensor) -> Tensor:
        """Return this rank's entries of a scalar, or of a vector that is laid out like the whole x."""
        if vector.ndim == 0:
            return vector
        from torch.distributed.tensor import DTensor, Replicate

        parts = vector.split([param.numel() for param in self.params])
        replicated = [Replicate()] * self.mesh.ndim
        wholes = (
            DTensor.from_local(part.view(param.shape), self.mesh, replicated).redistribute(
                placements=param.placements
            )
            for part, param in zip(parts, self.params, strict=True)
        )
        return torch.cat([whole.to_local().reshape(-1) for whole in wholes])


def _sharded_axes(param: Any) -> list[int]:
    return [axis for axis, placement in enumerate(param.placements) if not placement.is_replicate()]


class _BoxShard(Box):
    def __init__(self, box: BoxForm, shards: Shards) -> None:
        Constraint.__init__(self)
        self.lower, self.upper = shards.local_entries(box.lower), shards.local_entries(box.upper)


class _BallShard(L2Ball):
    def __init__(self, ball: BallForm, shards: Shards) -> None:
        Constraint.__init__(self)
        self.shards, self.radius = shards, ball.radius
        self.center = None if ball.center is None else shards.local_entries(ball.center)

    def _lengths(self, arm: Tensor, center: Tensor | None) -> tuple[Tensor, Tensor]:
        local = torch.cat([norm(arm)[0], norm(arm[0, :0] if center is None else center)])
        lengths = self.shards.sum(local.square(), self.shards.axes).sqrt()
        return lengths[:1].unsqueeze(0), lengths[1:]
