"""A set as `sample` sees it: a hull, walls and a point inside, and the smooth maps that may replace walls."""

from ._chart import Chart as Chart
from ._geometry import Equalities as Equalities
from ._geometry import Geometry as Geometry
from ._geometry import all_entries as all_entries
from ._geometry import host_vector as host_vector
from ._geometry import on_host as on_host
from ._probing import geometry_of as geometry_of
from ._probing import host_projection as host_projection
from ._probing import scatter_within as scatter_within
from ._walls import Bounds as Bounds
from ._walls import Copies as Copies
from ._walls import Halfspaces as Halfspaces
from ._walls import LevelSet as LevelSet
from ._walls import MatrixInequality as MatrixInequality
from ._walls import Quadric as Quadric
from ._walls import Wall as Wall

__all__: list[str] = []
