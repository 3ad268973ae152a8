"""Like-shaped tensors, of any groups, as one stack of matrices with a pair of sides."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._group import MASTER, PRIOR_MEAN, Group
from ..._noise import Stream
from ..._shards import first_index, is_dtensor
from . import _state
from ._sides import COLUMNS, ROWS, Broadcast, Calls, Eigenbasis, Extent, Frame, Refresh, Side, carve
from ._state import (
    BLOCKS,
    FIRST_MOMENT,
    FRAMES_ACT,
    FREE_ROWS,
    PRIOR_WEIGHT,
    SCALARS,
    SECOND_MOMENT,
    SIDE_KEYS,
    SLOW_MEAN,
)


class Member(NamedTuple):
    """One tensor of a group."""

    group: Group
    position: int

    @property
    def param(self) -> Any:
        return self.group.params[self.position]

    @property
    def entry(self) -> dict[str, Any]:
        return self.group.states[self.position]

    def likeness(self) -> object:
        """Return a key that tensors share if they can be stacked."""
        param = self.param
        shapes = sorted((key, value.shape) for key, value in self.entry.items() if isinstance(value, Tensor))
        has_local_prior = self.group.options["prior_sd"] is None
        return param.dtype, getattr(param, "placements", None), has_local_prior, *shapes


class Statistics(NamedTuple):
    """What each gradient changes in a stack's state."""

    m: Tensor  # while sampling, p = P^(1/2) m
    v: Tensor
    row_factor: Tensor | None
    column_factor: Tensor | None
    slow_mean: Tensor | None  # of the gradient, for a thin tensor's `v_shares`
    free_rows: Tensor | None  # 0 for a row of padding


