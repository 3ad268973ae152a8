"""How a chain is cut into chunks, one for each block. `_arguments` has the fields of their table."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._arguments import EDGE_COUNT, LANES, SPARE_LANES, WIDTHS

_TOLERATED_IDLING = 1.5  # a wide tile may have this many times the lanes of the best fit


def width_for(sizes: Sequence[int], chains: int) -> int:
    """Return the widest tile that wastes few lanes. Many short chains need a narrow one."""

    def blocks(width: int) -> int:
        return -(-chains * width // LANES) * sum(-(-size // (width - SPARE_LANES)) for size in sizes)

    counts = {width: blocks(width) for width in WIDTHS}
    return max(width for width, count in counts.items() if count <= _TOLERATED_IDLING * min(counts.values()))


def chunk_table(sizes: Sequence[int], width: int, wraps: bool) -> Tensor:
    """Return the rows of a chain's chunks, on the CPU. If x `wraps`, its ends are each other's halo."""
    length = width - SPARE_LANES
    d = sum(sizes)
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
    edges = EDGE_COUNT.value
    edge = owner * edges + torch.where(within < 2, within, within - count[owner] + edges)
    edge = edge if wraps else edge.where(halo == wrapped, -1)
    return torch.cat([torch.stack([tensor, first, count, column], dim=1), edge], dim=1)
