"""The entry point of every kernel, and starting it on a GPU or under Triton's interpreter."""

import functools
from types import ModuleType
from typing import Any, cast

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._noise import Stream, philox_key
from .. import _roles as r
from .._sources import rebound
from . import _philox
from ._arguments import LANES, Buffers, Derived, Launch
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


_MOST_REGISTERS = 168  # for a thread: three blocks then share the 65,536 of a multiprocessor


def is_interpreted() -> bool:
    """Triton decides that for each function as it is defined: for its own, when it is first imported."""
    return not any(isinstance(f, triton.JITFunction) for f in (tl.sum, _philox.add_noise))


def unreachable(device: torch.device) -> str | None:
    """Return why a kernel cannot run on a device, or None if it can."""
    if device.type == "cuda":  # ROCm's too. The interpreter would follow the tables' addresses on the host.
        return "TRITON_INTERPRET=1 runs it on CPU tensors only" if is_interpreted() else None
    if device.type != "cpu":
        return f"its tensors are on {device}, not on a CUDA or ROCm device"
    if not is_interpreted():
        return "CPU tensors need Triton's interpreter; set TRITON_INTERPRET=1 before Python starts"
    return None


def run(kernel: Any, blocks: int, device: torch.device, *arguments: Any) -> None:
    if device.type != "cuda":
        import numpy  # the interpreter's arithmetic, which would warn of what spare lanes compute

        with numpy.errstate(all="ignore"):
            kernel[(blocks,)](*arguments)
        return
    with torch.cuda.device(device):
        kernel[(blocks,)](*arguments, **compiler_options(is_amd=torch.version.hip is not None))


def compiler_options(is_amd: bool) -> dict[str, Any]:
    """No compiler may pick its own products to fuse with sums, or unlike GPUs would round differently.

    Unless it is given a budget, NVIDIA's assembler spills a few registers to fit in one more block.
    """
    return {"enable_fp_fusion": False, **({} if is_amd else {"maxnreg": _MOST_REGISTERS})}


def upload(table: Tensor, device: torch.device) -> Tensor:
    """Copy without a wait. torch keeps pinned memory from reuse until the copy is done."""
    return (table.pin_memory() if device.type == "cuda" else table.clone()).to(device, non_blocking=True)


def add_noise(out: Tensor, scale: float, stream: Stream, step: int) -> None:
    """Add `scale` times the noise that a kernel would draw to a contiguous float32 or float64 tensor."""
    count = out.numel()
    if count:
        arguments = (out, scale, count, philox_key(stream), step, LANES)
        run(_philox.add_noise, -(-count // LANES), out.device, *arguments)


def draw_noise(out: Tensor, stream: Stream, step: int, counter: Tensor) -> None:
    """Fill such a tensor with that noise. The kernel reads the step from `counter`."""
    count = out.numel()
    if count:
        arguments = (out, count, philox_key(stream), counter, LANES)
        run(_philox.draw_noise, -(-count // LANES), out.device, *arguments)
