"""The iterative methods behind the sets that have no closed form. Only `constraints` uses them."""

from ._active_set import Outcome as Outcome
from ._intersection import Members as Members
from ._intersection import by_cutting_planes as by_cutting_planes
from ._intersection import by_separation as by_separation
from ._intersection import by_splitting as by_splitting
from ._intersection import by_tangent_planes as by_tangent_planes
from ._linear_program import EmptySetError as EmptySetError
from ._linear_program import LinearSystem as LinearSystem
from ._linear_program import solve_system as solve_system
from ._planes import Planes as Planes
from ._polytope import Faces as Faces
from ._polytope import by_active_set as by_active_set
from ._polytope import nearest_in_polytope as nearest_in_polytope
from ._polytope import noise_floor as noise_floor
from ._smooth import Excess as Excess
from ._smooth import interior_point as interior_point
from ._sublevel import nearest_on_wall as nearest_on_wall

__all__: list[str] = []
