"""Count the launches of a GPU step, and the bytes that they load and store. Nothing is timed.

TRITON_INTERPRET=1 python -m benchmarks.gpu.traffic

The kernels run under Triton's interpreter, and each block's distinct addresses are counted, tables and
partial sums included. Blocks with equally long chunks do the same, so one of each kind stands for all. The
reference step runs on meta tensors: an operation is one launch, and moves its inputs and results once.
"""

import argparse
import collections
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime.interpreter import interpreter_builder as builder

from benchmarks.steps.workloads import resnet
from torch_pnsgld import PNSGLD, AdaptivePNSGLD, constraints, skews
from torch_pnsgld.step.kernels import _roles
from torch_pnsgld.step.kernels._triton import _arguments, _launch

_OVERWRITE = {"copy_", "_foreach_copy_", "normal_", "zero_", "fill_"}  # they do not read their first argument


@dataclass
class Traffic:
    launches: int = 0
    uploads: int = 0
    bytes: int = 0


def ready_step(model: nn.Module, **options: Any) -> Callable[[], None]:
    """Return a step with a ball and a skew, whose gradients lie at new addresses each time."""
    options = {"constraint": constraints.L2Ball(1e4), "skew": skews.Circulant(1.0), **options}
    kind = AdaptivePNSGLD if "adapt_steps" in options else PNSGLD
    sampler = kind(model.parameters(), lr=1e-4, num_data=50_000, **options)
    kept = []

    def step() -> None:
        for param, grad in zip(model.parameters(), kept.pop(), strict=True):
            param.grad = grad
        sampler.step()

    kept += [[torch.zeros_like(param) for param in model.parameters()] for _ in range(2)]
    return step


def of_kernel(model: nn.Module, every_block: bool = False, **options: Any) -> Traffic:
    """Return the traffic of a second step. The model has one chain and contiguous tensors."""
    step = ready_step(model, fused="triton", **options)
    traffic = Traffic()
    run = _launch.run
    upload = _launch.upload
    load = builder.create_masked_load
    store = builder.create_masked_store
    touched: dict[tuple[str, int], list[Any]] = collections.defaultdict(list)

    def note(kind: str, pointers: Any, mask: Any) -> None:
        addresses, is_active = np.broadcast_arrays(pointers.data, mask.data != 0)
        size = pointers.get_element_ty().primitive_bitwidth // 8
        touched[kind, builder.grid_idx[0]].append(
            (addresses[is_active, None] + np.arange(size, dtype="u8")).ravel()
        )

    def counted_run(kernel: Any, blocks: int, device: torch.device, *arguments: Any) -> None:
        chunks = arguments[0].chunks
        kinds = torch.cat(
            [chunks[:, _arguments.COUNT.value, None], chunks[:, _arguments.HALO.value :] < 0], dim=1
        )
        if every_block or arguments[-2] == _roles.WEIGH:
            kinds = torch.arange(blocks)[:, None]
        _, firsts, counts = np.unique(kinds.numpy(), axis=0, return_index=True, return_counts=True)
        copies = dict(zip(firsts.tolist(), counts.tolist(), strict=True))
        touched.clear()
        with mock.patch.multiple(
            builder,
            set_grid_idx=lambda x, y, z: setattr(builder, "grid_idx", (int(firsts[x]), y, z)),
            create_masked_load=lambda p, mask, *rest: (note("load", p, mask), load(p, mask, *rest))[1],
            create_masked_store=lambda p, v, mask, *rest: (note("store", p, mask), store(p, v, mask, *rest))[
                1
            ],
        ):
            run(kernel, len(firsts), device, *arguments)
        traffic.launches += 1
        traffic.bytes += sum(copies[b] * len(np.unique(np.concatenate(a))) for (_, b), a in touched.items())

    def counted_upload(table: Tensor, device: torch.device) -> Tensor:
        traffic.uploads += 1
        traffic.bytes += table.nbytes
        return upload(table, device)

    with mock.patch.object(_launch, "run", counted_run), mock.patch.object(_launch, "upload", counted_upload):
        step()
        traffic = Traffic()
        step()
    return traffic


def of_reference(model: nn.Module, **options: Any) -> Traffic:
    """A foreach operation counts as one launch, which is the least that it takes."""
    step = ready_step(model.to("meta"), fused=False, **options)
    traffic = Traffic()

    def size(tree: Any) -> int:
        return sum({id(t): t.nbytes for t in tree_leaves(tree) if isinstance(t, Tensor)}.values())

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = function(*args, **(kwargs or {}))
            name = function.overloadpacket.__name__
            written = args[0] if name.startswith("_foreach") and name.endswith("_") else result
            if not (function.is_view or "empty" in name) and size(written):
                traffic.launches += 1
                traffic.bytes += size(written) + (
                    0 if name.endswith("_like") else size(args[name in _OVERWRITE :])
                )
            return result

    step()
    with Counter():
        step()
    return traffic


CASES: dict[str, dict[str, Any]] = {
    "`PNSGLD`": {},
    "with no set, skew or check": {"constraint": None, "skew": None, "check_finite": False},
    "with momentum": {"momentum": 0.9},
    "with `keep_feasible`": {"keep_feasible": True},
    "in bfloat16": {"dtype": torch.bfloat16},
    "`AdaptivePNSGLD`, after it has adapted": {"adapt_steps": 0},
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.traffic", description=__doc__)
    parser.parse_args()
    if not _launch.is_interpreted():
        parser.error("It counts under Triton's interpreter. Set TRITON_INTERPRET=1.")
    entries = sum(param.numel() for param in resnet().parameters())
    print(f"ResNet-18, {entries:,} entries. The floor is 12 bytes: read x and the gradient, and write x.\n")
    print("| step | launches | table uploads | bytes an entry | reference: launches | bytes an entry |")
    print("|---" * 6 + "|")
    for name, case in CASES.items():
        options = dict(case)
        model = resnet().to(options.pop("dtype", torch.float32))
        ours = of_kernel(model, **options)
        theirs = of_reference(model, **{**options, "check_finite": False})
        cells = ours.launches, ours.uploads, f"{ours.bytes / entries:.1f}"
        print(
            f"| {name} |",
            *(f"{c} |" for c in (*cells, theirs.launches, f"{theirs.bytes / entries:.0f}")),
            flush=True,
        )


if __name__ == "__main__":
    main()
