"""The library's one category of warning, which points at the user's own line."""

import inspect
import warnings

# Frames of these packages stand between the user's line and a warning.
_LIBRARIES = ("torch_pnsgld", "torch", "lightning", "pytorch_lightning", "transformers", "accelerate", "pyro")


class SamplerWarning(UserWarning):
    """Something that the library has noticed about a run, such as draws that cannot be trusted.

    Every warning of the library has this category, so one filter silences them all or makes them errors.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", SamplerWarning)
        ...     sampler = PNSGLD([torch.zeros(2, requires_grad=True)], lr=0.1, num_data=1)
    """


def warn(message: str) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (*_LIBRARIES, "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, SamplerWarning, stacklevel=level)
