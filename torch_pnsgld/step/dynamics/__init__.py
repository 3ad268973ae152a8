"""The rules of motion. Each optimizer names one, and every other part asks it and never tests which it is."""

from ._base import Dynamics as Dynamics
from ._base import Progress as Progress
from ._options import Option as Option
from .fisher import Fisher as Fisher
from .isokinetic import Isokinetic as Isokinetic
from .langevin import Langevin as Langevin
