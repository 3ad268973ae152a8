"""What the Triton kernel can do for a group of ordinary tensors."""

from ..._group import Group
from ..._interface import Offer
from . import _launch, _probe
from ._backend import TritonBackend, variant_of
from ._tables import DTYPES, LONGEST_SPAN


def offer(group: Group) -> Offer:
    device = group.flat.device
    if reason := _launch.unreachable(device):
        return Offer(obstacle=reason)
    if fault := _probe.fault(device, None):
        return Offer(fault=fault)
    if (obstacle := _obstacle(group)) or not group.d:
        return Offer(None, _launch.add_noise, obstacle)
    variant = variant_of(group)
    fault = _probe.fault(device, variant)
    return Offer(None if fault else TritonBackend(group, variant), _launch.add_noise, fault=fault)


def _obstacle(group: Group) -> str | None:
    for name, size in zip(group.names, group.flat.sizes, strict=True):
        if size >= LONGEST_SPAN:
            return f"tensor {name} has {size:,} entries in a chain, and the most is {LONGEST_SPAN - 1:,}"
    return group.kernel_obstacle(tuple(DTYPES))
