"""The points that lie in several sets at once."""

from typing import Any

import torch
from torch import Tensor, nn

from ._base import Constraint
from ._box import Box
from ._builtin import BuiltinConstraint, eps, indices, length, rounded, slack
from ._composite import check_member
from ._intersection_polytope import Merged, common_geometry, is_small_polytope
from ._monotone import Monotone
from ._promote import Operator, promoting
from .geometry import Geometry
from .solvers import EmptySetError, Members, nearest_in_members

_SWEEPS = 12
_SOLVES = 5


class Intersection(BuiltinConstraint):
    """The points that lie in every one of the sets. P(x) is the nearest of them.

    Linear members alone, on up to 300 entries, become one `Polytope`. Otherwise a point whose projection onto
    one member lies in the others costs one projection of each, and any other is solved for in float64, until
    it is the exact projection onto the members moved by at most 1e-11 |P(x)|, or by the rounding of x's
    dtype. `project` raises ValueError if the sets do not meet, and RuntimeError if it does not converge. A
    `Box`, and any member's sign bounds, hold exactly.

    Args:
        *constraints: one or more sets, built in or your own.

    Examples:
        >>> capped = Intersection(constraints.Simplex(), constraints.Box(upper=0.5))
        >>> capped.project(torch.tensor([2.0, 0.2, 0.0]))
        tensor([0.5000, 0.3500, 0.1500])
    """

    _iterative = True

    def __init__(self, *constraints: Constraint) -> None:
        super().__init__()
        if not constraints:
            raise ValueError("Intersection needs at least one constraint. For no constraint, use None.")
        self.constraints = nn.ModuleList(check_member("Intersection", member) for member in constraints)

    def _members(self) -> list[Constraint]:
        """Return the members, with those of nested intersections in their place."""
        members: list[Any] = []
        for member in self.constraints:
            if type(member) is Intersection:
                members.extend(member._members())
            else:
                members.append(member)
        return members

    def _polytope(self, d: int) -> Merged | None:
        """Return the members as one polytope if they are all linear. It is built anew only if they change."""
        members = self._members()
        if not is_small_polytope(members, d):
            return None
        values = [buffer.cpu() for buffer in self.buffers()]
        size, known, polytope = self.__dict__.get("_merged", (0, [], None))
        if size != d or len(known) != len(values) or not all(map(torch.equal, known, values)):
            try:
                with torch.inference_mode(False):
                    polytope = Merged(members, d)
            except EmptySetError:
                raise self._empty() from None
            self.__dict__["_merged"] = (d, [value.clone() for value in values], polytope)
        return polytope

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_merged"}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.__dict__.pop("_merged", None)  # a member's sizes may change, which no buffer shows
        super()._load_from_state_dict(*args, **kwargs)

    def _contains_draw(self, x: Tensor) -> Tensor:
        return torch.stack([member._contains_draw(x) for member in self._members()]).all(0)

    def _geometry(self, near: Tensor) -> Geometry | None:
        try:
            return common_geometry(self, self._members(), near)
        except EmptySetError:
            raise self._empty() from None

    def _inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        x = x.detach().nan_to_num(0.0, 0.0, 0.0)
        members = self._members()
        verdicts = [member.contains(x.to(dtype)) for member in members]
        inside = x.new_ones(len(x), dtype=torch.bool)
        for member, verdict in zip(members, verdicts, strict=True):
            if isinstance(member, Box):  # its bounds hold exactly, so it has the last word
                inside &= verdict
        accepted = torch.stack(verdicts).all(0)
        if torch.equal(accepted, inside):
            return inside
        # Where members barely overlap, there may be no floating-point vector that each of them accepts.
        try:
            polytope = self._polytope(x.shape[-1])
            if polytope is not None:
                return accepted | (inside & polytope._inside(x, dtype))
        except ValueError:  # it is empty
            return accepted
        for member, verdict in zip(members, verdicts, strict=True):
            rows = indices(inside & ~verdict)
            if len(rows):
                y = x[rows]
                p = _projection(member)(y)
                near = length(y - p) <= self._tolerance(y, dtype)
                inside[rows] = (near & ~_crosses_zero(y, p)).all(-1)
        return inside

    @torch.no_grad()
    def _nearest(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        polytope = self._polytope(x.shape[-1])
        if polytope is None:
            return self._by_members(x, dtype)
        return self._by_polytope(polytope, x, dtype)

    def _by_polytope(self, polytope: Merged, x: Tensor, dtype: torch.dtype) -> Tensor:
        y = polytope._nearest(x, dtype)
        # An order and a box hold exactly, and the solve only up to rounding.
        members = self._members()
        if Monotone in map(type, members):
            y = y.cummax(-1).values
        for member in members:
            if isinstance(member, Box):
                y = member.project(y)
        return y

    def _by_members(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        members = Members([_projection(member) for member in self._members()], self._margin(x))
        # If one member's projection is the answer, it is that of the furthest member.
        candidates = members.nearest(x)
        furthest = length(x.unsqueeze(1) - candidates).argmax(1, keepdim=True)
        result = candidates.take_along_dim(furthest, 1).squeeze(1)
        rows = indices(~self._accepted(result, dtype))
        x = x[rows]
        start = result[rows]
        for attempt in range(_SOLVES):
            if not len(rows):
                return result
            solution, solved, contradictory = nearest_in_members(members, x, start, dtype)
            if contradictory.any():
                raise self._empty()
            if not solved.all():
                raise self._unconverged(int((~solved).sum()))
            y = self._nudge_inside(solution, dtype)
            strayed = (length(y - solution) > 64 * self._tolerance(y, dtype)).squeeze(-1)
            outside = strayed | ~self._inside(rounded(y, dtype), dtype)
            if attempt == 0:
                # A very far start drowns the solve in rounding, but shows the set's true scale to the next.
                outside |= (length(y) < 1e-6 * length(start)).squeeze(-1) & y.any(-1)
            elif outside.any() and self._inside(torch.zeros_like(y[:1]), dtype):
                # Around the tip of a cone, no tolerance relative to |y| can be met.
                at_tip = outside & (length(y) <= eps(x) ** 0.9 * length(x)).squeeze(-1)
                y = y.masked_fill(at_tip.unsqueeze(-1), 0.0)
                outside = outside & ~at_tip
            result[rows] = y
            rows = rows[outside]
            x = x[outside]
            start = y[outside]
        if len(rows):
            raise self._unconverged(len(rows))
        return result

    def _nudge_inside(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Nudge points so that bounds hold exactly and, where possible, every member accepts them."""
        members = sorted(self._members(), key=lambda member: isinstance(member, Box))  # the boxes last
        moved = y
        for _ in range(_SWEEPS):
            before = moved
            for member in members:
                rows = indices(~member.contains(moved.to(dtype)))
                if len(rows):
                    p = _projection(member)(moved[rows])
                    mirrored = 2 * p - moved[rows]  # leaves room for the other members' moves
                    deeper = member.contains(mirrored.to(dtype)) & (not isinstance(member, Box))
                    moved = moved.index_copy(0, rows, mirrored.where(deeper.unsqueeze(-1), p))
            if moved is before:
                break
        nearby = length(moved - y) <= 16 * self._tolerance(y, dtype)
        y = moved.where(nearby & self._accepted(moved, dtype).unsqueeze(-1), y)

        for _ in range(_SWEEPS):  # only the bounds, which must hold exactly
            before = y
            for member in members:
                p = _projection(member)(y)
                y = p if isinstance(member, Box) else y.masked_fill(_crosses_zero(y, p), 0.0)
            if torch.equal(y, before):
                break
        return y

    def _accepted(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return torch.stack([member.contains(y.to(dtype)) for member in self._members()]).all(0)

    def _tolerance(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return (slack(y, dtype) + 5 * self._margin(y)) * length(y)

    def _margin(self, x: Tensor) -> float:
        """Return how far, relative to |x|, rounding their tensors may have pulled the members apart."""
        roundings = [eps(buffer) for buffer in self.buffers() if buffer.is_floating_point()]
        return max([eps(x) ** 0.75, *roundings])

    def _empty(self) -> ValueError:
        return ValueError(
            f"Intersection is empty: its members ({self._names()}) have no point in common. Widen or "
            "move one of them, and check that each is convex."
        )

    def _unconverged(self, count: int) -> RuntimeError:
        return RuntimeError(
            f"Intersection: the projection of {count} points did not converge. The members ({self._names()}) "
            "may barely meet, or one may not return its true nearest point. Widen one of them, or write "
            "linear members as one Polytope."
        )

    def _names(self) -> str:
        return ", ".join(type(member).__name__ for member in self._members())

    def _check_size(self, d: int) -> None:
        for member in self._members():
            member._check_size(d)


def _projection(member: Constraint) -> Operator:
    project = promoting(member.project)
    return lambda x: project(x).to(x.dtype)


def _crosses_zero(y: Tensor, p: Tensor) -> Tensor:
    """Return the entries whose sign a projection changes, as it does to those that break a sign bound."""
    return (y != 0) & (y.sign() != p.sign())
