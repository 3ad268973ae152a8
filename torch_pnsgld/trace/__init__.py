"""The draws of a run: recording, storage, prediction and summaries."""

from ._trace import Trace

__all__ = ["Trace"]
