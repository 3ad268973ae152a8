"""The draws of a run: recording, storage, prediction and summaries."""

from .._memory import free_memory as free_memory
from . import _old_pickles
from ._layout import GroupLayout as GroupLayout
from ._trace import Trace
from .answers import Entries as Entries
from .answers import Predictive
from .recording import Moments
from .storage import Source as Source

__all__ = ["Moments", "Predictive", "Trace"]

_old_pickles.register()
