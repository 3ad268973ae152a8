"""What the Triton kernel can do for a group of ordinary tensors."""

import importlib

from ..._group import Group
from ..._interface import Offer, Rule
from .._roles import DTYPES
from . import _launch, _probe
from ._backend import LONGEST_SPAN, TritonBackend


def offer(rule: Rule) -> Offer:
    group, device = rule.group, rule.group.flat.device
    if reason := _launch.unreachable(device):
        return Offer(obstacle=reason)
    if fault := _probe.fault(device):
        return Offer(fault=fault)
    obstacle = _obstacle(group)
    if obstacle or not group.d or rule.kernel is None:
        return Offer(None, _launch.add_noise, obstacle)
    passes = importlib.import_module(f"._{rule.kernel}", __package__)
    backend = TritonBackend(rule, passes)
    fault = _probe.fault(device, _probe.Trial(rule.__class__, passes, backend.variant))
    return Offer(None if fault else backend, _launch.add_noise, fault=fault)


def _obstacle(group: Group) -> str | None:
    for name, size in zip(group.names, group.flat.sizes, strict=True):
        if size >= LONGEST_SPAN:
            return f"tensor {name} has {size:,} entries in a chain, and the most is {LONGEST_SPAN - 1:,}"
    return group.kernel_obstacle(DTYPES)
