"""The draws of a run: recording, storage, prediction and summaries."""

from .._memory import free_memory as free_memory
from . import _old_pickles
from ._layout import GroupLayout as GroupLayout
from ._layout import unwrap_model as unwrap_model
from ._trace import Trace
from .answers import Entries as Entries
from .answers import Predictive, Verdict
from .recording import Moments
from .storage import Source as Source

__all__ = ["Moments", "Predictive", "Trace", "Verdict"]

_old_pickles.register()
