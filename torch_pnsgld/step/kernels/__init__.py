"""The fused steps for a CPU and a GPU."""

from ._choice import choose as choose
from ._coefficients import TAMING_CAP as TAMING_CAP
from ._coefficients import IsokineticCoefficients as IsokineticCoefficients
from ._coefficients import LangevinCoefficients as LangevinCoefficients
