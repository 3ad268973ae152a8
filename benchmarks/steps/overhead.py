"""The host's share of a step, as a multiple of the time of `torch.optim.SGD` on the same tiny tensors.

python -m benchmarks.steps.overhead

It takes the process's time on one thread, so other work on the machine matters little. The Triton path runs
on CPU tensors with its launches stubbed, and its gradients move at every step, as they do after `zero_grad`.
"""

import argparse
import functools
import importlib
import itertools
import statistics
import time
import timeit
from typing import Any
from unittest import mock

import torch

from torch_pnsgld import PNSGLD

from . import contenders, workloads
from .contenders import Step

TENSORS = 62  # as many as ResNet-18 has
CALLS = 100


def race(steps: dict[str, Step], rounds: int) -> None:
    """Print each step's median time, and the quartiles of its ratio to SGD's in the same round."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for step in steps.values():
        step()
    for _, (name, step) in itertools.product(range(rounds), steps.items()):
        start = time.process_time()
        for _ in range(CALLS):
            step()
        times[name].append((time.process_time() - start) / CALLS)
    print("\n| step | microseconds | over SGD | quartiles |\n|---|---|---|---|")
    for name, own in times.items():
        low, middle, high = statistics.quantiles(a / b for a, b in zip(own, times["SGD"], strict=True))
        print(f"| {name} | {1e6 * statistics.median(own):.0f} | {middle:.2f} | {low:.2f} to {high:.2f} |")


def with_moving_gradients(make: Any, **options: Any) -> Step:
    """Return a step after which the gradients are elsewhere. Moving them is in every contender's time."""
    work = workloads.make((4,) * (TENSORS // 2 + 1), 1, "cpu")
    step = make(work, False, **options)
    params = work.params
    gradients = itertools.cycle([[param.grad.clone() for param in params] for _ in range(2)])

    def moved() -> None:
        for param, grad in zip(params, next(gradients), strict=True):
            param.grad = grad
        step()

    return moved


def many_groups() -> None:
    """Print the time for each group, which stays level if the whole is linear in the groups."""
    print(
        "\n| groups | add_param_group, microseconds a group | a step, microseconds a group |\n|---|---|---|"
    )
    for count in (100, 1000):
        params = [torch.zeros(4, requires_grad=True) for _ in range(count + 1)]
        sampler = PNSGLD(params[:1], 0.01, num_data=10)
        start = time.process_time()
        for param in params[1:]:
            param.grad = torch.ones(4)
            sampler.add_param_group({"params": [param]})
        adding = time.process_time() - start
        # timeit turns the garbage collector off, whose pauses depend on all that the process holds.
        stepping = statistics.median(
            timeit.repeat(sampler.step, timer=time.process_time, number=1, repeat=11)
        )
        print(f"| {count} | {1e6 * adding / count:.0f} | {1e6 * stepping / count:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.steps.overhead", description=__doc__)
    parser.add_argument("--rounds", type=int, default=31)
    parser.add_argument("--kernel", default="torch_pnsgld.step.kernels._triton", help="its package")
    args = parser.parse_args()
    torch.set_num_threads(1)
    ours = {"PNSGLD": contenders.ours, "AdaptivePNSGLD": contenders.adaptive}

    print("### The whole step of 97 parameters, with the CPU kernel")
    bare = functools.partial(contenders.ours, constraint=None, skew=None)
    field = {"SGD": contenders.sgd, "PNSGLD, no set or skew": bare, **ours}
    race({name: make(workloads.make("97", 1, "cpu"), False) for name, make in field.items()}, args.rounds)

    print(f"\n### The Triton path's host time for {TENSORS} tensors")
    launch, probe = (importlib.import_module(f"{args.kernel}.{name}") for name in ("_launch", "_probe"))
    with (
        mock.patch.multiple(launch, run=lambda *_: None, unreachable=lambda _: None),
        mock.patch.object(probe, "fault", lambda *_: None),
    ):
        steps = {name: with_moving_gradients(make, fused="triton") for name, make in ours.items()}
        floor = with_moving_gradients(lambda *_: lambda: None)
        race({"SGD": with_moving_gradients(contenders.sgd), "no step": floor, **steps}, args.rounds)

    print("\n### Many groups")
    many_groups()


if __name__ == "__main__":
    main()
