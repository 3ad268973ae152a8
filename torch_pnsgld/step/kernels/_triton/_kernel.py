"""The entry point of every kernel: a block finds its place, and runs one pass."""

import functools
from types import ModuleType
from typing import Any, cast

import triton
import triton.language as tl

from .. import _roles as r
from .._sources import rebound
from ._arguments import Buffers, Derived, Launch
from ._blocks import chains_of, this_block

# Triton would compile anew whenever one of these is 1 or a multiple of 16, and the probe would not see that.
_UNSPECIALIZED = ("chains", "chunks", "d", "key", "idle_key", "step")
measure = weigh = update = split = cast(Any, None)  # `kernel_of` puts a step's own passes in their places


@functools.cache
def kernel_of(passes: ModuleType) -> Any:
    own = {name: getattr(passes, name, None) for name in ("measure", "weigh", "update", "split")}
    return triton.jit(rebound(_step, **own), do_not_specialize=_UNSPECIALIZED)


def _step(
    buffers: Buffers,
    c: tl.tuple,
    derived: Derived,
    chains: tl.int64,
    chunks: tl.int32,
    d: tl.int64,
    key: tl.int64,
    idle_key: tl.int64,
    step: tl.int64,
    task: tl.constexpr,
    V: tl.constexpr,
) -> None:
    launch = Launch(buffers, derived, chains, chunks, d, key, idle_key, step)
    if task == r.MEASURE:
        measure(this_block(launch, V), c, V)
    elif task == r.WEIGH:
        weigh(launch, chains_of(tl.program_id(0), V), c, V)
    elif task == r.UPDATE:
        update(this_block(launch, V), c, V)
    else:
        split(this_block(launch, V), V)
