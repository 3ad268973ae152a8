"""The coordinates of one side of a stack of matrices `[matrices, rows, columns]`.

A `Side` leaves the axes as they are, an `Eigenbasis` rotates them, and a `Frame` adds a few directions. The
formulas here are written for the rows. The columns' are their transposes.

What a step does to its buffers is returned as a list of calls, which can be kept: on a small network, making
the views anew would take longer than the arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._norms import wide_dtype
from ..._shards import Shards

ROWS = 1
COLUMNS = 2
_JITTER = 1e-6  # of a factor's size. It is added so that a factor of low rank still has a full basis
# How far U' U may be from I for one Newton-Schulz step to mend it. That step squares the error.
_LARGEST_MENDED_OVERLAP = 0.01

Calls = list[Callable[[], object]]
# Gives every rank that holds these tensors the same copy of a result, in place.
Broadcast = Callable[[Tensor], object]


def carve(memory: Tensor, shape: Sequence[int]) -> Tensor:
    """Return a contiguous tensor of any shape that starts where `memory` does, and may run on past it."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return memory.as_strided(shape, strides)


def run(calls: Calls) -> None:
    for call in calls:
        call()


class Refresh(NamedTuple):
    """What a side needs to change its basis."""

    gradients: int  # how many the factors have seen
    m: Tensor
    v: Tensor
    slow_mean: Tensor | None
    scratch: Tensor  # shaped like m, with room behind it for a factor
    broadcast: Broadcast


class Extent(NamedTuple):
    """Which side this is, and how much of it this rank holds."""

    axis: int
    length: int
    whole_length: int
    shards: Shards | None
    mesh_axes: Sequence[int]  # over which the side is sharded


class Side:
    """The axes themselves, which the other kinds of side refine."""

    rank = 0
    basis: Tensor | None = None
    factor: Tensor | None = None
    v_shares: Tensor | None = None  # `[matrices, rank, 1]`

    def __init__(self, extent: Extent) -> None:
        self.extent = extent
        self.axis = extent.axis
        self.is_sharded = bool(extent.mesh_axes)

    @property
    def leading_count(self) -> int:
        return self.rank or self.extent.whole_length

    def body(self, x: Tensor) -> Tensor:
        """Return the coordinates along the axes: (I - U U') G in a frame, and else all."""
        return x.narrow(self.axis, 0, self.extent.length) if self.rank else x

    def head(self, x: Tensor) -> Tensor:
        """Return the coordinates that a frame adds, U' G."""
        return x.narrow(self.axis, self.extent.length, self.rank)

    def leading(self, x: Tensor) -> Tensor:
        """Return the coordinates from which the other side learns."""
        return self.head(x) if self.rank else x

    def to_frame(self, x: Tensor) -> Calls:
        """Apply a frame in place, to the body of x."""
        return []

    def from_frame(self, x: Tensor) -> Calls:
        """Apply the transpose of a frame in place. The result is the body of x."""
        return []

    def follow_state(self) -> None:
        """Bring what is derived from the state up to date."""

    def all_reduce(self, sums: Tensor) -> Tensor:
        """Add up, in place, sums over this side that each shard has begun."""
        if self.extent.shards and self.is_sharded:
            sums.copy_(self.extent.shards.reduce(sums.contiguous(), axes=self.extent.mesh_axes))
        return sums

    def all_reduce_calls(self, sums: Tensor) -> Calls:
        return [partial(self.all_reduce, sums)] if self.is_sharded else []

    def multiply(self, matrix: Tensor, x: Tensor, out: Tensor) -> Calls:
        """out = matrix x, on this side."""
        return [partial(torch.bmm, *self._operands(matrix, x), out=out)]

    def accumulate(self, matrix: Tensor, x: Tensor, out: Tensor, weight: float = 1) -> Calls:
        """out += weight matrix x, on this side."""
        return [partial(out.baddbmm_, *self._operands(matrix, x), alpha=weight)]

    def _operands(self, matrix: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return (matrix, x) if self.axis == ROWS else (x, matrix.mT)

    def _as_rows(self, x: Tensor) -> Tensor:
        return x if self.axis == ROWS else x.mT

    def outer_product(self, gradient: Tensor, out: Tensor) -> Calls:
        """Write what a gradient adds to the factor."""
        raise NotImplementedError

    def refresh(self, other: "Side", refresh: Refresh) -> Calls:
        """Find the next basis now, and change nothing. The calls change to it, and allocate nothing.

        m follows exactly, and v as if it were a variance.
        """
        return []


class Eigenbasis(Side):
    """All eigenvectors Q of the running mean of G G' (SOAP: Vyas et al., 2024). The coordinates are Q' G."""

    basis: Tensor
    factor: Tensor

    def __init__(self, extent: Extent, basis: Tensor, factor: Tensor) -> None:
        super().__init__(extent)
        self.basis = basis
        self.factor = factor

    def outer_product(self, gradient: Tensor, out: Tensor) -> Calls:
        rows = self._as_rows(gradient)
        return [partial(torch.bmm, rows, rows.mT, out=out)]

    def refresh(self, other: Side, refresh: Refresh) -> Calls:
        if refresh.gradients * other.leading_count < self.extent.length:
            return []  # some eigenvectors would be decided by rounding alone
        scale = self.factor.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1)
        unit = (self.factor / scale).nan_to_num_(0, 0, 0)
        unit.diagonal(dim1=1, dim2=2).add_(_JITTER)
        basis = _finite_or(_eigenvectors(unit, refresh.broadcast), self.basis)
        overlaps = basis.mT @ self.basis
        return [
            *self.multiply(overlaps, refresh.m, refresh.scratch),
            partial(refresh.m.copy_, refresh.scratch),
            *self.multiply(overlaps.square(), refresh.v, refresh.scratch),
            partial(refresh.v.copy_, refresh.scratch),
            partial(self.basis.copy_, basis),
        ]


