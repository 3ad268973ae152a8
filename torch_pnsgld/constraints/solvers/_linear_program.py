"""The emptiness, the hidden equalities and an interior point of linear conditions, by SciPy's HiGHS."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import linalg, optimize, sparse
from torch import Tensor

from ..geometry import Copies, Equalities, Geometry, Halfspaces
from ._errors import EmptySetError

_FEASIBILITY = 1e-10  # the tightest tolerance that HiGHS takes
_ROOM = 1e-9  # less slack than this, once each entry and each row is in its own unit, is none
_ROUNDINGS = 4  # that the data of a row may have been through
_SCALING_SWEEPS = 20
_FAR = 1e6  # a wall is far if it lies this many times further away than the nearest one
_NO_LIMIT = 1e19  # or beyond what LP solvers call infinite
_SHARED_SLACK = 1e-3  # small, so that one program can loosen many rows at once
_SOLVED = 0  # a status of `linprog`
_INFEASIBLE = 2  # another
_EMPTY = "The linear conditions have no point in common."
_EPS = torch.finfo(torch.float64).eps


def solve_system(
    lower_bounds: Tensor,
    upper_bounds: Tensor,
    inequalities: Sequence[Any],
    equalities: Sequence[Any],
    precision: float,
) -> Geometry:
    """Return the geometry of the solutions. The arguments are the fields of a `LinearSystem`."""
    lower = lower_bounds.numpy().copy()
    upper = upper_bounds.numpy().copy()
    d = len(lower)

    # G x <= h holds the inequalities, the lower bounds, the upper bounds and the equalities, in that order.
    axes = sparse.identity(d, format="csr")
    A, b = _stacked(inequalities, d)
    E, e = _stacked(equalities, d)
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    G = sparse.vstack([A, -axes[has_lower], axes[has_upper], E], format="csr")
    h = np.concatenate([b, -lower[has_lower], upper[has_upper], e])
    is_equality = np.arange(len(h)) >= len(h) - len(e)

    origin = np.clip(0.0, np.minimum(lower, upper), upper)
    program, units, weights = _scaled_program(G, h, origin, is_equality, precision)
    try:
        point, tight = program.relative_interior(is_equality)
    except EmptySetError as error:
        raise EmptySetError(_EMPTY, torch.from_numpy(origin + units * error.nearest)) from None
    interior = origin + units * point

    # An entry is fixed if no direction of the hull moves it.
    rows, is_fixed = _independent_rows(program.G[tight].toarray(), precision)
    first = len(b)
    for bound, has_bound in ((lower, has_lower), (upper, has_upper)):
        end = first + has_bound.sum()
        on_bound = np.flatnonzero(has_bound)[tight[first:end]]
        interior[on_bound] = bound[on_bound]
        is_fixed[on_bound] = True
        first = end
    lower[is_fixed] = upper[is_fixed] = interior[is_fixed]
    if is_fixed.any():
        rows = _independent_rows(program.G[tight][:, ~is_fixed].toarray(), precision)[0]

    # The tight rows that remain are equalities among the entries that move.
    found = []
    if len(rows):
        rows = np.flatnonzero(tight)[rows]
        matrix = weights[rows, None] * G[rows].toarray()
        used = np.flatnonzero(matrix.any(0) & ~is_fixed)
        limits = weights[rows] * h[rows] - matrix[:, is_fixed] @ interior[is_fixed]
        arrays = (matrix[:, used], limits, used[None], units[used])
        found.append(Equalities.of(*map(torch.from_numpy, arrays)))

    walls = _loose_walls(inequalities, torch.from_numpy(tight[: len(b)]))
    hull = Geometry(torch.from_numpy(interior), torch.from_numpy(lower), torch.from_numpy(upper), found)
    geometry = Geometry(hull.onto_hull(hull.interior[None])[0], hull.lower, hull.upper, found, walls)
    if not geometry.inside(geometry.interior[None]):
        raise _not_solved("its point is not strictly inside")
    return geometry


def _scaled_program(
    G: Any, h: Any, origin: Any, is_equality: Any, precision: float
) -> tuple["_Program", Any, Any]:
    """Return G x <= h as a program in z, where x = origin + units z; the units; and each row's weight."""
    slack = h - G @ origin
    sizes = abs(h) + abs(G) @ abs(origin)
    # What cancels to rounding says nothing of the set's size.
    limits = np.where(abs(slack) > _ROUNDINGS * precision * sizes, slack, sizes)
    # A limit such as 1e20 stands for none. In the scaling, it would shrink the rest below any tolerance.
    distances = limits / np.maximum(abs(G) @ np.ones(len(origin)), _EPS**9)
    nearest = distances[distances > 0].min(initial=np.inf)
    far = min(_FAR * max(1.0, nearest), _NO_LIMIT)
    is_far = (slack > 0) & ~is_equality & (distances > far)
    units, weights = _equilibrate(G, np.where(is_far, 0.0, limits))
    scaled = sparse.diags(weights) @ G @ sparse.diags(units)
    return _Program(scaled.tocsr(), weights * slack, precision, weights * sizes), units, weights


