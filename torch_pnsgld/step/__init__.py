"""How one parameter group takes a step. Only the error is public; the other names serve the layers above."""

from . import exploration as exploration
from ._divergence import DivergenceError
from ._group import CHAIN_STATE as CHAIN_STATE
from ._group import MASTER as MASTER
from ._group import MOMENTUM as MOMENTUM
from ._group import OFFSET as OFFSET
from ._group import STATE_KEYS as STATE_KEYS
from ._group import Group as Group
from ._group import is_plain as is_plain
from ._group import signature as signature
from ._group import tensor_names as tensor_names
from ._interface import alarmed as alarmed
from ._noise import Stream as Stream
from ._prior import GIVEN as GIVEN
from ._prior import listed as listed
from ._prior import paired as paired
from ._proposing import build_group as build_group
from ._proposing import propose_step as propose_step
from ._settings import ruinous_setting as ruinous_setting
from ._shards import is_dtensor as is_dtensor
from ._start import propose_start as propose_start
from ._start import undo_start as undo_start
from ._wall import default_softness as default_softness
from ._wall import instability as instability
from .dynamics.isokinetic._coefficients import is_adapting as is_adapting
from .dynamics.isokinetic._stalling import stalling as stalling

__all__ = ["DivergenceError"]
