"""Running a compiled function on several threads at once."""

import ctypes
import os
import threading
from typing import Any

import torch


def _torchs_openmp() -> Any:
    """Return the function that starts a parallel region on torch's own threads, if it can be found.

    Those threads spin for milliseconds after each operation, and would take the cores from any others.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


_openmp = _torchs_openmp()


def _leave_openmp() -> None:
    global _openmp
    _openmp = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_openmp)  # its threads do not survive a fork


def run(function: Any, argument: int, busy: int, team: int) -> None:
    """Call a ctypes function on at least `busy` threads, this one among them, and wait for all.

    OpenMP gets torch's whole `team`. It would end the threads that a smaller one leaves out, and torch's next
    operation would start them again.
    """
    if _openmp is not None:
        _openmp(ctypes.cast(function, ctypes.c_void_p), argument, team, 0)
    else:
        helpers = [threading.Thread(target=function, args=(argument,)) for _ in range(busy - 1)]
        for helper in helpers:
            helper.start()
        try:
            function(argument)
        finally:
            for helper in helpers:
                helper.join()