class _Program(NamedTuple):
    """G x <= h, scaled so that the entries of x and the slacks are of order 1."""

    G: Any
    h: Any
    precision: float
    sizes: Any  # of the terms that made each right side

    def relative_interior(self, tight: Any) -> tuple[Any, Any]:
        """Return a point with slack in each row that can have any, and which rows cannot."""

        # Rows that are each other's negatives are the usual way to write an equality, and need no program.
        # A random combination of a row's numbers serves as its key.
        mix = np.random.default_rng(0).random(self.G.shape[1] + 1)
        keys = self.G @ mix[1:] + mix[0] * self.h
        tight = tight | (np.isin(-keys, keys) & ((keys != 0) | (self.h == 0)))
        program = self
        while True:
            point = program._deepest(tight)
            if point is None or (program.h - self.G @ point < 0)[~tight].any():
                point = self._least_violation(tight, point)
            slack = self.h - self.G @ point
            # From here on, the rows that rounding left broken pass through this point.
            program = self._replace(h=self.h - np.where(tight, slack, np.minimum(slack, 0)))
            undecided = ~tight & (slack <= self._least_slack(point))
            points = [point]
            while undecided.any():
                points.append(program._loosest(tight, undecided))
                gained = undecided & (self.h - self.G @ points[-1] > self._least_slack(points[-1]))
                if not gained.any():
                    break
                undecided &= ~gained
            if not undecided.any():
                return np.mean(points, 0), tight
            tight = tight | undecided

    def _room(self, point: Any) -> Any:
        """Return how far rounding may have moved each row."""
        return _ROOM + _ROUNDINGS * self.precision * (self.sizes + abs(self.G) @ abs(point))

    def _least_slack(self, point: Any) -> Any:
        """Rounding cannot tilt a bound on one entry, so a narrow interval is taken at its word."""
        return _ROOM + (self._room(point) - _ROOM) * (self.G.getnnz(1) > 1)

    def _deepest(self, tight: Any) -> Any:
        """Return the Chebyshev centre for a radius of at most 1, or None if the equalities conflict."""

        depth = np.ones(((~tight).sum(), 1))
        found = self._solve([-1.0], [(None, 1.0)], depth, tight, may_conflict=True)
        return None if found is None else found[:-1]

    def _least_violation(self, tight: Any, point: Any) -> Any:
        """Return a point that breaks no row by more than its rounding, or raise `EmptySetError`."""

        both = sparse.vstack([self.G, -self.G[tight]], format="csr")

        def nearest(start: Any, weights: Any) -> tuple[Any, float]:
            unit = weights.max()
            slack = self.h - self.G @ start
            relaxed = self._replace(G=both, h=np.r_[slack, -slack[tight]] / unit)
            column = np.r_[weights, weights[tight]][:, None] / -unit
            found = relaxed._solve([1.0], [(0.0, None)], column, np.zeros(len(column), bool))
            return start + unit * found[:-1], float(found[-1])

        if point is None:
            point = nearest(np.zeros(self.G.shape[1]), np.ones(len(tight)))[0]
        slack = self.h - self.G @ point
        room = self._room(point)
        if (np.where(tight, abs(slack), -slack) <= _ROOM).all():
            return point
        closest, violation = nearest(point, room)
        if violation > 1:
            raise EmptySetError(_EMPTY, point)
        return closest

    def _loosest(self, tight: Any, undecided: Any) -> Any:
        """Return a point that gives slack to as many of the undecided rows as it can."""

        count = int(undecided.sum())
        slacks = sparse.identity(len(tight), format="csr")[~tight][:, undecided]
        return self._solve([-1.0] * count, [(0.0, _SHARED_SLACK)] * count, slacks, tight)[:-count]

    def _solve(self, costs: Any, bounds: Any, extra: Any, tight: Any, may_conflict: bool = False) -> Any:
        """Minimise costs . t, where the `tight` rows hold exactly and G x + extra t <= h on the others.

        Return (x, t), or None if there is none and the rows `may_conflict`.
        """
        d = self.G.shape[1]
        h = self.h[~tight]
        e = self.h[tight]
        rows = sparse.hstack([self.G[~tight], sparse.csr_matrix(extra)])
        equalities = sparse.hstack([self.G[tight], sparse.csr_matrix((len(e), len(costs)))])
        costs = [0.0] * d + costs
        bounds = [(None, None)] * d + bounds
        strict = {"primal_feasibility_tolerance": _FEASIBILITY, "dual_feasibility_tolerance": _FEASIBILITY}
        for options in (strict, {"presolve": False}):
            result = optimize.linprog(costs, rows, h, equalities, e, bounds, options=options)
            if result.status == _SOLVED:
                return result.x
        if result.status != _INFEASIBLE:
            raise _not_solved(result.message)
        if not may_conflict:
            raise _not_solved("a feasible program was called infeasible")
        return None


