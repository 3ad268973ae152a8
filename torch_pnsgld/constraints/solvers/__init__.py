"""The iterative methods behind the sets that have no closed form. Only `constraints` uses them."""

# ruff: noqa: F401
from ._errors import EmptySetError
from ._intersection import Members, nearest_in_members
from ._linear_system import LinearSystem
from ._planes import Planes, noise_floor
from ._polytope import Faces, nearest_in_polytope
from ._sublevel import Excess, interior_point, nearest_on_wall
