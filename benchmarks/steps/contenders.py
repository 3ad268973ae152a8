"""Each contender turns a workload into a function that takes one step, or one whole iteration.

Peers take their plain step, with no constraint or skew, and get several chains as stacked tensors.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch

from torch_pnsgld import PNSGLD, AdaptivePNSGLD, constraints, skews

from .workloads import Workload

Step = Callable[[], Any]
Contender = Callable[[Workload, bool], Step]

LR = 1e-4
NUM_DATA = 50_000
ETA = LR / NUM_DATA

# The sets are small on purpose, so that the wall is active at every step.
warnings.filterwarnings("ignore", "The constraint of group 0, .* erases")


def _in_a_loop(step: Step, work: Workload, whole: bool) -> Step:
    def iteration() -> None:
        work.model.zero_grad()
        work.loss().backward()
        step()

    return iteration if whole else step


def _options(work: Workload, changes: dict[str, Any]) -> dict[str, Any]:
    squared_norm = sum(p.detach().norm().item() ** 2 for p in work.params) / (work.chains or 1)
    return {
        "lr": LR,
        "num_data": NUM_DATA,
        "chains": work.chains,
        "constraint": constraints.L2Ball(math.sqrt(squared_norm) / 2),
        "skew": skews.Circulant(1.0),
        **changes,
    }


def ours(work: Workload, whole: bool, **changes: Any) -> Step:
    return _in_a_loop(PNSGLD(work.params, **_options(work, changes)).step, work, whole)


def adaptive(work: Workload, whole: bool, **changes: Any) -> Step:
    """The step after the adaptation."""
    return _in_a_loop(AdaptivePNSGLD(work.params, adapt_steps=0, **_options(work, changes)).step, work, whole)


def channels_last(work: Workload, whole: bool) -> Step:
    work.model.to(memory_format=torch.channels_last)
    return ours(work, whole)


def sgd(work: Workload, whole: bool) -> Step:
    return _in_a_loop(torch.optim.SGD(work.params, lr=LR).step, work, whole)


def fused_adam(work: Workload, whole: bool) -> Step:
    return _in_a_loop(torch.optim.Adam(work.params, lr=ETA, fused=True).step, work, whole)


def torch_sgld(work: Workload, whole: bool) -> Step:
    from torch_sgld import SGLD

    return _in_a_loop(SGLD(work.params, lr=LR, temperature=1 / NUM_DATA).step, work, whole)


def by_hand(work: Workload, whole: bool) -> Step:
    params = work.params

    @torch.no_grad()
    def step() -> None:
        for p in params:
            p.add_(p.grad, alpha=-LR).add_(torch.randn_like(p), alpha=math.sqrt(2 * ETA)).clamp_(-1, 1)

    return _in_a_loop(step, work, whole)


def posteriors(work: Workload, whole: bool) -> Step:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        from posteriors.sgmcmc import sgld

    def log_posterior(params: Any, inputs: Any) -> Any:
        buffers = {name: buffer.clone() for name, buffer in work.model.named_buffers()}
        return -torch.func.functional_call(
            work.model, (params, buffers), inputs
        ).square().mean(), torch.empty(0)

    transform = sgld.build(log_posterior, lr=LR, temperature=1 / NUM_DATA)
    state = transform.init({name: p.detach() for name, p in work.model.named_parameters()})
    update = functools.partial(transform.update, state, work.inputs, inplace=True)
    if whole:
        return update
    # Its update computes the gradient too. To time the step alone, hand it one that is ready.
    ready = {name: p.grad for name, p in work.model.named_parameters()}, (torch.tensor(0.0), None)

    def step() -> None:
        original = sgld.grad_and_value
        sgld.grad_and_value = lambda *_, **__: lambda *_: ready
        update()
        sgld.grad_and_value = original

    return step


OURS = "PNSGLD"
PEERS: dict[str, Contender] = {
    "torch-sgld": torch_sgld,
    "posteriors": posteriors,
    "by hand": by_hand,
}
FIELD: dict[str, Contender] = {
    OURS: ours,
    "fused=False": functools.partial(ours, fused=False),
    **PEERS,
    "SGD": sgd,
    "fused Adam": fused_adam,
}
VARIANTS: dict[str, Contender] = {
    "no set, skew or check": functools.partial(ours, constraint=None, skew=None, check_finite=False),
    "`Box`": functools.partial(ours, constraint=constraints.Box(-0.02, 0.02)),
    "`TanhCross`": functools.partial(ours, skew=skews.TanhCross(1.0)),
    "momentum": functools.partial(ours, momentum=0.9),
    "averaged noise": functools.partial(ours, noise="averaged"),
    "`keep_feasible`": functools.partial(ours, keep_feasible=True),
    "`channels_last`": channels_last,
    "`AdaptivePNSGLD`": adaptive,
}
