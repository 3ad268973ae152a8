"""A trace of draws that a test has made up."""

import torch

from torch_pnsgld import Trace


def trace_of(draws, constraint=None, **options):
    """Hold name -> `[chain, draw, *shape]`, which in order form one group."""
    flat = torch.cat([x.reshape(*x.shape[:2], x.shape[2:].numel()) for x in draws.values()], dim=2)
    flat = flat.to(torch.promote_types(flat.dtype, torch.float32))
    return Trace._from_flat(flat, {name: x.shape[2:] for name, x in draws.items()}, constraint, **options)
