"""Where the fused step's time goes, beside the least that each pass could take."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from unittest import mock

import torch

from . import contenders, workloads

_CACHED_ENTRIES = 2**18


def profile(rounds: int) -> dict[str, float]:
    """Return the median seconds of each part of a ResNet-18 step on the CPU, and of its floors."""
    from torch_pnsgld.step._noise import Stream
    from torch_pnsgld.step.kernels import _roles
    from torch_pnsgld.step.kernels._cpu import _launch

    times: dict[str, list[float]] = defaultdict(list)

    def timed(name: str, function: Callable[..., object], *arguments: object) -> None:
        start = time.perf_counter()
        function(*arguments)
        times[name].append(time.perf_counter() - start)

    work = workloads.make(workloads.RESNET, 1, "cpu")
    step = contenders.ours(work, False)
    entries = sum(p.numel() for p in work.params)
    pair = torch.randn(2, entries)
    cached = torch.zeros(_CACHED_ENTRIES)
    run = _launch.run
    names = {_roles.MEASURE: "checking pass", _roles.UPDATE: "updating pass"}

    def noise() -> None:
        for start in range(0, entries, _CACHED_ENTRIES):
            _launch.add_noise(cached[: entries - start], 1.0, Stream(0, 0, 0), start)

    for _ in range(10 * rounds):
        with mock.patch.object(_launch, "run", lambda *args: timed(names[args[-1]], run, *args)):
            timed("whole step", step)
        timed("floor: read two vectors", torch.dot, *pair)
        timed("floor: the noise alone, in cache", noise)
    return {name: statistics.median(values) for name, values in times.items()}
