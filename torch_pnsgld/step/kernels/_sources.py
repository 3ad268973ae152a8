"""Source that several compilers share."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

_SHARED = ("_coefficients.py", "_roles.py", "weighing.py")


def rebound(function: Callable[..., Any], **names: Any) -> Callable[..., Any]:
    """Return a copy of a function in which some global names mean other things."""
    copy = FunctionType(function.__code__, {**function.__globals__, **names})
    copy.__annotations__ = function.__annotations__  # from which Triton takes the arguments' types
    return copy


def digest(package: str) -> int:
    """Return a hash of a kernel's sources, with the shared ones. Neither compiler's cache watches all."""
    folder = Path(__file__).parent
    paths = [*(folder / name for name in _SHARED), *sorted(folder.glob(f"{package}/*.py"))]
    return int(hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:7], 16)
