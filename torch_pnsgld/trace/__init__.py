"""The draws of a run: recording, storage, prediction and summaries."""

from . import _old_pickles
from ._entries import Entries as Entries
from ._layout import GroupLayout as GroupLayout
from ._moments import Moments
from ._predictive import Predictive
from ._trace import Trace
from .storage import Source as Source
from .storage import free_memory as free_memory

__all__ = ["Moments", "Predictive", "Trace"]

_old_pickles.register()
