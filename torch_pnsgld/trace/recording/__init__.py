"""Taking draws from a running sampler."""

from ._moments import Moments as Moments
from ._recorder import Recorder as Recorder
