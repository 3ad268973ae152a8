"""A set as `sample` sees it: a hull, walls and a point inside, and the smooth maps that may replace walls."""

# ruff: noqa: F401
from ._chart import Chart
from ._geometry import Equalities, Geometry, all_entries, host_vector, on_host
from ._walls import Bounds, Copies, Halfspaces, LevelSet, MatrixInequality, Quadric, Wall

__all__: list[str] = []
