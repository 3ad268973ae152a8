"""Taking draws from a running sampler."""

# ruff: noqa: F401
from ._clock import draw_schedule
from ._moments import Moments
from ._recorder import Recorder
