"""The draws of a run: recording, storage, prediction and summaries."""

# ruff: noqa: F401
from . import _old_pickles
from ._layout import GroupLayout, unwrap_model
from ._trace import Trace
from .answers import Entries, Predictive, Verdict
from .recording import Moments
from .storage import Source, check_version

__all__ = ["Moments", "Predictive", "Trace", "Verdict"]

_old_pickles.register()
