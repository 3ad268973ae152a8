"""The rules of motion. Each optimizer names one, and every other part asks it and never tests which it is."""

# ruff: noqa: F401
from ._base import Dynamics, Progress
from ._options import Option
from ._stepper import Stepper
from .fisher import RANK, Fisher, FisherStepper
from .isokinetic import Isokinetic
from .langevin import Langevin
