"""Where draws are kept, and reading them back in chunks of bounded size."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import Layout

_CHUNK_ENTRIES = 2**18
_CHUNK_DRAWS = 256


class Key(NamedTuple):
    number: int  # counts from 0 the draws that burn-in and thinning let through
    step: int


class Draw(NamedTuple):
    """Every chain at one step. In a chunk, each tensor has an axis of draws after that of the chains."""

    iterates: list[Tensor]  # `[chains, d]` for each group
    buffers: dict[str, Tensor]  # `[chains, ...]`, or `[1, ...]` if the chains share it
    inside: Tensor | None = None  # `[chains, groups]`, where it has been stored


class Source:
    """Draws that can be read. `layout` is `None` until the first one."""

    def __init__(self) -> None:
        self.layout: Layout | None = None
        self.keys: list[Key] = []

    def read(self, key: Key) -> Draw:
        raise NotImplementedError

    def chunks(self, *, buffers: bool = False) -> Iterator[Draw]:
        """Yield all draws in order, a few at a time, as new tensors."""
        held: list[Draw] = []
        for key in self.keys:
            draw = self.read(key)
            held.append(draw if buffers else draw._replace(buffers={}))
            entries = sum(t.numel() for t in (*draw.iterates, *held[-1].buffers.values()))
            if len(held) * entries >= _CHUNK_ENTRIES or len(held) == _CHUNK_DRAWS or key == self.keys[-1]:
                yield join([_with_draw_axis(draw) for draw in held], dim=1)
                held = []


class Memory(Source):
    """Draws in the CPU's memory. Only those whose number is a multiple of `stride` are kept."""

    def __init__(self) -> None:
        super().__init__()
        self.stride = 1
        self._draws: dict[Key, Draw] = {}

    def read(self, key: Key) -> Draw:
        return self._draws[key]

    def start(self, layout: Layout) -> None:
        self.layout = layout

    def append(self, key: Key, draw: Draw) -> None:
        self._draws[key] = draw
        self.keys.append(key)

    def halve(self) -> None:
        """Forget every other draw."""
        self.stride *= 2
        self._keep([key for key in self.keys if key.number % self.stride == 0])

    def abandon(self, first: Key) -> None:
        """Forget the draws from `first` on: the run went back to a checkpoint and took another path."""
        self._keep([key for key in self.keys if key < first])

    def _keep(self, keys: list[Key]) -> None:
        self.keys = keys
        self._draws = {key: self._draws[key] for key in keys if key in self._draws}


def join(draws: list[Draw], dim: int) -> Draw:
    flags = [draw.inside for draw in draws if draw.inside is not None]
    return Draw(
        [torch.cat(xs, dim) for xs in zip(*(draw.iterates for draw in draws), strict=True)],
        {name: torch.cat([draw.buffers[name] for draw in draws], dim) for name in draws[0].buffers},
        torch.cat(flags, dim) if flags else None,
    )


def agree(first: list[Tensor], second: list[Tensor]) -> bool:
    """Say whether two sets of iterates are the same point, up to another machine's rounding."""
    return all(
        a.shape == b.shape and torch.allclose(a, b.to(a), rtol=1e-5, atol=1e-7, equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )


def _with_draw_axis(draw: Draw) -> Draw:
    chains = len(draw.iterates[0])
    return Draw(
        [x.unsqueeze(1) for x in draw.iterates],
        {name: value.expand(chains, *value.shape[1:]).unsqueeze(1) for name, value in draw.buffers.items()},
        None if draw.inside is None else draw.inside.unsqueeze(1),
    )
