"""A group, its walls, its prior and its noise. Only the error is public; the rest serves the layers above."""

# ruff: noqa: F401
from . import exploration
from ._clipping import ClippingWatch
from ._compiling import try_compiling
from ._divergence import DivergenceError
from ._group import (
    GROUP_STATE,
    MASTER,
    MOMENTUM,
    OFFSET,
    PRIOR_MEAN,
    Group,
    Slot,
    is_plain,
    signature,
    tensor_names,
)
from ._noise import Stream
from ._prior import GIVEN, paired
from ._replicas import has_several_ranks, refuse_unmarked_shards
from ._settings import NETWORK_SIZE
from ._shards import is_dtensor
from ._start import propose_start, undo_start
from .walls import default_softness

__all__ = ["DivergenceError"]
