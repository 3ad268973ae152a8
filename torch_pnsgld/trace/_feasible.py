"""From draws of the penalized law to points of the set."""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._warnings import warn
from ._layout import GroupLayout, Layout
from ._running import RunningMoments
from .storage import Source

Method = Literal["auto", "drop", "reflect", "project"]

FEW_INSIDE = 0.1
_FEWEST_KEPT = 30  # with fewer, the Monte Carlo error passes 0.2 sd, which is the bias of projecting
# At one wall, this root mean square distance, in standard deviations, goes with a tenth of the draws being
# outside, and with a bias of about a tenth of a standard deviation.
_NOTABLE_SHIFT = 0.05
_NOTABLE_MIRRORED_SHIFT = 0.3  # the same bias, in reflected draws of a run whose steps were reflections
_NO_WALLS = 1e-4  # a share of the squared gaps that rounding could explain
# These bound the cost of judging.
_EXAMINED_POINTS = 1000
_EXAMINED_ENTRIES = 2**22
_FEWEST_EXAMINED_DRAWS = 4
_ONE_WALL = ("L2Ball", "Ellipsoid", "Sublevel")
_FLAT_WITH_WALLS = ("Simplex", "PositiveSemidefinite")
_REFLECT = (
    "'reflect', which suits many walls (it is accurate after a run with delta = lr / num_data, noise='euler' "
    "and no skew)"
)
_PROJECT = "'project', which suits an equality, one ball in high dimension, or draws pressed against a wall"


def check_method(name: str, method: object, *, optional: bool = True) -> None:
    allowed: tuple[str | None, ...] = ("auto", "drop", "reflect", "project")
    if optional:
        allowed += (None,)
    if method not in allowed:
        raise ValueError(f"{name} must be one of {allowed}, got {method!r}.")


class Treatment(NamedTuple):
    """What is done to the draws: a move or `None` for each group, and which draws stay, `[chain, draw]`."""

    layout: Layout
    moves: list[Method | None]
    kept: Tensor | None = None

    def moved(self, iterates: list[Tensor]) -> list[Tensor]:
        by_group = zip(self.layout.groups, iterates, self.moves, strict=True)
        return [move(group, x, method) for group, x, method in by_group]

    def __str__(self) -> str:
        used = sorted({method for method in self.moves if method})
        if self.kept is not None:
            used.insert(0, "drop")
        return " and ".join(used) or "as they are"


def move(group: GroupLayout, x: Tensor, method: Method | None) -> Tensor:
    """Return P(x) for "project", P(2 P(x) - x) for "reflect", and else x."""
    if method not in ("reflect", "project"):
        return x
    nearest = group.project(x)
    return nearest if method == "project" else group.project(nearest + (nearest - x))


