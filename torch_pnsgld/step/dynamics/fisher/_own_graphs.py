"""Replaying a cohort's step from CUDA graphs of its own. Else the GPU would wait for the host's launches."""

from collections.abc import Callable

import torch

from ...._warnings import warn
from ..._interface import Commit

# Entries. A graph keeps its work space and a copy of the gradients, and a larger model hides its launches.
LARGEST_RECORDED = 2**27


class GraphRecorder:
    """Holds a graph for each stage of a step. A stage must change nothing but the device's memory."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._key: object = None
        self._replays: dict[str, Commit] = {}
        self._has_failed = False

    def is_ready_for(self, key: object) -> bool:
        """`key` has all that a graph holds fixed. Its first step must be ordinary, to load the kernels."""
        if key == self._key:
            return not self._has_failed
        self._key = key
        self._replays.clear()
        return False

    def replay_of(self, name: str, stage: Commit) -> Commit | None:
        """Return a function that does what `stage` does, or None if that cannot be captured."""
        if name not in self._replays and not self._has_failed:
            try:
                self._replays[name] = capture(stage, self._device)
            except RuntimeError as error:
                self._has_failed = True
                cause = str(error).strip().partition("\n")[0]
                warn(
                    f"FisherPNSGLD goes on without a CUDA graph, and so more slowly: the capture failed "
                    f"({cause}). Pass compile=False to skip it."
                )
        return self._replays.get(name)


def capture(stage: Callable[[], None], device: torch.device) -> Commit:
    """Record the stage's launches, and run none. Unlike `torch.cuda.graph`, it leaves the caches alone."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.stream(torch.cuda.Stream(device)):
        graph.capture_begin(capture_error_mode="thread_local")  # a loader's thread may pin memory meanwhile
        try:
            stage()
        finally:
            graph.capture_end()
    return graph.replay
