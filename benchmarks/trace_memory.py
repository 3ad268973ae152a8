"""Peak memory of recording, loading and predicting, as the number of draws grows tenfold.

python -m benchmarks.trace_memory
"""

import multiprocessing
import resource
import sys
import tempfile
import time

import torch
from torch import nn

from torch_pnsgld import PNSGLD, Trace, constraints


def peak_megabytes(draws: int, on_disk: bool) -> tuple[float, float, float]:
    """Return this process's peak after recording and after predicting, and the milliseconds of a step."""
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    model, x = nn.Linear(1000, 1000), torch.randn(8, 1000)  # 4 MB a draw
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
        recording = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
        trace = Trace.load(directory, model) if on_disk else trace
        assert len(trace) == draws
        trace.predict(x, feasible="project")
        return recording, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, milliseconds


def main() -> None:
    print(f"{'peak MB after':24}{'recording':>12}{'predicting':>12}{'ms a step':>12}")
    for on_disk in (True, False):
        for draws in (30, 300):
            with multiprocessing.get_context("spawn").Pool(1) as pool:  # a peak never falls, so start afresh
                figures = pool.apply(peak_megabytes, (draws, on_disk))
            title = f"{draws} draws {'on disk' if on_disk else 'in memory'}"
            print(f"{title:24}" + "".join(f"{figure:12.0f}" for figure in figures))


if __name__ == "__main__":
    main()
