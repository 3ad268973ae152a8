"""Trying `torch.compile`, which a run can always do without."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch.distributions import Distribution

from .._warnings import warn

_Compiled = TypeVar("_Compiled")


def try_compiling(caller: str, first_call: Callable[[], _Compiled]) -> _Compiled | None:
    """Return what `first_call` does, or warn in the caller's name and return None.

    It must compile a function and call it once, since the compiler does its work only then.
    """
    validates = Distribution._validate_args
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's own, about its internals
            return first_call()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        cause = str(getattr(error, "inner_exception", error)).strip().partition("\n")[0]
        warn(
            f"{caller} goes on without compiling, which failed ({cause}). It needs a C++ compiler on a CPU, "
            "and Triton on a GPU. Install that, or pass compile=False."
        )
        return None
    finally:  # torch.compile turns the distributions' checks off for good
        Distribution.set_default_validate_args(validates)
