"""Early stopping under `FisherPNSGLD`: it ends the fit, and the run goes on for its draws."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from ..optimizer import FisherPNSGLD, Sampler

_FEWEST_STEPS = 100  # a shorter sampling phase would be all ramp


@contextlib.contextmanager
def replaced(owner: Any, name: str, method: Callable[..., Any]) -> Iterator[None]:
    """Give one object another method for a while."""
    own = vars(owner).get(name)
    setattr(owner, name, method)
    try:
        yield
    finally:
        vars(owner).pop(name, None)
        if own is not None:
            setattr(owner, name, own)


def redirected(
    stopper: Any, hook: str, sampler: FisherPNSGLD, flags: Any, flag: str
) -> contextlib.AbstractContextManager[None]:
    """Make a hook start the sampling where it would set `flags.<flag>`. No callback surely follows it."""
    original = getattr(stopper, hook)

    def end_the_fit(*args: Any, **kwargs: Any) -> None:
        if not (sampler.is_fitting and sampler.step_count):  # a chain's single points do not improve
            return
        was_stopping = getattr(flags, flag)
        original(*args, **kwargs)
        if getattr(flags, flag) and not was_stopping:
            setattr(flags, flag, False)
            sampler.start_sampling(_steps_to_sample(sampler))

    return replaced(stopper, hook, end_the_fit)


def is_over(sampler: Sampler | None) -> bool:
    """Return whether the sampler has taken all the steps of a plan that was changed in mid-run."""
    if not isinstance(sampler, FisherPNSGLD) or sampler.param_groups[0]["plan"] is None:
        return False
    return sampler.step_count >= sampler.planned_steps


def _steps_to_sample(sampler: FisherPNSGLD) -> int:
    """Keep the phases' proportions, and stay within the run."""
    done = sampler.step_count
    in_proportion = round(done * (sampler.planned_steps / sampler.warm_up_end - 1))
    return min(max(in_proportion, _FEWEST_STEPS), sampler.planned_steps - done)
