"""The fused CPU step. Importing `_launch` needs Numba, and compiles the kernel or loads it from disk."""

from . import _threads  # noqa: F401 (it must hear of forks that come before the first step)
