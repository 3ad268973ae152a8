"""The one timer, and two ways to alternate contenders so that a change in the machine's load reaches all."""

import collections
import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
BLOCK_SECONDS = 0.05  # quick calls are repeated for this long, so that all are timed with warm caches
SETTLING_SECONDS = 0.02  # for the last contender's threads to stop spinning


def uses_process_time(device: str) -> bool:
    """Other jobs do not lengthen process time, but it counts idle threads and misses a GPU's work."""
    return device == "cpu" and torch.get_num_threads() == 1


class Stopwatch:
    """Adds up, in `seconds`, the time spent within each of its `with` blocks."""

    def __init__(self, device: str = "cpu") -> None:
        self.device = device
        self.seconds = 0.0

    def start(self) -> None:
        self._began = self._now()

    def stop(self) -> None:
        self.seconds += self._now() - self._began

    def __enter__(self) -> "Stopwatch":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _now(self) -> float:
        if self.device != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.process_time() if uses_process_time(self.device) else time.perf_counter()


def timed(call: Callable[[], Result], calls: int = 1, device: str = "cpu") -> tuple[Result, float]:
    """Return the last call's result, and the mean seconds of a call."""
    with Stopwatch(device) as watch:
        for _ in range(calls):
            result = call()
    return result, watch.seconds / calls


def race(steps: Mapping[str, Callable[[], Any]], rounds: int, device: str = "cpu") -> dict[str, float]:
    """Return the median seconds of a call of each step, over rounds in which all take a turn."""
    calls = {}
    for name, step in steps.items():
        step()
        _, seconds = timed(step, device=device)
        calls[name] = math.ceil(BLOCK_SECONDS / max(seconds, 1e-6))
    times = collections.defaultdict(list)
    for _ in range(rounds):
        for name, step in steps.items():
            if not uses_process_time(device):
                time.sleep(SETTLING_SECONDS)
            _, seconds = timed(step, calls[name], device)
            times[name].append(seconds)
    return {name: statistics.median(values) for name, values in times.items()}


def take_turns(runs: Mapping[str, Iterator[Any]], turn: int = 10) -> dict[str, float]:
    """Exhaust the runs, `turn` steps of each at a time, and return each one's seconds."""
    watches = {name: Stopwatch() for name in runs}
    unfinished = dict(runs)
    while unfinished:
        for name, run in list(unfinished.items()):
            with watches[name]:
                taken = sum(1 for _ in itertools.islice(run, turn))
            if taken < turn:
                del unfinished[name]
    return {name: watch.seconds for name, watch in watches.items()}
