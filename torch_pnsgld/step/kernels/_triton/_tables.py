"""The two tables through which one launch reaches all of a group's tensors. `_job` has their fields."""

import functools
from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._flat import merged_axes
from ..._group import is_plain
from . import _job as j

DTYPES = {torch.float32: j.FLOAT32.value, torch.bfloat16: j.BFLOAT16.value, torch.float16: j.FLOAT16.value}
LONGEST_SPAN = 2**31 - j.LANES  # of one chain of one tensor, as a kernel finds its entries in int32
_TOLERATED_IDLING = 1.5  # a wide tile may have this many times the lanes of the best fit


def width_for(sizes: Sequence[int], chains: int) -> int:
    """Return the widest tile that wastes few lanes. Many short chains need a narrow one."""

    def blocks(width: int) -> int:
        return -(-chains * width // j.LANES) * sum(-(-size // (width - j.SPARE_LANES)) for size in sizes)

    counts = {width: blocks(width) for width in j.WIDTHS}
    return max(width for width, count in counts.items() if count <= _TOLERATED_IDLING * min(counts.values()))


def chunk_table(sizes: Sequence[int], width: int, wraps: bool) -> Tensor:
    """Return the rows of a chain's chunks, on the CPU. If x `wraps`, its ends are each other's halo."""
    length, d = width - j.SPARE_LANES, sum(sizes)
    size = torch.tensor(sizes, device="cpu")
    chunks = (size + length - 1) // length
    tensor = torch.repeat_interleave(chunks)
    first = (torch.arange(len(tensor), device="cpu") - (chunks.cumsum(0) - chunks)[tensor]) * length
    count = (size[tensor] - first).clamp(max=length)
    column = count.cumsum(0) - count

    halo = torch.stack([column - 2, column - 1, column + count, column + count + 1], dim=1)
    wrapped = halo % d
    owner = torch.searchsorted(column, wrapped, right=True) - 1
    within = wrapped - column[owner]
    edges = j.EDGE_COUNT.value
    edge = owner * edges + torch.where(within < 2, within, within - count[owner] + edges)
    edge = edge if wraps else edge.where(halo == wrapped, -1)
    return torch.cat([torch.stack([tensor, first, count, column], dim=1), edge], dim=1)


def upload(table: Tensor, device: torch.device) -> Tensor:
    """Copy without a wait. torch keeps pinned memory from reuse until the copy is done."""
    return (table.pin_memory() if device.type == "cuda" else table.clone()).to(device, non_blocking=True)


class Records:
    """Where each tensor lies, in each role. The table goes to the device again only when one has moved."""

    def __init__(self, shapes: Sequence[torch.Size], has_chains: bool, device: torch.device) -> None:
        self.shapes, self.has_chains, self.device = shapes, has_chains, device
        self.zero = torch.zeros((), dtype=torch.float32, device=device)
        self._entries = array("q", [0]) * (len(shapes) * j.ROLES.value * j.RECORD_FIELDS.value)
        self._places: dict[int, object] = {}  # for each role, what its records were last made from
        self._inner_axes: dict[tuple[int, ...], int] = {}
        self._table: Tensor | None = None

    def table(self) -> Tensor:
        if self._table is None:
            self._table = upload(torch.frombuffer(self._entries, dtype=torch.int64), self.device)
        return self._table

    def set_tensors(self, role: int, tensors: Sequence[Tensor | None], may_be_half: bool = False) -> bool:
        """Describe tensors like the parameters, with None for zeros. Return whether all are readable."""
        if not all(tensor is None or self.is_readable(tensor, may_be_half) for tensor in tensors):
            return False
        places = [t if t is None else (t.data_ptr(), t.shape, t.stride(), t.dtype) for t in tensors]
        if places == self._places.get(role):
            return True
        self._places[role] = self._table = None
        for index, (place, shape) in enumerate(zip(places, self.shapes, strict=True)):
            if place is None:
                self._write_constant(index, role, self.zero)
            elif place[1] != shape or not self._write(index, role, *place, self.has_chains):
                return False
        self._places[role] = places
        return True

    def set_vector(self, role: int, vector: Tensor | None, sizes: Sequence[int]) -> bool:
        """The same for a scalar or a vector `[d]` that all chains share."""
        vector = self.zero if vector is None else vector
        if not (self.is_readable(vector) and vector.shape in ((), (sum(sizes),))):
            return False
        place = (vector.data_ptr(), vector.stride())
        if place == self._places.get(role):
            return True
        self._places[role] = self._table = None
        for index, piece in enumerate(vector.split(list(sizes)) if vector.ndim else [vector] * len(sizes)):
            if not vector.ndim:
                self._write_constant(index, role, piece)
            elif not self._write(index, role, piece.data_ptr(), piece.shape, piece.stride(), piece.dtype):
                return False
        self._places[role] = place
        return True

    def is_readable(self, tensor: Tensor, may_be_half: bool = False) -> bool:
        return (
            is_plain(tensor)
            and (tensor.dtype is torch.float32 or (may_be_half and tensor.dtype in DTYPES))
            and tensor.device == self.device
            and not tensor.is_neg()
        )

    def _write_constant(self, index: int, role: int, scalar: Tensor) -> None:
        self._put(index, role, (scalar.data_ptr(), j.CONSTANT.value, j.FLOAT32.value, 0, 0, 0, 0))

    def _write(
        self,
        index: int,
        role: int,
        address: int,
        shape: tuple[int, ...],
        strides: tuple[int, ...],
        dtype: torch.dtype,
        has_chains: bool = False,
    ) -> bool:
        layout = _layout(shape, strides, has_chains)
        if layout is None:
            return False
        chain_stride, outer_stride, inner = layout
        if inner not in self._inner_axes:
            self._entries.extend(inner)
            self._inner_axes[inner] = len(self._entries) - len(inner)
        vector = j.VECTOR.value
        is_aligned = outer_stride == 1 and not (
            inner or chain_stride % vector or address % (vector * dtype.itemsize)
        )
        access = j.ALIGNED.value if is_aligned else j.STRIDED.value
        axes = (len(inner) // 2, self._inner_axes[inner])
        self._put(index, role, (address, access, DTYPES[dtype], chain_stride, outer_stride, *axes))
        return True

    def _put(self, index: int, role: int, record: tuple[int, ...]) -> None:
        start = (index * j.ROLES.value + role) * len(record)
        self._entries[start : start + len(record)] = array("q", record)


@functools.lru_cache(maxsize=4096)
def _layout(
    shape: tuple[int, ...], strides: tuple[int, ...], has_chains: bool
) -> tuple[int, int, tuple[int, ...]] | None:
    """Return the strides of the chains and of the outer axis, and the inner axes; None if too spread out."""
    axes = merged_axes(shape[has_chains:], strides[has_chains:]) or [(1, 1)]
    if sum((size - 1) * stride for size, stride in axes) >= LONGEST_SPAN:
        return None
    chain_stride = strides[0] if has_chains and shape[0] > 1 else 0
    return chain_stride, axes[-1][1], tuple(number for axis in axes[:-1] for number in axis)
