"""Peak memory of recording, loading and predicting, and of Moments, as the draws grow tenfold.

python -m benchmarks.trace_memory
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from examples import deblur
from torch_pnsgld import PNSGLD, Trace, constraints

UNIT = 1e6 if sys.platform == "darwin" else 1e6 / 1024  # of ru_maxrss, in a megabyte


def peak_megabytes(draws: int, on_disk: bool) -> tuple[float, float, float]:
    """Return this process's peak after recording and after predicting, and the milliseconds of a step."""
    # 4 MB a draw
    model = nn.Linear(1000, 1000)
    x = torch.randn(8, 1000)
    sampler = PNSGLD(
        model.parameters(), lr=0.01, num_data=1000, constraint=constraints.L2Ball(30.0), fused=False
    )
    with tempfile.TemporaryDirectory() as directory:
        trace = Trace(sampler, model, directory=directory if on_disk else None)
        begin = time.perf_counter()
        for _ in range(draws):
            sampler.zero_grad()
            model(x).square().mean().backward()
            sampler.step()
        milliseconds = 1e3 * (time.perf_counter() - begin) / draws
        recording = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / UNIT
        trace = Trace.load(directory, model) if on_disk else trace
        assert len(trace) == draws
        trace.predict(x, feasible="project")
        return recording, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / UNIT, milliseconds


def deblurring_megabytes(steps: int) -> float:
    deblur.posterior(deblur.observe(deblur.phantom()), steps)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / UNIT


def predictions_over_result(batch_size: int) -> float:
    """Return the rise of the peak during `predictions`, over the 400 MB of its result."""
    model = nn.Linear(4, 1000)
    x = torch.randn(1000, 4)
    sampler = PNSGLD(model.parameters(), lr=0.1, num_data=10, weight_decay=5.0, fused=False)
    trace = Trace(sampler, model)
    for param in model.parameters():
        param.grad = torch.zeros_like(param)
    for _ in range(100):
        sampler.step()
    trace.predictions(x[:1])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = trace.predictions(DataLoader(x, batch_size))
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / UNIT / (result.nbytes / 1e6)


def afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """A peak never falls, so each measurement has a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    print(f"{'peak MB after':24}{'recording':>12}{'predicting':>12}{'ms a step':>12}")
    for on_disk in (True, False):
        for draws in (30, 300):
            figures = afresh(peak_megabytes, draws, on_disk)
            title = f"{draws} draws {'on disk' if on_disk else 'in memory'}"
            print(f"{title:24}" + "".join(f"{figure:12.0f}" for figure in figures))
    for size in (1000, 32):
        print(f"predictions in batches of {size}: {afresh(predictions_over_result, size):.2f} x its result")
    for steps in (1000, 10_000):
        print(f"deblurring with Moments, {steps} steps: {afresh(deblurring_megabytes, steps):.0f} MB")


if __name__ == "__main__":
    main()
