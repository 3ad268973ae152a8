"""Compile the Triton kernels for GPUs that need not be present, and print what the machine code holds.

It needs a process of its own, since Triton compiles nothing once it has been imported as an interpreter.
"""

import json
import re
import subprocess
import tempfile
import types
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_pnsgld import PNSGLD, AdaptivePNSGLD, constraints, skews
from torch_pnsgld.step.kernels import _roles
from torch_pnsgld.step.kernels._triton import _launch, _probe

PASSES = {_roles.MEASURE: "measure", _roles.WEIGH: "weigh", _roles.UPDATE: "update"}


def launches(kind, **options):
    """Return each pass's kernel and arguments, as a step would launch them."""
    x = torch.zeros(64, 2000, requires_grad=True)
    x.grad = torch.zeros_like(x)
    found = {}

    def note(kernel, blocks, device, *arguments):
        found[PASSES[arguments[-2]]] = (kernel, *arguments)

    with (
        mock.patch.multiple(_launch, run=note, unreachable=lambda _: None),
        mock.patch.object(_probe, "fault", lambda *_: None),
    ):
        kind([x], lr=1e-4, num_data=100, chains=64, fused="triton", **options).step()
    return found


def compiled(target, kind, **options):
    """Return each pass's spilled bytes, and its loads and stores that move 16 bytes a thread."""
    # All that Triton asks of a driver before it would load the binary. It keeps a cache for each "device".
    driver = types.SimpleNamespace(
        get_current_device=lambda: target.arch,
        get_current_stream=lambda _: None,
        get_current_target=lambda: target,
    )
    triton.runtime.driver.set_active(driver)
    is_amd = target.backend == "hip"
    counts = {}
    for name, (kernel, *arguments) in launches(kind, **options).items():
        code = kernel.warmup(*arguments, grid=(1,), **_launch.compiler_options(is_amd)).asm
        counts[name] = read_amd(code["amdgcn"]) if is_amd else read_nvidia(code["cubin"])
    return counts


def read_nvidia(cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", "--dump-sass", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    spilled = sum(int(re.search(rf"\b{field}:(\d+)", text)[1]) for field in ("STACK", "LOCAL"))
    return {"spilled": spilled, "loads": text.count("LDG.E.128"), "stores": text.count("STG.E.128")}


def read_amd(text):
    spilled = int(re.search(r"\.private_segment_fixed_size:\s+(\d+)", text)[1])
    loads = text.count("_load_dwordx4 v")
    return {"spilled": spilled, "loads": loads, "stores": text.count("_store_dwordx4 v")}


if __name__ == "__main__":
    ball_and_skew = {"constraint": constraints.L2Ball(1.0), "skew": skews.Circulant(1.0)}
    nvidia = compiled(GPUTarget("cuda", 80, 32), PNSGLD, **ball_and_skew)
    amd = compiled(GPUTarget("hip", "gfx942", 64), AdaptivePNSGLD, adapt_steps=10)
    print(json.dumps({"sm_80": nvidia, "gfx942": amd}))
