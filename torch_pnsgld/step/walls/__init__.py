"""The three ways to keep a chain to its set: a penalty, a mirror and a smooth map."""

# ruff: noqa: F401
from .._group import Group
from ._base import Metric, Move, Wall
from ._map import Map
from ._mirror import Mirror, reflect
from ._penalty import Penalty, default_softness, instability, softness_of, write_pull


def wall_of(group: Group, metric: Metric) -> Wall:
    if group.constraint is None:
        return Wall(metric)
    if group.is_mapped:
        return Map(metric)
    return Mirror(metric) if group.reflects else Penalty(metric)
