"""The fused steps for a CPU and a GPU."""

# ruff: noqa: F401
from ._choice import choose
from ._coefficients import TAMING_CAP, IsokineticCoefficients, LangevinCoefficients
