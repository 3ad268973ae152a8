"""Starting a kernel on a GPU, or under Triton's interpreter."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._noise import Stream, philox_key
from . import _philox
from ._arguments import LANES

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
        if torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "A sampler's step cannot be captured in a CUDA graph: each replay would add the same noise. "
                "Capture the forward and backward passes, and call step() outside the graph."
            )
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
    if count := out.numel():
        arguments = (out, scale, count, philox_key(stream), step, LANES)
        run(_philox.add_noise, -(-count // LANES), out.device, *arguments)
