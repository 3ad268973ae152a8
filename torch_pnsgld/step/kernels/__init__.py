"""The fused steps for a CPU and a GPU."""

# ruff: noqa: F401
from ._choice import choose, offer_for
from ._coefficients import TAMING_CAP, IsokineticCoefficients, LangevinCoefficients
