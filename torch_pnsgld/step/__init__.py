"""A group, its walls, its prior and its noise. Only the error is public; the rest serves the layers above."""

from . import exploration as exploration
from ._divergence import DivergenceError
from ._group import GROUP_STATE as GROUP_STATE
from ._group import MASTER as MASTER
from ._group import MOMENTUM as MOMENTUM
from ._group import OFFSET as OFFSET
from ._group import PRIOR_MEAN as PRIOR_MEAN
from ._group import Group as Group
from ._group import Slot as Slot
from ._group import is_plain as is_plain
from ._group import signature as signature
from ._group import tensor_names as tensor_names
from ._interface import alarmed as alarmed
from ._noise import Stream as Stream
from ._prior import GIVEN as GIVEN
from ._prior import paired as paired
from ._settings import NETWORK_SIZE as NETWORK_SIZE
from ._shards import is_dtensor as is_dtensor
from ._start import propose_start as propose_start
from ._start import undo_start as undo_start
from ._wall import default_softness as default_softness

__all__ = ["DivergenceError"]
