"""Draws that can be read, in chunks of bounded size."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._layout import Layout

# A chunk is small beside a large model's draw, and amortizes Python's overhead for a small one.
_CHUNK_ENTRIES = 2**21
_CHUNK_DRAWS = 256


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
        buffers = {name: t.expand(chains, *t.shape[1:]) for name, t in self.buffers.items()}
        return self._replace(buffers=buffers)


class Source:
    """Draws that can be read. Until the first one, `layout` may still change."""

    stats: Mapping[str, Tensor] = MappingProxyType({})  # `[chain, draw]`, indexed by the draws' numbers
    warnings: Sequence[str] = ()  # those of the run that made the draws
    continuation: Mapping[str, Tensor] = MappingProxyType({})  # what `sample` needs to go on
    checkpoints: Mapping[int, Any] = MappingProxyType({})
    stride = 1  # as in a slice: the draws whose number is a multiple of it are kept
    is_on_disk = False
    fit: Draw | None = None  # the weights when the sampler first added noise
    _judged = (0, 0)  # how many of the keys `count_outside` has seen, and its count

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.keys: list[Key] = []

    def read(self, key: Key) -> Draw:
        raise NotImplementedError

    def keep(self, keys: list[Key]) -> None:
        """Forget all but these draws."""
        self.keys = keys
        self._judged = (0, 0)

    def flags(self, draw: Draw) -> Tensor:
        """Return whether each group of a draw or a chunk is in its set, `[..., groups]`."""
        if draw.inside is not None:
            return draw.inside
        pairs = zip(self.layout.groups, draw.iterates, strict=True)
        return torch.stack([group.contains(x) for group, x in pairs], -1)

    def inside(self, first: int = 0) -> Tensor:
        """Return `flags` for every draw from the position `first` on, `[chain, draw, groups]`."""
        return torch.cat([self.flags(chunk) for chunk in self.chunks(first=first)], dim=1)

    def count_outside(self) -> int:
        """Return how many draws, over all chains, have a group outside. A draw is judged only once."""
        judged, count = self._judged
        if judged < len(self.keys) and any(group.kind for group in self.layout.groups):
            count += int((~self.inside(judged).all(-1)).sum())
        self._judged = len(self.keys), count
        return count

    def sample_stats(self) -> dict[str, Tensor]:
        numbers = [key.number for key in self.keys]
        return {name: values[:, numbers] for name, values in self.stats.items()}

    def chunks(self, *, buffers: bool = False, first: int = 0) -> Iterator[Draw]:
        """Yield the draws in order, a few at a time, as new tensors."""
        held: list[Draw] = []
        for key in self.keys[first:]:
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
        super().__init__(layout)
        self._iterates = iterates
        self._inside = inside
        self.keys = [Key(number, int(step)) for number, step in enumerate(steps)]

    def read(self, key: Key) -> Draw:
        inside = None if self._inside is None else self._inside[:, key.number, None]
        return Draw([self._iterates[:, key.number]], {}, inside)


class Selection(Source):
    """Some of the draws that a source holds now, with no copy of them. Later recording leaves it alone."""

    def __init__(self, source: Source, index: slice = slice(None)) -> None:
        self._whole = copy.copy(source)
        self._whole.keep(self._whole.keys[index])
        self.layout = source.layout
        self.keys = self._whole.keys
        self.fit = source.fit
        self.stats = dict(source.stats)
        self.warnings = source.warnings
        self.continuation = dict(source.continuation)
        self.is_on_disk = source.is_on_disk

    def read(self, key: Key) -> Draw:
        return self._whole.read(key)


def join(draws: list[Draw], dim: int, combine: Callable[..., Tensor] = torch.cat) -> Draw:
    flags = [draw.inside for draw in draws if draw.inside is not None]
    iterates = [combine(xs, dim) for xs in zip(*(draw.iterates for draw in draws), strict=True)]
    buffers = {name: combine([draw.buffers[name] for draw in draws], dim) for name in draws[0].buffers}
    return Draw(iterates, buffers, combine(flags, dim) if len(flags) == len(draws) else None)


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