class Overshoot:
    """How far one group's draws lie beyond its set, beside their spread."""

    def __init__(self, group: GroupLayout, *, to_choose: bool, dtype: torch.dtype = torch.float64) -> None:
        self.group = group
        self.to_choose = to_choose
        self.outside = 0
        self.points = RunningMoments(dtype)
        self.gaps = RunningMoments(dtype)
        self.largest_gaps = torch.zeros((), device="cpu")  # of each entry
        # The sum of |reflected - projected|^2, to choose a move. An equality adds nothing to it.
        self.wall_squares = 0.0

    @classmethod
    def of(cls, source: Source, index: int, *, to_choose: bool) -> "Overshoot":
        """Measure it on draws that are spread over the run."""
        chains = source.layout.chains
        group = source.layout.groups[index]
        affordable = max(_EXAMINED_ENTRIES // max(chains * group.size, 1), _FEWEST_EXAMINED_DRAWS)
        count = min(len(source.keys), math.ceil(_EXAMINED_POINTS / chains), affordable)
        keys = [source.keys[-1 - i * len(source.keys) // count] for i in range(count)]
        step = max(affordable // 16, 1)

        def points() -> Iterator[tuple[Tensor, Tensor]]:
            for start in range(0, count, step):
                some = [source.read(key) for key in keys[start : start + step]]
                x = torch.cat([draw.iterates[index] for draw in some])
                stored = [draw.inside[:, index] for draw in some if draw.inside is not None]
                yield x, torch.cat(stored) if len(stored) == len(some) else group.contains(x)

        overshoot = cls(group, to_choose=to_choose, dtype=group.dtype)
        if not all(inside.all() for _, inside in points()):
            for x, inside in points():
                overshoot.add(x, inside)
        return overshoot

    def add(self, x: Tensor, inside: Tensor) -> None:
        """Take in points `[n, d]`, and whether each is inside."""
        self.points.add(x)
        outside = len(x) - int(inside.sum())
        self.outside += outside
        if outside and self.group.constraint is not None:
            outer = x if outside == len(x) else x[~inside]
            nearest = self.group.project(outer)
            gaps = outer - nearest
            self.gaps.add(gaps)
            self.largest_gaps = gaps.abs().amax(0).maximum(self.largest_gaps.to(gaps))
            if self.to_choose:
                self.wall_squares += float((self.group.project(2 * nearest - outer) - nearest).square().sum())

    @property
    def share(self) -> float:
        return self.outside / max(self.points.count, 1)

    def shift(self) -> float:
        """Return the root mean square of x - P(x) in standard deviations: of x, or of its worst entry."""
        if not self.gaps.count:
            return 0.0
        squares = self._squared_gaps()
        variance = self.points.variance
        # By chance alone, the least of d variances from n draws is about d^(-2 / (n - 1)) of the truth.
        chance = len(variance) ** (-2 / max(self.points.count - 1, 1))
        # Among many entries, some have one far draw by chance too, so each entry's farthest is left out.
        trimmed = squares - self.largest_gaps.to(squares.device).square() / self.points.count
        by_entry = (trimmed / variance)[variance > 0] * chance
        worst = float(by_entry.max()) if len(by_entry) else 0
        overall = float(squares.sum() / variance.sum())
        return math.sqrt(max(overall, worst))

    def best_move(self) -> Method:
        """Reflect where noise carries draws across walls. Where a steady force does, that overshoots."""
        if self.group.mirrors or not self.gaps.count:
            return "reflect"
        if self._share_of_walls() < _NO_WALLS or (self.group.kind in _ONE_WALL and self.share > 3 / 4):
            return "project"
        # The squared mean gap is at most 1 / pi of the mean square under noise, and all of it under a force.
        is_pressed = (self.gaps.mean * self.share).square().sum() > self._squared_gaps().sum() * 2 / math.pi
        return "project" if is_pressed else "reflect"

    def warn_if_moving_is_biased(self, method: Method) -> None:
        shift = self.shift() * math.sqrt(self._share_of_walls())
        if shift > (_NOTABLE_MIRRORED_SHIFT if self.group.mirrors else _NOTABLE_SHIFT):
            warn(
                f"feasible='auto' uses {method!r}, as it cannot drop the draws that are outside the "
                f"constraint. They are up to {shift:.2g} standard deviations beyond its walls, and the "
                "result may be biased by about as much. Sample with wall='reflect', or with a lower lr."
            )

    def warn_if_ignored(self) -> bool:
        # Without the constraint at hand, only the share is known.
        if self.shift() <= _NOTABLE_SHIFT and (self.gaps.count or self.share <= 2 * _NOTABLE_SHIFT):
            return False
        amount = "" if self.group.constraint is None else f", by up to {self.shift():.2g} standard deviations"
        warn(
            f"{self.share:.0%} of the draws are outside the constraint ({self.group.kind}){amount}, and this "
            "result includes them. For the constrained posterior, pass feasible='auto'."
        )
        return True

    def _share_of_walls(self) -> float:
        squares = float(self._squared_gaps().sum()) * self.points.count
        return self.wall_squares / squares if squares else 0.0

    def _squared_gaps(self) -> Tensor:
        return (self.gaps.squares + self.gaps.mean.square() * self.gaps.count) / self.points.count


def choose(
    crossed: dict[int, GroupLayout],
    count_inside: Callable[[list[int]], int],
    total: int,
    overshoot_of: Callable[[int], Overshoot],
) -> dict[int, Method]:
    """Return the method of "auto" for each group that has draws outside, by its index.

    Dropping has no bias, so it is used where it leaves enough of the `total` draws. `count_inside` says how
    many have all of some groups inside.
    """
    enough = max(FEW_INSIDE * total, min(total / 2, _FEWEST_KEPT))
    # After a mirror's step the draws inside are too thin at the wall, and only reflecting restores them.
    dropped = [i for i, group in crossed.items() if not group.mirrors and count_inside([i]) >= enough]
    if count_inside(dropped) < enough:
        dropped = []
    # Without its constraint, a group cannot be moved.
    dropped += [i for i, group in crossed.items() if group.constraint is None and count_inside([i])]
    methods: dict[int, Method] = dict.fromkeys(dropped, "drop")
    for index in sorted(crossed.keys() - methods.keys()):
        overshoot = overshoot_of(index)
        methods[index] = overshoot.best_move()
        overshoot.warn_if_moving_is_biased(methods[index])
    return methods


def treatment(source: Source, method: Method | None, *, may_drop: bool = True) -> Treatment:
    check_method("feasible", method)
    layout = source.layout
    if method == "auto":
        return _automatic(source, layout, may_drop)
    if method == "drop":
        return Treatment(layout, [None] * len(layout.groups), _kept_by_drop(source, source.inside()))
    return Treatment(layout, [method] * len(layout.groups))


def as_held(source: Source) -> Treatment:
    """Project the groups that `keep_feasible` projected. Warn if the others are outside by much."""
    groups = source.layout.groups
    moves: list[Method | None] = [
        "project" if group.keep_feasible and group.constraint is not None else None for group in groups
    ]
    for index, group in enumerate(groups):
        if group.kind and not moves[index] and Overshoot.of(source, index, to_choose=False).warn_if_ignored():
            break
    return Treatment(source.layout, moves)


def _automatic(source: Source, layout: Layout, may_drop: bool) -> Treatment:
    flags = source.inside()
    methods = choose(
        {index: group for index, group in enumerate(layout.groups) if not flags[..., index].all()},
        lambda indices: int(flags[..., indices].all(-1).sum()) if may_drop else 0,
        flags[..., 0].numel(),
        lambda index: Overshoot.of(source, index, to_choose=True),
    )
    chosen = [methods.get(index) for index in range(len(layout.groups))]
    ignored = torch.tensor([method != "drop" for method in chosen], device="cpu")
    moves: list[Method | None] = [None if method == "drop" else method for method in chosen]
    return Treatment(layout, moves, _kept_by_drop(source, flags | ignored) if "drop" in chosen else None)


def _kept_by_drop(source: Source, flags: Tensor) -> Tensor:
    kept = flags.all(-1)
    count = int(kept.sum())
    if count < FEW_INSIDE * kept.numel():
        report_few_inside(count, kept.numel(), advice(source, flags))
    return kept


def report_few_inside(count: int, total: int, remedy: str) -> None:
    if count == 0:
        raise ValueError(f"None of the {total} draws is inside the constraint, so 'drop' fails. {remedy}")
    warn(f"Only {count} of the {total} draws are inside the constraint, so 'drop' leaves few. {remedy}")


def advice(source: Source, flags: Tensor) -> str:
    """Name the method that fits the group that is outside most often."""
    overshoot = Overshoot.of(source, int(flags.sum((0, 1)).argmin()), to_choose=True)
    if overshoot.group.constraint is None:
        return f"Use {_REFLECT}, or {_PROJECT}."
    if overshoot.group.kind in _FLAT_WITH_WALLS and not overshoot.group.mirrors:
        return f"Use {_PROJECT}. It puts draws exactly on this set's walls; to avoid that, use {_REFLECT}."
    if overshoot.best_move() == "reflect":
        return f"Use {_REFLECT}."
    return f"Use {_PROJECT}. Here 'reflect' would gain nothing, or overshoot."
