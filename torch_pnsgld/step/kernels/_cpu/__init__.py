"""The fused CPU step. Importing `_backend` needs Numba. A kernel is compiled, or loaded, on first use."""

from . import _threads  # noqa: F401 (it must hear of forks that come before the first step)