def _not_solved(reason: str) -> RuntimeError:
    return RuntimeError(
        f"The linear program for this set's interior was not solved ({reason}), so the set may or may not be "
        "empty. Remove rows that are almost parallel, and write equalities as an Affine."
    )


def _stacked(rules: Sequence[Any], d: int) -> tuple[Any, Any]:
    """Return all copies of the rules as one sparse matrix, and its right side."""

    blocks = [sparse.csr_matrix((0, d))]
    limits = [np.zeros(0)]
    for (A, b), entries in rules:
        places = sparse.identity(d, format="csr")[entries.reshape(-1).numpy()]
        copies = sparse.kron(sparse.identity(len(entries)), sparse.csr_matrix(A.numpy()), "csr")
        blocks.append(copies @ places)
        limits.append(b.repeat(len(entries)).numpy())
    return sparse.vstack(blocks, format="csr"), np.concatenate(limits)


def _equilibrate(G: Any, h: Any) -> tuple[Any, Any]:
    """Return a unit for each entry and a weight for each row, by geometric scaling of [G h].

    It is the least-squares scaling of Curtis and Reid (1972), so a change of units changes nothing else. The
    results are powers of two, which round nothing.
    """

    table = sparse.hstack([abs(G), sparse.csr_matrix(abs(h)[:, None])], format="coo")
    row = table.row
    column = table.col
    size = table.data
    # What is rounding beside both its row and its column would drag the means down.
    largest = size
    if len(h):
        largest = np.minimum(table.max(1).toarray()[row, 0], table.max(0).toarray()[0, column])
    real = size > 1e3 * _EPS * largest
    row = row[real]
    column = column[real]
    logs = np.log2(size[real])

    def means(index: Any, values: Any, length: int) -> Any:
        return np.bincount(index, values, length) / np.bincount(index, minlength=length).clip(1)

    columns = np.zeros(table.shape[1])
    for _ in range(_SCALING_SWEEPS):
        rows = -means(row, logs + columns[column], len(h))
        columns = -means(column, logs + rows[row], len(columns))
    log_units = columns[:-1] - columns[-1] if h.any() else columns[:-1]
    units = np.exp2(log_units.round())
    lengths = np.sqrt((G @ sparse.diags(units)).power(2) @ np.ones(len(units)))
    # A row of zeros has only its right side to go by.
    lengths = np.where(lengths > 0, lengths, np.where(h != 0, abs(h), 1.0))
    weights = np.exp2(-np.log2(lengths).round())
    return units, weights


def _independent_rows(matrix: Any, precision: float) -> tuple[Any, Any]:
    """Return the indices of rows that span all the rows, and which axes lie in that span."""

    if not matrix.size:
        return np.zeros(0, int), np.zeros(matrix.shape[1], bool)
    q, r, order = linalg.qr(matrix.T, mode="economic", pivoting=True)
    noise = max(4 * precision * math.sqrt(len(matrix)), 4 * _EPS * max(matrix.shape))
    rank = int((abs(r.diagonal()) > noise).sum())
    basis = q[:, :rank]
    # The length of a row of the basis has half the digits needed, so it only picks the candidates.
    spanned = np.square(basis).sum(1) > 1 - _ROOM
    residuals = basis[spanned] @ basis.T
    residuals[np.arange(len(residuals)), np.flatnonzero(spanned)] -= 1
    spanned[spanned] = abs(residuals).max(1, initial=0.0) < _ROOM / 100
    return np.sort(order[:rank]), spanned


def _loose_walls(rules: Sequence[Any], tight: Tensor) -> list[Copies]:
    """Return the rules as walls, without the rows that turned out to be equalities."""
    walls = []
    counts = [len(A) * len(entries) for (A, _), entries in rules]
    for ((A, b), entries), flags in zip(rules, tight.split(counts), strict=False):
        patterns, which = flags.view(len(entries), len(A)).unique(dim=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            if not pattern.all():
                walls.append(Copies(Halfspaces(A[~pattern], b[~pattern]), entries[which == number]))
    return walls
