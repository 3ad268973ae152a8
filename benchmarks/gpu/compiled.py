"""Compile the Triton kernels for GPUs that need not be present, and read the machine code.

python -m benchmarks.gpu.compiled [--targets sm_80 ...] [--cases "ball, Circulant" ...]
"""

import argparse
import re
import subprocess
import tempfile
import types
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_pnsgld import PNSGLD, AdaptivePNSGLD, constraints, skews
from torch_pnsgld.step._noise import Stream
from torch_pnsgld.step.kernels._triton import _launch, _probe

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
_BALL = constraints.L2Ball(1.0)
_BOX = constraints.Box(-1.0, 1.0)
_ALL = {"dtype": torch.bfloat16, "prior_mean": "initial", "weight_decay": 0.1, "momentum": 0.5}
_ADAPTIVE = {"adapt_steps": 10}
# Between them they have every branch that is decided at compile time, and the largest kernels of each width.
CASES: dict[str, dict[str, Any]] = {
    "plain": {},
    "ball, Circulant": {"constraint": _BALL, "skew": skews.Circulant(1.0)},
    "box, reflect, all": {"constraint": _BOX, "wall": "reflect", **_ALL},
    "feasible ball, RadialCross, all": {
        "constraint": _BALL,
        "skew": skews.RadialCross(1.0),
        "keep_feasible": True,
        **_ALL,
    },
    "feasible box, TanhCross, all, d=100": {
        "constraint": _BOX,
        "skew": skews.TanhCross(1.0),
        "keep_feasible": True,
        "d": 100,
        **_ALL,
    },
    "box, Block, d=8": {"constraint": _BOX, "skew": skews.Block(1.0), "d": 8},
    "adaptive": _ADAPTIVE,
    "adaptive ball, Tridiagonal": {"constraint": _BALL, "skew": skews.Tridiagonal(1.0), **_ADAPTIVE},
    "adaptive box, TanhCross, all": {"constraint": _BOX, "skew": skews.TanhCross(1.0), **_ALL, **_ADAPTIVE},
    "adaptive box, reflect, all, d=100": {
        "constraint": _BOX,
        "wall": "reflect",
        "d": 100,
        **_ALL,
        **_ADAPTIVE,
    },
    "adaptive ball, RadialCross, all, d=8": {
        "constraint": _BALL,
        "skew": skews.RadialCross(1.0),
        "d": 8,
        **_ALL,
        **_ADAPTIVE,
    },
}
_PASSES = ("measure", "weigh", "update", "split")


class Code(NamedTuple):
    """One pass's machine code. Its loads and stores are counted where they move 16 bytes a thread."""

    name: str
    registers: int
    spilled_bytes: int
    vector_loads: int
    vector_stores: int


def launches(d: int = 2000, dtype: torch.dtype = torch.float32, **options: Any) -> dict[str, tuple[Any, ...]]:
    """Return each pass's kernel and arguments, as a step would launch them."""
    x = torch.zeros(64, d, dtype=dtype, requires_grad=True)
    x.grad = torch.zeros_like(x)
    found = {}

    def note(kernel: Any, blocks: int, device: torch.device, *arguments: Any) -> None:
        found["noise" if kernel.__name__ == "add_noise" else _PASSES[arguments[-2]]] = (kernel, *arguments)

    with (
        mock.patch.multiple(_launch, run=note, unreachable=lambda _: None),
        mock.patch.object(_probe, "fault", lambda *_: None),
    ):
        kind = AdaptivePNSGLD if "adapt_steps" in options else PNSGLD
        kind([x], lr=1e-4, num_data=100, chains=64, fused="triton", **options).step()
        if not options:
            _launch.add_noise(x.detach(), 1.0, Stream(0, 0, 0), 0)
    return found


def compiled(case: str, target: str) -> Iterator[Code]:
    # All that Triton asks of a driver before it would load the binary. It keeps a cache for each "device".
    driver = types.SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda _: None,
        get_current_target=lambda: TARGETS[target],
    )
    triton.runtime.driver.set_active(driver)
    for name, (kernel, *arguments) in launches(**CASES[case]).items():
        code = kernel.warmup(
            *arguments, grid=(1,), **_launch.compiler_options(TARGETS[target].backend == "hip")
        ).asm
        yield Code(name, *(_read_amd(code["amdgcn"]) if "amdgcn" in code else _read_nvidia(code["cubin"])))


def _read_nvidia(cubin: bytes) -> tuple[int, int, int, int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", "--dump-sass", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack, local = (_number(rf"\b{field}:(\d+)", text) for field in ("REG", "STACK", "LOCAL"))
    return registers, stack + local, text.count("LDG.E.128"), text.count("STG.E.128")


def _read_amd(text: str) -> tuple[int, int, int, int]:
    registers, scratch = (
        _number(rf"\.{f}:\s+(\d+)", text) for f in ("vgpr_count", "private_segment_fixed_size")
    )
    return registers, scratch, text.count("_load_dwordx4 v"), text.count("_store_dwordx4 v")


def _number(pattern: str, text: str) -> int:
    return int(re.findall(pattern, text)[0])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.compiled", description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    args = parser.parse_args()
    if _launch.is_interpreted():
        parser.error("TRITON_INTERPRET=1 stops Triton from compiling. Unset it.")
    print(f"Triton {triton.__version__}\n")
    print("| case | target | pass | registers | spilled bytes | vector loads | vector stores |")
    print("|---" * 7 + "|")
    for case in args.cases:
        for target in args.targets:
            for code in compiled(case, target):
                print("| " + " | ".join(map(str, (case, target, *code))) + " |", flush=True)


if __name__ == "__main__":
    main()
