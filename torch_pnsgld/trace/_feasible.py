"""From draws of the penalized law to points of the set."""

import warnings
from typing import Literal

import torch
from torch import Tensor

from ._layout import Block, Layout
from ._store import Draw, Source

Method = Literal["drop", "reflect", "project"]

FEW_INSIDE = 0.1
_ONE_WALL = ("L2Ball", "Ellipsoid", "Sublevel")
_FLAT_WITH_WALLS = ("Simplex", "PositiveSemidefinite")
_REFLECT = (
    "'reflect', which suits many walls (it is accurate after a run with delta = lr / num_data, noise='euler' "
    "and no skew)"
)
_PROJECT = "'project', which suits an equality, or one ball in high dimension"


def check_method(name: str, method: object, *, optional: bool = True) -> None:
    allowed = ("drop", "reflect", "project", *[None] * optional)
    if method not in allowed:
        raise ValueError(f"{name} must be one of {allowed}, got {method!r}.")


def inside(layout: Layout, draw: Draw) -> Tensor:
    """Return whether each group's x is in its set, `[..., groups]`."""
    if draw.inside is not None:
        return draw.inside
    return torch.stack([block.contains(x) for block, x in zip(layout.blocks, draw.iterates, strict=True)], -1)


def all_inside(source: Source) -> Tensor:
    """Return `inside` for every draw, `[chain, draw, groups]`."""
    assert source.layout is not None
    return torch.cat([inside(source.layout, chunk) for chunk in source.chunks()], dim=1)


def moved(layout: Layout, iterates: list[Tensor], method: Method | None) -> list[Tensor]:
    """Return P(x) for "project", P(2 P(x) - x) for "reflect", and else x."""
    if method not in ("reflect", "project"):
        return iterates
    return [
        block.project(_mirror(block, x) if method == "reflect" else x)
        for block, x in zip(layout.blocks, iterates, strict=True)
    ]


def kept_by_drop(source: Source) -> Tensor:
    """Return which draws are inside every set, `[chain, draw]`. Raise if none is, and warn if few are."""
    flags = all_inside(source)
    kept = flags.all(-1)
    count = int(kept.sum())
    if count == 0:
        raise ValueError(
            f"None of the {kept.numel()} draws is inside the constraint, so 'drop' leaves nothing. "
            + advice(source, flags)
        )
    if count < FEW_INSIDE * kept.numel():
        warnings.warn(
            f"Only {count} of the {kept.numel()} draws are inside the constraint, so 'drop' leaves few. "
            + advice(source, flags),
            stacklevel=3,
        )
    return kept


def advice(source: Source, flags: Tensor) -> str:
    """Name the method that fits the group that is outside most often."""
    assert source.layout is not None
    counts = flags.sum((0, 1))
    index = int(counts.argmin())
    block = source.layout.blocks[index]
    if block.constraint is None:
        return f"Use {_REFLECT}, or {_PROJECT}."
    # Behind a wall lies the inside of the set. Behind an equality lies only its other side.
    x = source.read(source.keys[-1]).iterates[index]
    has_interior = block.contains(_mirror(block, x)).float().mean() >= 0.5
    many_walls = has_interior and (block.kind not in _ONE_WALL or counts[index] > flags[..., 0].numel() / 4)
    if block.kind in _FLAT_WITH_WALLS:
        return f"Use {_PROJECT}. It puts draws exactly on this set's walls; to avoid that, use {_REFLECT}."
    return f"Use {_REFLECT if many_walls else _PROJECT}."


def _mirror(block: Block, x: Tensor) -> Tensor:
    nearest = block.project(x)
    return nearest + (nearest - x)
