"""Where draws are kept, and reading them back in chunks of bounded size."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import Layout

_CHUNK_ENTRIES = 2**18
_CHUNK_DRAWS = 256


@dataclass
class Plan:
    """Draws are due at the steps `start + burn_in + thin * k`, for k = 1, 2, ..."""

    start: int
    burn_in: int
    thin: int
    max_draws: int | None
    explores: bool = False  # whether a schedule has been seen to pass over steps

    def due_until(self, step: int) -> int:
        return max(step - self.start - self.burn_in, 0) // self.thin

    def is_due(self, step: int) -> bool:
        return self.due_until(step) > self.due_until(step - 1)


class Mark(NamedTuple):
    """Where the trace stood when a checkpoint was saved."""

    number: int  # of the next draw
    digest: str  # of the weights


class Key(NamedTuple):
    number: int  # counts from 0 the draws that burn-in and thinning let through
    step: int


class Draw(NamedTuple):
    """Every chain at one step. In a chunk, each tensor has an axis of draws after that of the chains."""

    iterates: list[Tensor]  # `[chains, d]` for each group
    buffers: dict[str, Tensor]  # `[chains, ...]`, or `[1, ...]` if the chains share it
    inside: Tensor | None = None  # `[chains, groups]`, where it has been stored

    def per_chain(self) -> "Draw":
        chains = len(self.iterates[0])
        return self._replace(
            buffers={name: t.expand(chains, *t.shape[1:]) for name, t in self.buffers.items()}
        )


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
            draw = draw.per_chain() if buffers else draw._replace(buffers={})
            if held and _buffer_shapes(draw) != _buffer_shapes(held[0]):
                yield join(held, dim=1, combine=torch.stack)
                held = []
            held.append(draw)
            entries = sum(t.numel() for t in (*draw.iterates, *draw.buffers.values()))
            if len(held) * entries >= _CHUNK_ENTRIES or len(held) == _CHUNK_DRAWS or key == self.keys[-1]:
                yield join(held, dim=1, combine=torch.stack)
                held = []


class Finished(Source):
    """The draws of one group, `[chain, draw, d]`, of a run that is over. `inside` is `[chain, draw]`."""

    def __init__(self, layout: Layout, iterates: Tensor, steps: Sequence[int], inside: Tensor | None) -> None:
        super().__init__()
        self.layout, self._iterates, self._inside = layout, iterates, inside
        self.keys = [Key(number, int(step)) for number, step in enumerate(steps)]

    def read(self, key: Key) -> Draw:
        inside = None if self._inside is None else self._inside[:, key.number, None]
        return Draw([self._iterates[:, key.number]], {}, inside)


class Memory(Source):
    """Draws in the CPU's memory. Only those whose number is a multiple of `stride` are kept."""

    def __init__(self) -> None:
        super().__init__()
        self.stride = 1
        self.marks: dict[int, Mark] = {}  # by step
        self._draws: dict[Key, Draw] = {}

    def read(self, key: Key) -> Draw:
        return self._draws[key]

    def start(self, layout: Layout) -> None:
        self.layout = layout

    def append(self, key: Key, draw: Draw) -> None:
        self._draws[key] = draw
        self.keys.append(key)

    def mark(self, step: int, mark: Mark) -> None:
        self.marks[step] = mark

    def halve(self) -> None:
        """Forget every other draw."""
        self.stride *= 2
        self._keep([key for key in self.keys if key.number % self.stride == 0])

    def abandon(self, first: Key) -> None:
        """Forget the draws from `first` on: the run went back to a checkpoint and took another path."""
        self._keep([key for key in self.keys if key < first])
        self.marks = {step: mark for step, mark in self.marks.items() if step < first.step}

    def _keep(self, keys: list[Key]) -> None:
        self.keys = keys
        self._draws = {key: self._draws[key] for key in keys if key in self._draws}


def join(draws: list[Draw], dim: int, combine: Callable[..., Tensor] = torch.cat) -> Draw:
    flags = [draw.inside for draw in draws if draw.inside is not None]
    return Draw(
        [combine(xs, dim) for xs in zip(*(draw.iterates for draw in draws), strict=True)],
        {name: combine([draw.buffers[name] for draw in draws], dim) for name in draws[0].buffers},
        combine(flags, dim) if flags else None,
    )


def agree(first: list[Tensor], second: list[Tensor]) -> bool:
    """Say whether two sets of iterates are the same point, up to another machine's rounding."""
    return len(first) == len(second) and all(
        a.shape == b.shape and torch.allclose(a, b.to(a), rtol=1e-6, atol=_rounding(a), equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )


def _rounding(x: Tensor) -> float:
    return 1e-6 * float(x.abs().nan_to_num(0, 0).mean()) if x.numel() else 0.0


def _buffer_shapes(draw: Draw) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in draw.buffers.items()}
