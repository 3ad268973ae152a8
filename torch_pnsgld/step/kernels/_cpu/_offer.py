"""What the CPU kernel can do for a group of ordinary CPU tensors."""

import functools
from types import ModuleType

import torch

from ..._group import Group
from ..._interface import Offer
from . import _isokinetic, _langevin, _launch
from ._backend import backend


def offer(group: Group) -> Offer:
    obstacle = group.kernel_obstacle((torch.float32,))
    if fault := _fault(_isokinetic if ("adapt_steps" in group.options) and not obstacle else _langevin):
        return Offer(fault=fault)
    return Offer(None if obstacle else backend(group), _launch.add_noise, obstacle)


@functools.cache
def _fault(passes: ModuleType) -> Exception | None:
    try:
        _launch.kernel_of(passes)
    except Exception as error:
        return error
    return None
