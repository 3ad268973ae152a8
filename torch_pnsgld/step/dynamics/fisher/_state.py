"""What is stored for each tensor.

A tensor is a matrix, of its first axis by the rest. A side with a frame has `rank` more coordinates, its
*head*, after those along the axes, its *body*. Each block of body and head is an entry of the state of its
own, so that it can be sharded as the tensor is.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._group import Slot
from ..._shards import is_dtensor

# The keys are those of stored checkpoints.
FIRST_MOMENT = "gradient_mean"  # m in the fit, and p = P^(1/2) m after it
SECOND_MOMENT = "gradient_square"  # v
PRIOR_WEIGHT = "prior_weight"  # each entry's precision over the tensor's, where they differ
FREE_ROWS = "free_rows"  # 0 for a row that is held at 0, and else 1. Few tensors have it
SLOW_MEAN = "gradient_average"  # of a thin tensor with a frame: a mean along the axes, as slow as the factors
# The suffixes of the keys of m and v, by whether the rows and the columns are a head.
BLOCKS = {
    (False, False): "",
    (True, False): "_row_head",
    (False, True): "_column_head",
    (True, True): "_corner",
}

PEAK_SQUARE = "gradient_size"
PRIOR_SD = "prior_sd"
FRAMES_ACT = "frames_act"
UNSET_SD = 100.0  # what a local prior's sd reads until the first fit has ended. No step uses it
# The fields of `_coefficients.Scalars`, which explains them, and their first values. Each chain has its own.
SCALARS = {
    PEAK_SQUARE: 0.0,
    PRIOR_SD: UNSET_SD,
    "lr_gain": 1.0,
    "wall_reach": 1.0,
    FRAMES_ACT: 0.0,
    "map_scale": 0.0,
}

# A frame has no more entries than this, or than its tensor. Else a huge vector would need `rank` copies.
_LARGEST_FRAME = 2**22


class SideKeys(NamedTuple):
    basis: str  # of a short side: all eigenvectors
    factor: str  # and the running mean of G G'
    frame: str  # of a long side: the leading eigenvectors U
    sketch: str  # and the running mean of G G' U, in the frame's body
    sketch_head: str
    square_share: str  # of a thin tensor: the share of v that counts, along each vector of U


SIDE_KEYS = [SideKeys(*(f"{side}_{name}" for name in SideKeys._fields)) for side in ("row", "column")]
# Which of these a tensor has depends on its options.
METRIC_KEYS = frozenset(
    [key for keys in SIDE_KEYS for key in keys]
    + [moment + suffix for moment in (FIRST_MOMENT, SECOND_MOMENT) for suffix in BLOCKS.values() if suffix]
)


def side_lengths(shape: Sequence[int]) -> tuple[int, int]:
    return math.prod(shape[:1]), math.prod(shape[1:])


def mesh_axes(param: Any, side: int) -> list[int]:
    """Return the axes of the mesh over which the rows (0) or the columns (1) are sharded."""
    placements = param.placements if is_dtensor(param) else ()
    sharded = ((axis, placement) for axis, placement in enumerate(placements) if not placement.is_replicate())
    return [axis for axis, placement in sharded if min(placement.dim, 1) == side]


def slots(param: Any, chains: int | None, max_side: int, rank: int) -> dict[str, Slot]:
    """Return a tensor's state, but for the prior's mean."""
    state = {FIRST_MOMENT: Slot(), SECOND_MOMENT: Slot()}
    state |= {key: Slot((chains or 1,), start) for key, start in SCALARS.items()}
    lengths = side_lengths(param.shape[chains is not None :])
    ranks = [0, 0]  # of each side's frame
    for side, (keys, length) in enumerate(zip(SIDE_KEYS, lengths, strict=True)):
        if length == 1 or not param.numel():
            continue
        if length > max_side:
            affordable = max(_LARGEST_FRAME // length, lengths[1 - side])
            ranks[side] = min(rank, length, affordable)
        elif mesh_axes(param, side):  # a frame of full rank is an eigenbasis that can be sharded
            ranks[side] = length
        else:
            square = Slot((chains or 1, length, length))
            state |= {keys.basis: square, keys.factor: square}

    for side, keys in enumerate(SIDE_KEYS):
        if ranks[side]:
            heads = (ranks[side], 0) if side else (0, ranks[side])
            strip = _block(param, chains, *heads)
            state |= {keys.frame: strip, keys.sketch: strip}
            state[keys.sketch_head] = _block(param, chains, ranks[side], ranks[side])
        is_thin = lengths[side] > max_side and lengths[1 - side] <= ranks[side]
        if is_thin:
            state[SLOW_MEAN] = Slot()
            state[keys.square_share] = Slot((chains or 1, ranks[side], 1), 1.0)

    row_rank, column_rank = ranks
    for (is_row_head, is_column_head), suffix in BLOCKS.items():
        is_missing = (is_row_head and not row_rank) or (is_column_head and not column_rank)
        if suffix and not is_missing:
            block = _block(param, chains, row_rank * is_row_head, column_rank * is_column_head)
            state |= {FIRST_MOMENT + suffix: block, SECOND_MOMENT + suffix: block}
    return state


def row_slot(param: Any, chains: int | None) -> Slot:
    return _block(param, chains, 0, 1)


def _block(param: Any, chains: int | None, rows: int, columns: int) -> Slot:
    """Return a slot of that many rows and columns. At 0 the side is the tensor's own, with its shards."""
    leading = param.shape[: chains is not None]
    own = param.shape[chains is not None :]
    shape = (*leading, rows or own[0], *((columns,) if columns else own[1:]))
    sharded_over = []
    if not rows:
        sharded_over += mesh_axes(param, 0)
    if not columns:
        sharded_over += mesh_axes(param, 1)
    return Slot(shape, sharded_over=tuple(sharded_over))


def drop_stale_metric(entry: dict[str, Any], wanted: dict[str, Slot]) -> None:
    """Remove a metric that the options no longer give. m and v were in it, so they start again, evenly."""
    present = METRIC_KEYS.intersection(entry)
    if all(key in wanted and tuple(entry[key].shape) == wanted[key].shape for key in present):
        return
    for key in present:
        del entry[key]
    entry[FIRST_MOMENT].zero_()
    entry[SECOND_MOMENT].fill_(entry[PEAK_SQUARE].max().item())


def start_bases(entry: dict[str, Any]) -> None:
    """A new eigenbasis is 0, and starts as the identity."""
    for keys in SIDE_KEYS:
        if keys.basis in entry:
            basis = entry[keys.basis]
            is_new = basis[:, 0].abs().amax(1, keepdim=True) == 0
            basis.diagonal(dim1=1, dim2=2).add_(is_new)
