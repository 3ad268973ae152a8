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
from ._sides import COLUMNS, ROWS, Agree, Calls, Eigenbasis, Extent, Frame, Refresh, Side, carve
from ._state import AVERAGE, BLOCKS, FRAMES_ACT, FREE_ROWS, MEAN, NUMBERS, PRIOR_WEIGHT, SIDE_KEYS, SQUARE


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


class Learnt(NamedTuple):
    """What each gradient changes in a stack's state."""

    mean: Tensor
    square: Tensor
    row_factor: Tensor | None
    column_factor: Tensor | None
    average: Tensor | None
    free_rows: Tensor | None


class Stack:
    """Tensors as `[tensors * chains, rows, columns]`. Their state becomes views of the stack's.

    `numbers` has a row for each of the state's `NUMBERS`, and at least a column for each matrix.
    """

    def __init__(self, members: Sequence[Member], numbers: Tensor) -> None:
        self.members = members
        first = members[0]
        group = first.group
        has_chains = group.options["chains"] is not None
        self.tensor_shape = group.flat.shapes[first.position]
        self.shape = (len(members) * group.flat.chains, *_state.side_lengths(self.tensor_shape[has_chains:]))
        self.whole_lengths = _state.side_lengths(first.param.shape[has_chains:])
        self.size = math.prod(self.whole_lengths)  # of one matrix, over all shards
        self.params = [member.param for member in members]
        self.is_sharded = group.shards is not None
        self.has_local_prior = group.options["prior_sd"] is None
        self._new = functools.partial(torch.empty, dtype=group.flat.dtype, device=group.flat.device)

        owned = {key: self._own(key, row[: self.shape[0]]) for key, row in zip(NUMBERS, numbers, strict=True)}
        self._frames_act = owned[FRAMES_ACT].view(-1, 1, 1)
        self.rows = self._side(ROWS)
        self.columns = self._side(COLUMNS)
        count, rows, columns = self.shape
        self.frame_shape = (count, rows + self.rows.rank, columns + self.columns.rank)
        factors = (self.rows.factor, self.columns.factor)
        free_rows = self._own(FREE_ROWS, self._new(count, rows, 1)) if FREE_ROWS in first.entry else None
        moments = (self._moment(MEAN), self._moment(SQUARE))
        self.learnt = Learnt(*moments, *factors, self._optional(AVERAGE), free_rows)
        self.prior_mean = self._optional(PRIOR_MEAN)
        self.prior_weight = self._optional(PRIOR_WEIGHT)
        self.master = self._optional(MASTER)
        self.square_shares = None if self.learnt.average is None else self._new(self.frame_shape)
        self.follow_state()

    def follow_state(self) -> None:
        """Bring what is derived from the state up to date."""
        self.rows.follow_state()
        self.columns.follow_state()
        if self.square_shares is not None:
            self.square_shares.fill_(1)
            if self.rows.square_shares is not None:
                self.rows.head(self.square_shares).mul_(self.rows.square_shares)
            if self.columns.square_shares is not None:
                self.columns.head(self.square_shares).mul_(self.columns.square_shares.mT)

    def _side(self, axis: int) -> Side:
        first = self.members[0]
        keys = SIDE_KEYS[axis - 1]
        count = self.shape[0]
        length = self.shape[axis]
        mesh_axes = _state.mesh_axes(first.param, axis - 1)
        extent = Extent(axis, length, self.whole_lengths[axis - 1], first.group.shards, mesh_axes)
        if keys.basis in first.entry:
            basis, factor = (
                self._own(key, self._new(count, length, length)) for key in (keys.basis, keys.factor)
            )
            return Eigenbasis(extent, basis, factor)
        if keys.frame not in first.entry:
            return Side(extent)

        def strip(extra: int) -> Tensor:
            return self._new((count, length + extra, rank) if axis == ROWS else (count, rank, length + extra))

        rank = first.entry[keys.sketch_head].shape[-1]
        vectors = self._own(keys.frame, strip(0))
        first_row = functools.partial(first_index, first.group.shards, mesh_axes, length, vectors.device)
        frame = Frame(extent, vectors, strip(rank), self._frames_act, first_row)
        self._own(keys.sketch, frame.body(frame.factor))
        self._own(keys.sketch_head, frame.head(frame.factor))
        if keys.square_share in first.entry:
            frame.square_shares = self._own(keys.square_share, self._new(count, rank, 1))
        return frame

    def _moment(self, key: str) -> Tensor:
        whole = self._new(self.frame_shape)
        for (is_row_head, is_column_head), suffix in BLOCKS.items():
            if key + suffix in self.members[0].entry:
                rows = self.rows.head(whole) if is_row_head else self.rows.body(whole)
                self._own(
                    key + suffix, self.columns.head(rows) if is_column_head else self.columns.body(rows)
                )
        return whole

    def _optional(self, key: str) -> Tensor | None:
        return self._own(key, self._new(self.shape)) if key in self.members[0].entry else None

    def _own(self, key: str, stacked: Tensor) -> Tensor:
        """Copy one entry of each member's state into `stacked`, and put views of that in their places."""
        for member, part in zip(self.members, stacked.unflatten(0, (len(self.members), -1)), strict=True):
            value = member.entry[key]
            local = value.to_local() if is_dtensor(value) else value
            view = part.view(local.shape).copy_(local)
            if is_dtensor(value):
                layout = {"shape": value.shape, "stride": value.stride()}
                view = type(value).from_local(view, value.device_mesh, value.placements, **layout)
            member.entry[key] = view
        return stacked

    def body(self, x: Tensor) -> Tensor:
        return self.columns.body(self.rows.body(x))

    def locals(self) -> list[Tensor]:
        """Return this rank's part of each tensor. FSDP may swap that part, so it is not kept."""
        return [param.to_local() for param in self.params] if self.is_sharded else self.params

    def pick(self, by_group: Mapping[Group, Sequence[Tensor | None]]) -> list[Tensor | None]:
        return [by_group[member.group][member.position] for member in self.members]

    def stream(self) -> Stream:
        first = self.members[0]
        return first.group.stream()._replace(tensor=first.position)

    def parts(self, stacked: Tensor) -> list[Tensor]:
        """Return each member's part of a stack, in its own shape."""
        return list(stacked.reshape(len(self.members), *self.tensor_shape).unbind())

    def deflate(self, x: Tensor) -> Calls:
        return self.columns.deflate(self.rows.body(x)) + self.rows.deflate(x)

    def inflate(self, x: Tensor) -> Calls:
        return self.rows.inflate(x) + self.columns.inflate(self.rows.body(x))

    def rotate(self, x: Tensor, spare: Tensor, back: bool = False) -> tuple[Calls, Tensor, Tensor]:
        """Apply the eigenbases. Return the calls, the tensor that then holds the result, and the other."""
        calls: Calls = []
        for side in (self.rows, self.columns):
            if side.basis is not None:
                calls += side.multiply(side.basis if back else side.basis.mT, x, spare)
                x, spare = spare, x
        return calls, x, spare

    def observe(self, gradient: Tensor, weight: Tensor, spare: Tensor, out: Learnt) -> Calls:
        """Add a deflated gradient to the running means of G G' and G' G.

        Beside a frame, a side learns from that frame's head alone, at a cost of rank^2 for each of its rows.
        If the covariance is a Kronecker product, the eigenvectors are the same.
        """
        calls: Calls = []
        pairs = ((self.rows, self.columns, out.row_factor), (self.columns, self.rows, out.column_factor))
        for side, other, next_factor in pairs:
            if side.factor is not None:
                product = carve(spare, side.factor.shape)
                calls += side.outer_product(other.leading(gradient), product)
                calls += [] if other.rank else other.add_up(product)
                calls.append(functools.partial(torch.lerp, side.factor, product, weight, out=next_factor))
        return calls

    def refresh(self, step: int, spare: Tensor, agree: Agree) -> Calls:
        """Find both sides' next bases, and return the calls that change to them."""
        learnt = self.learnt
        gradients = max(step - 1, 0)  # the first was forgotten
        refresh = Refresh(gradients, learnt.mean, learnt.square, learnt.average, spare, agree)
        return self.rows.turn(self.columns, refresh) + self.columns.turn(self.rows, refresh)

    def share_noise(self, noise: Tensor) -> Calls:
        """Give the shards of a side the same noise in its head, which they all hold."""
        calls: Calls = []
        for side in (self.rows, self.columns):
            if isinstance(side, Frame) and side.is_sharded:
                head = side.head(noise)
                calls += [*side.add_up(head), functools.partial(head.div_, math.sqrt(side.shard_count))]
        return calls

    def counted_once(self) -> Tensor:
        """Return weights, shaped like m, with which a sum over all shards counts each entry once."""
        weights = torch.ones_like(self.learnt.mean)
        for side in (self.rows, self.columns):
            if isinstance(side, Frame):
                side.head(weights).div_(side.shard_count)
        return weights

    def total(self, sums: Tensor) -> Tensor:
        """Add up each matrix's sum over the shards, in place."""
        return self.rows.total(self.columns.total(sums))

    def rms(self, x: Tensor) -> Tensor:
        """Return the root mean square of each matrix over all shards, `[matrices]`."""
        squares = torch.linalg.vector_norm(x.flatten(1), dim=1).square_()
        return (self.total(squares) / self.size).sqrt_()