class Stack:
    """Tensors as `[tensors * chains, rows, columns]`. Their state becomes views of the stack's.

    `scalars` has a row for each of the state's `SCALARS`, and at least a column for each matrix. m and v
    have `frame_shape`, in which a side with a frame is longer by its rank.
    """

    def __init__(self, members: Sequence[Member], scalars: Tensor) -> None:
        self.members = members
        first = members[0]
        group = first.group
        has_chains = group.options["chains"] is not None
        self.tensor_shape = group.flat.shapes[first.position]
        self.shape = (len(members) * group.flat.chains, *_state.side_lengths(self.tensor_shape[has_chains:]))
        self.whole_lengths = _state.side_lengths(first.param.shape[has_chains:])
        self.entries = math.prod(self.whole_lengths)  # of one matrix, over all shards
        self.params = [member.param for member in members]
        self.is_sharded = group.shards is not None
        self.has_local_prior = group.options["prior_sd"] is None
        self._new = functools.partial(torch.empty, dtype=group.flat.dtype, device=group.flat.device)

        count, rows, columns = self.shape
        scalar_rows = dict(zip(SCALARS, scalars[:, :count], strict=True))
        for key, row in scalar_rows.items():
            self._take_over(key, row)
        self._frames_act = scalar_rows[FRAMES_ACT].view(-1, 1, 1)
        self.rows = self._side(ROWS)
        self.columns = self._side(COLUMNS)
        self.frame_shape = (count, rows + self.rows.rank, columns + self.columns.rank)
        free_rows = None
        if FREE_ROWS in first.entry:
            free_rows = self._take_over(FREE_ROWS, self._new(count, rows, 1))
        self.statistics = Statistics(
            m=self._moment(FIRST_MOMENT),
            v=self._moment(SECOND_MOMENT),
            row_factor=self.rows.factor,
            column_factor=self.columns.factor,
            slow_mean=self._optional(SLOW_MEAN),
            free_rows=free_rows,
        )
        self.prior_mean = self._optional(PRIOR_MEAN)
        self.prior_weight = self._optional(PRIOR_WEIGHT)
        self.master = self._optional(MASTER)
        self.v_shares = None if self.statistics.slow_mean is None else self._new(self.frame_shape)
        self.follow_state()

    def follow_state(self) -> None:
        """Bring what is derived from the state up to date."""
        self.rows.follow_state()
        self.columns.follow_state()
        if self.v_shares is not None:
            self.v_shares.fill_(1)
            if self.rows.v_shares is not None:
                self.rows.head(self.v_shares).mul_(self.rows.v_shares)
            if self.columns.v_shares is not None:
                self.columns.head(self.v_shares).mul_(self.columns.v_shares.mT)

    def _side(self, axis: int) -> Side:
        """Return the kind of side that the first member's state has keys for, and take over that state."""
        first = self.members[0]
        keys = SIDE_KEYS[axis - 1]
        count = self.shape[0]
        length = self.shape[axis]
        mesh_axes = _state.mesh_axes(first.param, axis - 1)
        extent = Extent(axis, length, self.whole_lengths[axis - 1], first.group.shards, mesh_axes)
        if keys.basis in first.entry:
            basis = self._take_over(keys.basis, self._new(count, length, length))
            factor = self._take_over(keys.factor, self._new(count, length, length))
            return Eigenbasis(extent, basis, factor)
        if keys.frame not in first.entry:
            return Side(extent)

        rank = first.entry[keys.sketch_head].shape[-1]

        def new_strip(length: int) -> Tensor:
            return self._new(count, length, rank) if axis == ROWS else self._new(count, rank, length)

        vectors = self._take_over(keys.frame, new_strip(length))
        first_row = functools.partial(first_index, first.group.shards, mesh_axes, length, vectors.device)
        frame = Frame(extent, vectors, new_strip(length + rank), self._frames_act, first_row)
        self._take_over(keys.sketch, frame.body(frame.factor))
        self._take_over(keys.sketch_head, frame.head(frame.factor))
        if keys.square_share in first.entry:
            frame.v_shares = self._take_over(keys.square_share, self._new(count, rank, 1))
        return frame

    def _moment(self, key: str) -> Tensor:
        """Return m or v as one tensor, of which the state's blocks become views."""
        whole = self._new(self.frame_shape)
        for (is_row_head, is_column_head), suffix in BLOCKS.items():
            if key + suffix in self.members[0].entry:
                rows = self.rows.head(whole) if is_row_head else self.rows.body(whole)
                block = self.columns.head(rows) if is_column_head else self.columns.body(rows)
                self._take_over(key + suffix, block)
        return whole

    def _optional(self, key: str) -> Tensor | None:
        return self._take_over(key, self._new(self.shape)) if key in self.members[0].entry else None

    def _take_over(self, key: str, stacked: Tensor) -> Tensor:
        """Copy one entry of each member's state into `stacked`, and put views of that in their places."""
        by_member = stacked.unflatten(0, (len(self.members), -1))
        for member, place in zip(self.members, by_member, strict=True):
            value = member.entry[key]
            local = value.to_local() if is_dtensor(value) else value
            view = place.view(local.shape).copy_(local)
            if is_dtensor(value):
                layout = {"shape": value.shape, "stride": value.stride()}
                view = type(value).from_local(view, value.device_mesh, value.placements, **layout)
            member.entry[key] = view
        return stacked

    def body(self, x: Tensor) -> Tensor:
        return self.columns.body(self.rows.body(x))

    def locals(self) -> list[Tensor]:
        """Return this rank's shard of each tensor. FSDP may swap that shard, so it is not kept."""
        return [param.to_local() for param in self.params] if self.is_sharded else self.params

    def pick(self, by_group: Mapping[Group, Sequence[Tensor | None]]) -> list[Tensor | None]:
        """Return the members' own, of one tensor for each parameter of each group."""
        return [by_group[member.group][member.position] for member in self.members]

    def stream(self) -> Stream:
        first = self.members[0]
        return first.group.stream()._replace(tensor=first.position)

    def by_member(self, stacked: Tensor) -> list[Tensor]:
        """Return each member's view of a stack, in its own shape."""
        return list(stacked.reshape(len(self.members), *self.tensor_shape).unbind())

    def to_frame(self, x: Tensor) -> Calls:
        return self.columns.to_frame(self.rows.body(x)) + self.rows.to_frame(x)

    def from_frame(self, x: Tensor) -> Calls:
        return self.rows.from_frame(x) + self.columns.from_frame(self.rows.body(x))

    def rotate(self, x: Tensor, scratch: Tensor, back: bool = False) -> tuple[Calls, Tensor, Tensor]:
        """Apply the eigenbases. Return the calls, the tensor that then holds the result, and the other."""
        calls: Calls = []
        for side in (self.rows, self.columns):
            if side.basis is not None:
                calls += side.multiply(side.basis if back else side.basis.mT, x, scratch)
                x, scratch = scratch, x
        return calls, x, scratch

    def update_factors(self, gradient: Tensor, weight: Tensor, scratch: Tensor, out: Statistics) -> Calls:
        """Add a gradient, in its frames, to the running means of G G' and G' G.

        Beside a frame, a side learns from that frame's head alone, at a cost of rank^2 for each of its rows.
        If the covariance is a Kronecker product, the eigenvectors are the same.
        """
        calls: Calls = []
        pairs = ((self.rows, self.columns, out.row_factor), (self.columns, self.rows, out.column_factor))
        for side, other, next_factor in pairs:
            if side.factor is not None:
                product = carve(scratch, side.factor.shape)
                calls += side.outer_product(other.leading(gradient), product)
                if not other.rank:  # a head is whole on every shard
                    calls += other.all_reduce_calls(product)
                calls.append(functools.partial(torch.lerp, side.factor, product, weight, out=next_factor))
        return calls

    def refresh(self, step: int, scratch: Tensor, broadcast: Broadcast) -> Calls:
        """Find both sides' next bases, and return the calls that change to them."""
        statistics = self.statistics
        gradients = max(step - 1, 0)  # the first was forgotten
        refresh = Refresh(gradients, statistics.m, statistics.v, statistics.slow_mean, scratch, broadcast)
        return self.rows.refresh(self.columns, refresh) + self.columns.refresh(self.rows, refresh)

    def share_noise(self, noise: Tensor) -> Calls:
        """Give the shards of a side the same noise in its head, which they all hold."""
        calls: Calls = []
        for side in (self.rows, self.columns):
            if isinstance(side, Frame) and side.is_sharded:
                head = side.head(noise)
                calls += side.all_reduce_calls(head)
                calls.append(functools.partial(head.div_, math.sqrt(side.shard_count)))
        return calls

    def counted_once(self) -> Tensor:
        """Return weights, shaped like m, with which a sum over all shards counts each entry once."""
        weights = torch.ones_like(self.statistics.m)
        for side in (self.rows, self.columns):
            if isinstance(side, Frame):
                side.head(weights).div_(side.shard_count)
        return weights

    def all_reduce(self, sums: Tensor) -> Tensor:
        """Add up each matrix's sum over the shards, in place."""
        return self.rows.all_reduce(self.columns.all_reduce(sums))

    def rms(self, x: Tensor) -> Tensor:
        """Return the root mean square of each matrix over all shards, `[matrices]`."""
        squares = torch.linalg.vector_norm(x.flatten(1), dim=1).square_()
        return (self.all_reduce(squares) / self.entries).sqrt_()
