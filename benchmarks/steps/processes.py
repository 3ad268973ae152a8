"""The memory and the start-up of a step. Each measurement needs a process of its own."""

import gc
import os
import sys
import tempfile
from collections.abc import Iterator
from unittest import mock

from ..harness import Row, Run, Stopwatch, in_new_process, peak_bytes, reset_peak, table
from . import workloads
from .contenders import FIELD, OURS, adaptive

CONTENDERS = {**FIELD, "AdaptivePNSGLD": adaptive}


def extra_memory(name: str, size: str, device: str) -> float:
    """Return the rise of the peak over three steps, state included, over the parameters' bytes."""
    CONTENDERS[name](workloads.make("100k", 1, device), False)()  # it loads code and starts threads
    work = workloads.make(size, 1, device)
    gc.collect()
    before = reset_peak(device)
    step = CONTENDERS[name](work, False)
    for _ in range(3):
        step()
    return (peak_bytes(device) - before) / sum(param.nbytes for param in work.params)


@table
def memory(run: Run) -> Iterator[Row]:
    """The memory that ResNet-18's steps add, over the parameters' bytes. On a CPU it needs Linux."""
    if run.device == "cpu" and sys.platform != "linux":
        return
    size = run.size(workloads.RESNET, "100k")
    names = run.size([name for name in CONTENDERS if name not in ("SGD", "by hand")], [OURS])
    # With a fixed threshold glibc returns what is freed, so that old free space cannot hide a temporary.
    with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):
        yield {name: f"{in_new_process(extra_memory, name, size, run.device):.2f}" for name in names}


def first_step(name: str, device: str) -> float:
    """Return the seconds from building the optimizer to the end of its first step."""
    work = workloads.make("97", 1, device)
    with Stopwatch(device) as watch:
        CONTENDERS[name](work, False)()
    return watch.seconds


@table(timed=True)
def start(run: Run) -> Iterator[Row]:
    """Seconds from building an optimizer to the end of its first step, in a new process."""
    first_step(OURS, run.device)  # it fills the cache on disk
    row = {
        name: f"{in_new_process(first_step, name, run.device):.1f}" for name in ("SGD", "fused=False", OURS)
    }
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty, TRITON_CACHE_DIR=empty),
    ):
        row["with no cached kernel"] = f"{in_new_process(first_step, OURS, run.device):.1f}"
    yield row