class Frame(Side):
    """The leading eigenvectors U, and the rest along the axes: F = [I - U U'; U'], so that F' F = I.

    The factor is the running mean of F G G' U. Each refresh is one step of subspace iteration on it. A new
    frame has U = 0, which leaves the axes as they are. So does one that does not act, while its head learns.

    A *thin* tensor, whose other side is no longer than the rank, also has `v_shares`: see `_next_v_shares`.
    """

    factor: Tensor

    def __init__(
        self, extent: Extent, vectors: Tensor, factor: Tensor, acts: Tensor, first_row: Callable[[], int]
    ) -> None:
        super().__init__(extent)
        self.vectors = self._as_rows(vectors)
        self.factor = factor
        self.rank = self.vectors.shape[2]
        self._first_row = first_row
        self._acts = acts
        self._acting = self.vectors * acts

    def follow_state(self) -> None:
        torch.mul(self.vectors, self._acts, out=self._acting)

    @property
    def shard_count(self) -> int:
        shards = self.extent.shards
        return math.prod(map(shards.mesh.size, self.extent.mesh_axes)) if shards else 1

    def to_frame(self, x: Tensor) -> Calls:
        body = self.body(x)
        head = self.head(x)
        # head = U' body;  body -= U head
        return [
            *self.multiply(self.vectors.mT, body, head),
            *self.all_reduce_calls(head),
            *self.accumulate(self._acting, head, body, -1),
        ]

    def from_frame(self, x: Tensor) -> Calls:
        body = self.body(x)
        head = self.head(x)
        # Every shard holds the head, and their sum must count it once.
        counting_once: Calls = [partial(head.div_, self.shard_count)] if self.is_sharded else []
        # body += U (head - U' body)
        return [
            *counting_once,
            *self.accumulate(self.vectors.mT, body, head, -1),
            *self.all_reduce_calls(head),
            *self.accumulate(self._acting, head, body),
        ]

    def outer_product(self, gradient: Tensor, out: Tensor) -> Calls:
        head = self.head(gradient)
        operands = (gradient, head.mT) if self.axis == ROWS else (head.mT, gradient)
        return [partial(torch.bmm, *operands, out=out)]

    def refresh(self, other: Side, refresh: Refresh) -> Calls:
        if 0 < refresh.gradients * other.leading_count < self.rank:
            return []  # the gradients so far cannot span the frame
        old = self.vectors
        sketch = self._sketch()
        if refresh.gradients:
            new = _finite_or(self._left_singular_vectors(sketch, refresh.broadcast), old, self.all_reduce)
        else:
            new = self._start(old).expand_as(old)
        overlaps = self.all_reduce(new.mT @ old)
        calls: Calls = []
        if self.v_shares is not None and refresh.slow_mean is not None:
            shares = self._next_v_shares(new, overlaps, sketch, self._as_rows(refresh.slow_mean), other)
            calls.append(partial(self.v_shares.copy_, shares))

        # v is carried over as a variance: by the squares of the entries of F_new F_old'.
        staying = overlaps.square() / self.shard_count  # from the old head to the new
        entering = (new - old @ overlaps.mT).square_()  # from the body to the new head
        leaving = (old - new @ overlaps).square_().mul_(self._acts)  # from the old head to the body
        body = self.body(refresh.v)
        head = self.head(refresh.v)
        next_head = self.head(refresh.scratch)
        next_factor = carve(refresh.scratch, self.factor.shape)
        return [
            *calls,
            # m and the factor go back to the axes, and then into the new frame.
            *self.from_frame(refresh.m),
            *self.from_frame(self.factor),
            partial(self.vectors.copy_, new),
            self.follow_state,
            *self.to_frame(refresh.m),
            *self.to_frame(self.factor),
            # G G' times the new U is not known, but its component in the old U's span is.
            *other.multiply(overlaps, self.factor, next_factor),
            partial(self.factor.copy_, next_factor),
            # Then v.
            *self.multiply(staying, head, next_head),
            *self.accumulate(entering.mT, body, next_head),
            *self.all_reduce_calls(next_head),
            *self.accumulate(leaving, head, body),
            partial(head.copy_, next_head),
        ]

    def _sketch(self) -> Tensor:
        """Return the running mean of G G' U along the axes."""
        factor = self.factor.clone()
        run(self.from_frame(factor))
        return self._as_rows(self.body(factor))

    def _next_v_shares(
        self, new: Tensor, overlaps: Tensor, sketch: Tensor, slow_mean: Tensor, other: Side
    ) -> Tensor:
        """Return the share of v that counts along each new vector: all, unless the gradient there is steady.

        The frame of a thin tensor can hold the whole of a steady gradient. All entries would then share the
        step of one, and a chain that has far to go would stall. So where the squared mean exceeds the
        variance, v counts as it would along the axes.
        """
        mean = self.all_reduce(new.mT @ slow_mean)
        squared_mean = other.all_reduce(mean.square_().sum(2, keepdim=True))
        # The sketch has seen a new vector only as far as that overlaps the old ones (Nystrom's estimate). So
        # the mean square along it is `seen` over that overlap.
        seen = self.all_reduce(new.mT @ sketch).norm(dim=2, keepdim=True)
        is_steady = 2 * squared_mean * overlaps.norm(dim=2, keepdim=True) > seen
        # At this share, a step along a vector u moves the entries as far in all as steps along the axes do.
        share_as_on_axes = self.all_reduce(new.abs().sum(1)).pow_(-2).unsqueeze(2)
        return share_as_on_axes.where(is_steady, 1)

    def _left_singular_vectors(self, sketch: Tensor, broadcast: Broadcast) -> Tensor:
        """They come from the small Gram matrix, which shards can add up, and a GPU solves in one batch.

        They are NaN where that fails.
        """
        wide = wide_dtype(sketch.device)
        sketch = sketch.to(wide)
        size = self.all_reduce(sketch.square().sum((1, 2), keepdim=True)).sqrt_()
        # The Gram matrix has the square of the sketch's range, which must fit the precision.
        jitter = max(_JITTER, 10 * math.sqrt(torch.finfo(wide).eps))
        distinct = torch.linspace(jitter, 2 * jitter, self.rank, dtype=wide, device=sketch.device)
        unit = (sketch / size).nan_to_num_(0, 0, 0).addcmul_(self._start(sketch), distinct)
        vectors = unit @ _eigenvectors(self.all_reduce(unit.mT @ unit), broadcast)
        vectors /= self.all_reduce(vectors.square().sum(1, keepdim=True)).sqrt_()
        # A Newton-Schulz step restores the orthogonality that rounding has cost.
        overlaps = self.all_reduce(vectors.mT @ vectors)
        vectors = torch.baddbmm(vectors, vectors, overlaps, beta=1.5, alpha=-0.5)
        overlaps.diagonal(dim1=1, dim2=2).sub_(1)
        has_full_rank = overlaps.abs().amax((1, 2), keepdim=True) < _LARGEST_MENDED_OVERLAP
        return vectors.where(has_full_rank, torch.nan).to(self.vectors.dtype)

    def _start(self, like: Tensor) -> Tensor:
        """Return the orthonormal directions that U takes where the gradients give none.

        They are cosines, which meet every axis, or the axes themselves if there is room for all.
        """
        arange = partial(torch.arange, dtype=like.dtype, device=like.device)
        rows = arange(self.extent.length)[:, None] + self._first_row()
        columns = arange(self.rank)
        whole = self.extent.whole_length
        if self.rank == whole:
            return (rows == columns).to(like.dtype)
        return ((rows + 0.5) * (columns + 1) * (math.pi / whole)).cos_() * math.sqrt(2 / whole)


def _eigenvectors(matrix: Tensor, broadcast: Broadcast) -> Tensor:
    """Return NaN where the solver fails. Any basis samples the same posterior, so the old one then stays."""
    try:
        vectors = torch.linalg.eigh(matrix).eigenvectors
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:  # it did not converge, or the device has no solver
        try:
            vectors = torch.linalg.eigh(matrix.cpu().double()).eigenvectors.to(matrix.dtype).to(matrix.device)
        except RuntimeError:
            vectors = torch.full_like(matrix, math.nan)
    vectors = vectors.contiguous()
    broadcast(vectors)
    return vectors


def _finite_or(
    new: Tensor, old: Tensor, all_reduce: Callable[[Tensor], Tensor] = lambda sums: sums
) -> Tensor:
    """Return each matrix of `new` that is finite on all shards, and else that of `old`."""
    is_finite = all_reduce(new.sum((1, 2), keepdim=True)).isfinite()
    return new.where(is_finite, old)
