"""Sets made of other sets on separate entries."""

import reprlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import integer
from ._base import Constraint, SizedConstraint
from ._builtin import check_entries, check_points, finite_rows
from ._forms import Mirrored
from ._probing import geometry_of
from .geometry import Geometry
from .maps import ProductMap, RowsMap, SmoothMap


def check_member(kind: str, member: Any) -> Constraint:
    if not isinstance(member, Constraint):
        remedy = " Unpack the list with *." if isinstance(member, (list, tuple)) else ""
        raise TypeError(
            f"{kind} needs a Constraint object such as L2Ball(1.0), got {reprlib.repr(member)}.{remedy}"
        )
    return member


class Rows(SizedConstraint):
    """The vectors in which each run of `width` entries lies in `constraint`. P acts on each run.

    `Rows(L2Ball(c), fan_in)` bounds each neuron's weights, and `Rows(Simplex(), k)` is a stochastic matrix.

    Args:
        constraint: a set of vectors of length `width`.
        width: the length of a run. It must divide d.

    Examples:
        >>> Rows(constraints.L2Ball(1.0), 2).project(torch.tensor([3.0, 4.0, 0.1, 0.2]))
        tensor([0.6000, 0.8000, 0.1000, 0.2000])
    """

    _sizes_name = "width"

    def __init__(self, constraint: Constraint, width: int) -> None:
        super().__init__()
        self.constraint = check_member("Rows", constraint)
        self.width = integer("width", width, at_least=1)
        constraint._check_size(self.width)

    def project(self, x: Tensor) -> Tensor:
        check_points(self, x)
        return self.constraint.project(x.reshape(-1, self.width)).reshape(x.shape)

    def contains(self, x: Tensor) -> Tensor:
        check_points(self, x)
        inside = self.constraint.contains(x.reshape(-1, self.width))
        return inside.reshape(*x.shape[:-1], x.shape[-1] // self.width).all(-1)

    def project_tangent(self, vectors: Tensor) -> Tensor | None:
        along = self.constraint.project_tangent(vectors.unflatten(-1, (-1, self.width)))
        return None if along is None else along.flatten(-2)

    def mirror_step(self, start: Tensor, end: Tensor, velocity: Tensor | None) -> Mirrored | None:
        rows = (-1, self.width)
        if velocity is not None:
            velocity = velocity.reshape(rows)
        mirrored = self.constraint.mirror_step(start.reshape(rows), end.reshape(rows), velocity)
        if mirrored is None:
            return None
        x, turned = mirrored
        return x.reshape(end.shape), None if turned is None else turned.reshape(end.shape)

    def smooth_map(self, scale: Tensor) -> SmoothMap | None:
        of_row = self.constraint.smooth_map(scale.unsqueeze(-1))
        return None if of_row is None else RowsMap(of_row, self.width)

    def _is_made_of_closed_forms(self) -> bool:
        return type(self).project is Rows.project and self.constraint._is_made_of_closed_forms()

    def _contains_draw(self, x: Tensor) -> Tensor:
        return self.constraint._contains_draw(x.reshape(-1, self.width)).reshape(len(x), -1).all(-1)

    def _geometry(self, near: Tensor) -> Geometry:
        return Geometry.product([(geometry_of(self.constraint, near[: self.width]), len(near) // self.width)])

    def _check_size(self, d: int) -> None:
        if d % self.width:
            raise ValueError(
                f"Rows: x has {d} entries, which is not a multiple of width={self.width}. Give the matrix a "
                "group of its own, without its bias, and set width to its number of columns."
            )


class Product(SizedConstraint):
    """The vectors whose consecutive slices each lie in their own set. P acts on each slice.

    Args:
        *parts: pairs `(constraint, size)`, whose sizes sum to d. `None` leaves a slice free.

    Examples:
        >>> product = Product((constraints.Simplex(), 2), (None, 1), (constraints.Box(lower=0.0), 1))
        >>> product.project(torch.tensor([1.0, 1.0, -5.0, -5.0]))
        tensor([ 0.5000,  0.5000, -5.0000,  0.0000])
    """

    _sizes_name = "sizes"

    def __init__(self, *parts: tuple[Constraint | None, int]) -> None:
        super().__init__()
        if not parts or any(not isinstance(pair, (tuple, list)) or len(pair) != 2 for pair in parts):
            raise TypeError(
                "Product needs pairs (constraint, size), as in Product((Simplex(), 3), (None, 2)), got "
                f"{reprlib.repr(parts)}."
            )
        self.constraints = nn.ModuleDict()
        for index, (factor, _) in enumerate(parts):
            if factor is not None:
                self.constraints[str(index)] = check_member("Product", factor)
        self.sizes = [integer("size", size, at_least=1) for _, size in parts]
        for constraint, size in self.parts:
            if constraint is not None:
                constraint._check_size(size)

    @property
    def parts(self) -> list[tuple[Constraint | None, int]]:
        """The pairs `(constraint, size)`."""
        return [(getattr(self.constraints, str(i), None), size) for i, size in enumerate(self.sizes)]

    def project(self, x: Tensor) -> Tensor:
        pieces = [piece if factor is None else factor.project(piece) for factor, piece in self._split(x)]
        return torch.cat(pieces, -1)

    def contains(self, x: Tensor) -> Tensor:
        inside = [factor.contains(piece) for factor, piece in self._split(x) if factor is not None]
        return torch.stack([finite_rows(x), *inside]).all(0)

    def project_tangent(self, vectors: Tensor) -> Tensor | None:
        pieces = [
            piece if factor is None else factor.project_tangent(piece)
            for factor, piece in self._split(vectors)
        ]
        known = [piece for piece in pieces if piece is not None]
        return torch.cat(known, -1) if len(known) == len(pieces) else None

    def smooth_map(self, scale: Tensor) -> SmoothMap | None:
        maps = [None if factor is None else factor.smooth_map(scale) for factor, _ in self.parts]
        each_has_a_map = sum(each is not None for each in maps) == len(self.constraints)
        return ProductMap(maps, self.sizes) if each_has_a_map else None

    def _is_made_of_closed_forms(self) -> bool:
        if type(self).project is not Product.project:
            return False
        return all(factor._is_made_of_closed_forms() for factor, _ in self.parts if factor is not None)

    def _contains_draw(self, x: Tensor) -> Tensor:
        inside = [factor._contains_draw(piece) for factor, piece in self._split(x) if factor is not None]
        return torch.stack([finite_rows(x), *inside]).all(0)

    def _geometry(self, near: Tensor) -> Geometry:
        return Geometry.product((geometry_of(factor, piece), 1) for factor, piece in self._split(near))

    def _split(self, x: Tensor) -> Iterator[tuple[Constraint | None, Tensor]]:
        check_points(self, x)
        for (factor, _), piece in zip(self.parts, x.split(self.sizes, -1), strict=True):
            yield factor, piece.contiguous()

    def _check_size(self, d: int) -> None:
        check_entries(self, f"the sizes are {self.sizes}", sum(self.sizes), d)
