"""Time, memory and start-up of a step beside its peers, printed as Markdown tables."""

import argparse
import functools
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from importlib.metadata import distributions

import torch

from . import passes, workloads
from .contenders import FIELD, OURS, PEERS, REFERENCE, VARIANTS, Step, adaptive, ours
from .workloads import RESNET

PACKAGES = ("torch", "triton", "numba", "torch-sgld", "posteriors", "blackjax", "jax")
CASES = [
    *((size, chains) for size in ("97", "100k") for chains in (1, 8, 64)),
    (RESNET, 1),
    (RESNET, 8),
    ("100M", 1),
]


def race(steps: dict[str, Step | None], args: argparse.Namespace) -> dict[str, float]:
    """Return each step's median seconds, over rounds in which all take turns.

    On one CPU thread they are the process's own, which other work on the machine does not lengthen.
    """
    clock = time.process_time if args.threads == 1 and args.device == "cpu" else time.perf_counter

    def seconds(step: Step, calls: int) -> float:
        start = clock()
        for _ in range(calls):
            step()
        if args.device != "cpu":
            torch.accelerator.synchronize(args.device)
        return (clock() - start) / calls

    running = {name: step for name, step in steps.items() if step is not None}
    calls = {
        name: math.ceil(0.05 / min(seconds(step, 1), seconds(step, 1))) for name, step in running.items()
    }
    times: dict[str, list[float]] = {name: [] for name in running}
    for _ in range(args.rounds):
        for name, step in running.items():
            time.sleep(0.02)  # the last contender's threads stop spinning
            times[name].append(seconds(step, calls[name]))
    return {name: statistics.median(times.get(name, [math.nan])) for name in steps}


def row(cells: Iterable[object]) -> None:
    texts = [
        ("-" if math.isnan(c) else f"{c:.3g}" if abs(c) < 1000 else f"{c:.0f}")
        if isinstance(c, float)
        else str(c)
        for c in cells
    ]
    print("| " + " | ".join(texts) + " |", flush=True)


def heading(title: str, columns: list[str]) -> None:
    print(f"\n### {title}\n")
    row(columns)
    row(["---"] * len(columns))


def compare(args: argparse.Namespace, whole: bool) -> None:
    heading(
        f"{'Whole iteration' if whole else 'Step alone'}, ms",
        ["parameters", "chains", *FIELD, "best peer / PNSGLD"],
    )
    for size, chains in CASES:
        if size in args.sizes and not (whole and size == RESNET and chains > 1):
            times = race(
                {
                    name: make(workloads.make(size, chains, args.device), whole)
                    for name, make in FIELD.items()
                },
                args,
            )
            best = min(times[name] for name in PEERS if not math.isnan(times[name]))
            row([size, chains, *(1e3 * t for t in times.values()), best / times[OURS]])


def gpu_kernel(args: argparse.Namespace) -> None:
    """With `fused=True`, a kernel that fails its probe is an error, and not a slow row."""
    if not args.device.startswith("cuda"):
        return
    field = {
        "PNSGLD": functools.partial(ours, fused=True),
        "PNSGLD, check_finite=False": functools.partial(ours, fused=True, check_finite=False),
        "PNSGLD, fused=False": functools.partial(ours, fused=False),
        "AdaptivePNSGLD": functools.partial(adaptive, fused=True),
        "AdaptivePNSGLD, fused=False": functools.partial(adaptive, fused=False),
        "fused Adam": FIELD["fused Adam"],
    }
    heading("The Triton kernel's step, ms", ["parameters", *field, "PNSGLD / fused Adam"])
    for size in args.sizes:
        times = race(
            {n: make(workloads.make(size, 1, args.device), False) for n, make in field.items()}, args
        )
        row([size, *(1e3 * t for t in times.values()), times["PNSGLD"] / times["fused Adam"]])


def variants(args: argparse.Namespace) -> None:
    heading("ResNet-18 step with one change", ["change", "ms", "ratio"])
    field = {"none": ours, **VARIANTS}
    times = race(
        {name: make(workloads.make(RESNET, 1, args.device), False) for name, make in field.items()}, args
    )
    for name, seconds in times.items():
        row([name, 1e3 * seconds, seconds / times["none"]])


