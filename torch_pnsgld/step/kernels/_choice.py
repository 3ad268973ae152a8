"""The choice of a group's backends."""

import functools
import importlib
from types import ModuleType

from ..._extras import require
from ..._warnings import warn
from .._group import is_plain
from .._interface import Backend, Offer, Rule
from .._reference import ReferenceBackend
from . import _cpu  # noqa: F401 (it must hear of forks that come before the first step)

_OFFERS = {"numba": "._cpu._backend", "triton": "._triton._probe"}
_OLDEST_TRITON = (3, 4)  # earlier ones cannot pass tuples to a kernel
_warned_of: set[str] = set()


def choose(rule: Rule) -> list[Backend]:
    """Return the group's backends in order of preference. The last is the reference, which never declines.

    It gets a kernel's noise wherever that can be had, so the stream is the same whichever takes the step.
    """
    if rule.group.options.get("fused") is False:
        return [ReferenceBackend(rule)]
    offer = offer_for(rule)
    return [*filter(None, [offer.backend]), ReferenceBackend(rule, offer.add_noise)]


def offer_for(rule: Rule) -> Offer:
    """Return what the device's kernel can do for the group. Raise or warn if that is less than was asked."""
    group = rule.group
    fused = group.options.get("fused")
    device = group.flat.device
    is_triton = fused == "triton" or device.type == "cuda"
    kernel, compiler = ("the Triton kernel", "triton") if is_triton else ("the CPU kernel", "numba")
    if fused:
        require(compiler, "gpu" if is_triton else "fast", f"fused={fused!r}")
    offer = _offer(rule, compiler)
    if offer.fault is not None:
        lines = str(offer.fault).strip().splitlines() or [""]
        problem = f"{kernel} does not work on {device} ({type(offer.fault).__name__}: {lines[-1]})"
        remedy = f"Check the installation of {compiler}, or pass fused=False."
        if fused:
            raise RuntimeError(f"fused={fused!r}, but {problem}. {remedy}") from offer.fault
        if compiler not in _warned_of:
            _warned_of.add(compiler)
            consequence = "The slower reference step takes its place, and a seed may give other noise there"
            warn(f"{consequence}: {problem}. {remedy}")
    if fused and offer.obstacle:
        raise ValueError(
            f"fused={fused!r}, but {kernel} cannot step group {group.index}: {offer.obstacle}. Pass "
            "fused=None to use a kernel only where it applies."
        )
    return offer


def _offer(rule: Rule, compiler: str) -> Offer:
    group = rule.group
    if not all(map(is_plain, group.local(group.params))):
        return Offer(obstacle="its tensors are not ordinary tensors")
    if compiler == "numba" and group.flat.device.type != "cpu":
        return Offer(obstacle=f"its tensors are on {group.flat.device}")
    module = _backend_module(compiler)
    if not isinstance(module, ModuleType):
        return Offer(fault=module)
    return module.offer(rule)


@functools.cache
def _backend_module(compiler: str) -> ModuleType | Exception | None:
    """Return the module, or what stops its import, or None if the compiler is simply not installed."""
    try:
        version = importlib.import_module(compiler).__version__
        if compiler == "triton" and tuple(map(int, version.split(".")[:2])) < _OLDEST_TRITON:
            raise ImportError(f"it needs Triton 3.4 or later, from torch 2.8 on, and this is {version}")
        return importlib.import_module(_OFFERS[compiler], __package__)
    except Exception as error:
        return None if isinstance(error, ModuleNotFoundError) and error.name == compiler else error
