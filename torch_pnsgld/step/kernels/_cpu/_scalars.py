"""The `ops` with which Numba compiles `weighing`."""

import math

from ._compiling import inlined

sqrt, exp, minimum, maximum = math.sqrt, math.exp, min, max


@inlined
def where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other
