"""The `ops` with which Numba compiles `weighing`."""

import math

from ._compiling import inlined

sqrt = math.sqrt
exp = math.exp
minimum = min
maximum = max


@inlined
def where(condition: bool, chosen: float, other: float) -> float:
    return chosen if condition else other
