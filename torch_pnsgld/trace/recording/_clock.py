"""Following a sampler's steps, and saying which of them give draws."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any

import torch

from ..._checks import integer
from ..._warnings import warn
from ...optimizer import Sampler
from ..storage import DrawSchedule

_PLANNED_DRAWS = 20

_CLOCKS: "weakref.WeakSet[Clock]" = weakref.WeakSet()


def draw_schedule(sampler: Sampler, burn_in: int, thin: int | None, max_draws: int | None) -> DrawSchedule:
    """Check the user's arguments. With none, a run of planned length gives about 20 draws, up to its end."""
    schedule = DrawSchedule(sampler.step_count, integer("burn_in", burn_in, at_least=0), 1, None)
    schedule.thin = 1 if thin is None else integer("thin", thin, at_least=1)
    schedule.max_draws = None if max_draws is None else integer("max_draws", max_draws, at_least=1)
    steps = sampler.sampling_steps()
    if thin is None and max_draws is None and steps:
        schedule.thin = max(round(len(steps) / _PLANNED_DRAWS), 1)
        if not burn_in:  # counted from step 0, so that a resumed run finds the same steps
            schedule.start = 0
            schedule.burn_in = steps[-1] % schedule.thin
    return schedule


class Clock:
    """Calls two methods of a recorder: `before()` each step, and `after(step)` if it moved anything.

    It holds them weakly, and stops when their recorder is gone.
    """

    def __init__(self, sampler: Sampler, before: Callable[[], None], after: Callable[[int], None]) -> None:
        self._sampler = weakref.ref(sampler)
        self._before = weakref.WeakMethod(before)
        self._after = weakref.WeakMethod(after)
        self._step_before: int | None = None  # known from the start of a step until it has been reported
        self._is_warming_up = False
        self._has_warned = False
        self._hooks = contextlib.ExitStack()
        self._hooks.enter_context(sampler.register_step_pre_hook(self._before_step))
        self._hooks.enter_context(sampler.register_step_post_hook(self._after_step))
        weakref.finalize(before.__self__, self._hooks.close)  # type: ignore[attr-defined]
        _CLOCKS.add(self)

    def stop(self) -> None:
        self._hooks.close()
        _CLOCKS.discard(self)

    def is_due(self, schedule: DrawSchedule, step: int) -> bool:
        """Say whether the present step gives a draw."""
        schedule.explores |= self._is_warming_up
        return not self._is_warming_up and schedule.is_due(step)

    def check_num_data(self, first: float | None, now: float, holder: str) -> None:
        """Call it while the recorder holds draws, with the `num_data` of the first."""
        if first not in (None, now) and not self._has_warned:
            self._has_warned = True
            warn(
                f"num_data has changed from {first:g} to {now:g}, so the earlier draws belong to another "
                f"posterior, and the results would mix the two. Close this {holder}, and start a new one."
            )

    # The hooks read counters that change at every step, and would each time recompile a graph.
    @torch._disable_dynamo
    def _before_step(self, sampler: Any, *_: Any) -> None:
        self._step_before = sampler.step_count
        self._is_warming_up = sampler.warming_up
        before = self._before()
        if before:
            before()

    @torch._disable_dynamo
    def _after_step(self, sampler: Any, *_: Any) -> None:
        try:
            self._report(sampler.step_count)
        except BaseException:  # torch skips the hooks that follow, and their recorders would lose the draw
            with contextlib.ExitStack() as others:
                for clock in list(_CLOCKS):
                    if clock._sampler() is self._sampler():
                        others.callback(clock._report, sampler.step_count)
            raise

    def _report(self, step: int) -> None:
        before = self._step_before
        self._step_before = None
        after = self._after()
        if after and before not in (None, step):
            after(step)
