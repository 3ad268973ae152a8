"""Measurements that need a process of their own. Each prints one number."""

import gc
import re
import sys
import time
from pathlib import Path

import torch


def first_step(name: str, device: str) -> float:
    """Return the seconds from a loaded torch to the end of the first step, imports included."""
    torch.zeros(1, device=device)
    start = time.perf_counter()
    if name == "SGD":  # without importing this package
        params = list(torch.nn.Linear(10, 8, device=device).parameters())
        for param in params:
            param.grad = torch.ones_like(param)
        torch.optim.SGD(params).step()
        return time.perf_counter() - start
    from . import contenders, workloads

    step = contenders.FIELD[name](workloads.make("97", 1, device), False)
    if step is None:
        return float("nan")
    step()
    return time.perf_counter() - start


def extra_memory(name: str, device: str) -> float:
    """Return the peak memory of three ResNet-18 steps, state included, over the parameters' bytes."""
    from . import contenders, workloads

    contender = {**contenders.FIELD, **contenders.VARIANTS, "AdaptivePNSGLD": contenders.adaptive}[name]
    contender(workloads.make("100k", 1, device), False)()  # loads code and starts threads
    work = workloads.make(workloads.RESNET, 1, device)
    gc.collect()
    before = _restart_peak(device)
    step = contender(work, False)
    if name == "BlackJAX":  # its own copy of the weights and gradients stands in for torch's
        before += 2 * sum(p.nbytes for p in work.params)
    for _ in range(3):
        step()
    peak = _status("VmHWM") if device == "cpu" else torch.cuda.max_memory_allocated(device)
    return (peak - before) / sum(p.nbytes for p in work.params)


def _restart_peak(device: str) -> int:
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.memory_allocated(device)
    Path("/proc/self/clear_refs").write_text("5")  # Linux's way to reset a process's own peak
    return _status("VmRSS")


def _status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    print({"first_step": first_step, "extra_memory": extra_memory}[sys.argv[1]](*sys.argv[2:]))
