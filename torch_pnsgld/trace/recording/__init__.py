"""Taking draws from a running sampler."""

from ._clock import draw_schedule as draw_schedule
from ._moments import Moments as Moments
from ._recorder import Recorder as Recorder
