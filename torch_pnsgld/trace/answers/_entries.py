"""Choosing single entries of the draws by name, such as `weight[0, 2]`, and reading only those."""

import math
import re
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..._memory import require_memory
from .._feasible import Treatment
from ..storage import Source

_INDEXED = re.compile(r"(.+)\[(\s*-?\d+\s*(?:,\s*-?\d+\s*)*)\]")


class Entries:
    """Up to `limit` entries, spread over the tensors or entries that `names` lists; by default over all."""

    def __init__(self, source: Source, names: str | Sequence[str] | None, limit: int | None) -> None:
        self.source = source
        self.layout = source.layout
        self._shapes = self.layout.shapes
        listed: Iterable[str] = self._shapes
        if names is not None:
            listed = [names] if isinstance(names, str) else names
        runs = [self._parse(name) for name in dict.fromkeys(listed)]
        self.total = sum(len(run) for _, run in runs)
        if self.total == 0:
            raise ValueError(f"names must name at least one entry, got {names!r}.")
        quotas = _share([len(run) for _, run in runs], self.total if limit is None else limit)
        chosen = []
        for (name, run), quota in zip(runs, quotas, strict=True):
            chosen += [(name, run[i * len(run) // quota]) for i in range(quota)]  # evenly spaced
        starts = {}
        for index, group in enumerate(self.layout.groups):
            start = 0
            for name, shape in group.shapes.items():
                starts[name] = (index, start)
                start += math.prod(shape)
        self.labels = [self._label(name, offset) for name, offset in chosen]
        # Each entry's group and column.
        self.places = [(starts[name][0], starts[name][1] + offset) for name, offset in chosen]

    @classmethod
    def pair(cls, source: Source, x: str | None, y: str | None) -> "Entries":
        """Return the two entries named, or the first two."""
        names = [name for name in (x, y) if name is not None]
        if not names:
            every = cls(source, None, 1)
            sizes = {name: min(math.prod(shape), 2) for name, shape in every._shapes.items()}
            names = [every._label(name, i) for name, size in sizes.items() for i in range(size)][:2]
        entries = cls(source, names, 2)
        if entries.total != 2:
            raise ValueError(
                f"x and y must name two different entries, such as {entries.labels[0]!r}, but {names} names "
                f"{entries.total}."
            )
        return entries

    def read(self, treatment: Treatment | None = None) -> Tensor:
        """Return `[chain, draw, entry]` in float64."""
        groups, columns = torch.tensor(self.places, device="cpu").unbind(1)
        nbytes = 16 * self.layout.chains * len(self.source.keys) * len(columns)  # float64, twice
        require_memory(nbytes, f"The draws of {len(columns)} entries", "Name fewer, or lower max_entries.")
        pieces = []
        for chunk in self.source.chunks():
            iterates = chunk.iterates if treatment is None else treatment.moved(chunk.iterates)
            piece = iterates[0].new_empty(*iterates[0].shape[:2], len(columns), dtype=torch.float64)
            for group, x in enumerate(iterates):
                piece[..., groups == group] = x[..., columns[groups == group]].double()
            pieces.append(piece)
        return torch.cat(pieces, dim=1)

    def fixed_by_set(self, constant: Tensor) -> Tensor:
        """Say which of the `constant` entries their set holds in place, as an equality does."""
        fixed = torch.zeros_like(constant)
        last = self.source.read(self.source.keys[-1]).iterates
        for index, (group, x) in enumerate(zip(self.layout.groups, last, strict=True)):
            chosen = [i for i, place in enumerate(self.places) if place[0] == index and constant[i]]
            if chosen and group.constraint is not None:
                columns = [self.places[i][1] for i in chosen]
                point = x[0, columns]
                pushed = x[:1].repeat(2, 1)
                # Unequal pushes, so that they cancel along no simple direction.
                push = (1 + point.abs()) * torch.arange(2.0, len(chosen) + 2, device="cpu").log()
                pushed[:, columns] += torch.stack([push, -push])
                rounding = torch.finfo(x.dtype).eps ** 0.5 * push
                fixed[chosen] = ((group.project(pushed)[:, columns] - point).abs() <= rounding).all(0)
        return fixed

    def _parse(self, text: str) -> tuple[str, range]:
        """Return a tensor's name and the flat offsets meant. Fewer indices than axes mean a whole row."""
        match = _INDEXED.fullmatch(text) if isinstance(text, str) else None
        name = text
        indices: list[str] = []
        if match and text not in self._shapes:
            name = match[1]
            indices = match[2].split(",")
        if name not in self._shapes:
            known = ", ".join(list(self._shapes)[:10]) + ", ..." * (len(self._shapes) > 10)
            raise ValueError(f"The trace has no tensor {name!r}. It has: {known}.")
        shape = self._shapes[name]
        start = 0
        for axis, index in enumerate(map(int, indices)):
            if axis >= len(shape) or not -shape[axis] <= index < shape[axis]:
                raise ValueError(f"{text!r} is out of range: tensor {name} has shape {shape}.")
            start += index % shape[axis] * math.prod(shape[axis + 1 :])
        return name, range(start, start + math.prod(shape[len(indices) :]))

    def _label(self, name: str, offset: int) -> str:
        shape = self._shapes[name]
        indices = [offset // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]
        return f"{name}{indices}" if shape else name


def _share(sizes: list[int], limit: int) -> list[int]:
    """Divide `limit` as equally as the sizes allow, so that a large tensor crowds out no small one."""
    filled = [i for i, size in enumerate(sizes) if size]
    if len(filled) > limit:
        filled = [filled[i * len(filled) // limit] for i in range(limit)]
    quotas = [0] * len(sizes)
    for done, i in enumerate(sorted(filled, key=sizes.__getitem__)):
        quotas[i] = min(sizes[i], limit // (len(filled) - done))
        limit -= quotas[i]
    return quotas
