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
Contender = Callable[[Workload, bool], Step | None]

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


def adaptive(work: Workload, whole: bool, phase: str = "sampling", **changes: Any) -> Step:
    """`phase` is "descent", "adapting" or "sampling", and lasts for as long as the benchmark."""
    length = 10**9
    sampler = AdaptivePNSGLD(work.params, adapt_steps=length, **_options(work, changes))
    sampler.step()
    sampler.param_groups[0]["sampler_step"] += {"descent": 0, "adapting": length - 10**6, "sampling": length}[
        phase
    ]
    return _in_a_loop(sampler.step, work, whole)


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


def blackjax(work: Workload, whole: bool) -> Step | None:
    import jax
    from blackjax import sgld

    if (whole and not work.is_mlp) or (work.inputs.is_cuda and jax.default_backend() == "cpu"):
        return None
    device = jax.devices("gpu" if work.inputs.is_cuda else "cpu")[0]

    def convert(tensor: Any) -> Any:
        return jax.device_put(tensor.detach().cpu().numpy().copy(), device)

    def log_density(params: Any, x: Any) -> Any:
        for layer, (weight, bias) in enumerate(zip(params[::2], params[1::2], strict=True)):
            x = (jax.numpy.tanh(x) if layer else x) @ weight.swapaxes(-1, -2) + bias[..., None, :]
        return -NUM_DATA * (x**2).mean()

    kernel = sgld(jax.grad(log_density) if whole else lambda _, gradient: gradient)

    @functools.partial(jax.jit, donate_argnums=1)
    def advance(key: Any, position: Any, batch: Any) -> Any:
        key, now = jax.random.split(key)
        return key, kernel.step(now, position, batch, ETA)

    batch = convert(work.inputs) if whole else [convert(p.grad) for p in work.params]
    state = [jax.random.key(0), [convert(p) for p in work.params]]

    def step() -> None:
        state[:] = jax.block_until_ready(advance(*state, batch))

    return step


OURS = "PNSGLD"
REFERENCE = "fused=False"
PEERS: dict[str, Contender] = {
    "torch-sgld": torch_sgld,
    "posteriors": posteriors,
    "BlackJAX": blackjax,
    "by hand": by_hand,
}
FIELD: dict[str, Contender] = {
    OURS: ours,
    REFERENCE: functools.partial(ours, fused=False),
    **PEERS,
    "SGD": sgd,
    "fused Adam": fused_adam,
}
VARIANTS: dict[str, Contender] = {
    **{
        kind.__name__: functools.partial(ours, skew=kind(1.0))
        for kind in (skews.Block, skews.Tridiagonal, skews.TanhCross, skews.RadialCross)
    },
    "Box": functools.partial(ours, constraint=constraints.Box(-0.02, 0.02)),
    "momentum": functools.partial(ours, momentum=0.9),
    "averaged noise": functools.partial(ours, noise="averaged"),
    "keep_feasible": functools.partial(ours, keep_feasible=True),
    "channels_last": channels_last,
    "no noise": functools.partial(ours, temperature=0.0),
    "no set, skew or check": functools.partial(ours, constraint=None, skew=None, check_finite=False),
}