def beside_momentum(args: argparse.Namespace) -> None:
    heading("AdaptivePNSGLD's ResNet-18 step", ["set and skew", "phase", "ms", "over PNSGLD with momentum"])
    for label, changes in (("none", {"constraint": None, "skew": None}), ("L2Ball, Circulant", {})):
        field = {
            "momentum": functools.partial(ours, momentum=0.5),
            **{
                phase: functools.partial(adaptive, phase=phase)
                for phase in ("descent", "adapting", "sampling")
            },
        }
        times = race(
            {n: make(workloads.make(RESNET, 1, args.device), False, **changes) for n, make in field.items()},
            args,
        )
        for phase in list(field)[1:]:
            row([label, phase, 1e3 * times[phase], times[phase] / times["momentum"]])


def profile(args: argparse.Namespace) -> None:
    if args.device == "cpu":
        times = passes.profile(args.rounds)
        heading("Profile of the fused ResNet-18 step, ms", list(times))
        row(1e3 * seconds for seconds in times.values())


def scaling(args: argparse.Namespace) -> None:
    heading("Ten times the work: ratio of times", ["from", "to", OURS, REFERENCE])
    for labels, cases in (
        (("16.8M parameters", "168M"), [((4096,) * layers, 1) for layers in (2, 11)]),
        (("160 chains of 100k", "1600"), [("100k", chains) for chains in (160, 1600)]),
    ):
        ratios = []
        for name in (OURS, REFERENCE):
            small, large = race(
                {str(c): FIELD[name](workloads.make(*c, args.device), False) for c in cases}, args
            ).values()
            ratios.append(large / small)
        row([*labels, *ratios])


def probe(what: str, name: str, args: argparse.Namespace, **environment: str) -> float:
    command = [sys.executable, "-m", f"{__package__}.probe", what, name, args.device]
    environment = {**os.environ, "OMP_NUM_THREADS": str(args.threads), **environment}
    return float(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def memory(args: argparse.Namespace) -> None:
    if args.device == "cpu" and sys.platform != "linux":
        print("\nPeak memory on a CPU is measured on Linux only.")
        return
    names = [
        name for name in [*FIELD, "momentum", "AdaptivePNSGLD"] if args.device == "cpu" or name != "BlackJAX"
    ]
    heading("Extra peak memory on ResNet-18, state included, over the parameters' bytes", names)
    # With a fixed threshold glibc returns what is freed, so that old free space cannot hide a temporary.
    row([probe("extra_memory", name, args, MALLOC_MMAP_THRESHOLD_="65536") for name in names])


def start_up(args: argparse.Namespace) -> None:
    heading("Imports and first step, seconds after `import torch`", [*FIELD, f"{OURS}, empty cache"])
    rounds = [[probe("first_step", name, args) for name in FIELD] for _ in range(min(args.rounds, 3))]
    with tempfile.TemporaryDirectory() as empty:
        cold = probe("first_step", OURS, args, NUMBA_CACHE_DIR=empty, TRITON_CACHE_DIR=empty)
    row([*map(statistics.median, zip(*rounds, strict=True)), cold])


PARTS = {
    "gpu": gpu_kernel,
    "step": lambda args: compare(args, whole=False),
    "variants": variants,
    "adaptive": beside_momentum,
    "profile": profile,
    "iteration": lambda args: compare(args, whole=True),
    "scaling": scaling,
    "memory": memory,
    "start": start_up,
}


def main() -> None:
    sizes = list(dict(CASES))
    parser = argparse.ArgumentParser(prog="python -m benchmarks.steps", description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--sizes", nargs="+", choices=sizes, default=sizes, help="100M needs about 12 GB")
    args = parser.parse_args()
    is_cuda = args.device.startswith("cuda")
    if is_cuda and not torch.cuda.is_available():
        parser.error(f"--device {args.device}: torch finds no GPU. benchmarks/gpu/ has what needs none.")
    torch.set_num_threads(args.threads)
    if hasattr(os, "sched_setaffinity"):  # JAX uses every core that it is allowed
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: args.threads])
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    name = torch.cuda.get_device_name(args.device) if is_cuda else args.device
    installed = {each.name.replace("_", "-"): each.version for each in distributions()}
    packages = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    print(f"{name}, {args.threads} threads; {packages}")
    for part in args.parts:
        PARTS[part](args)


if __name__ == "__main__":
    main()
