"""Sampling a Pyro model with `sample`. It needs the `pyro` extra."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._checks import integer
from .._extras import require
from ..sampling import last_position, require_chains, sample, warn_of_unused
from ..trace import Trace

require("pyro", "pyro", "sample_model")

from ._pyro import Posterior, find_starts  # noqa: E402

__all__ = ["sample_model"]

_CHAINS = 64


def sample_model(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    chains: int = _CHAINS,
    **options: Any,
) -> Trace:
    """Sample the posterior of `model(*args, **kwargs)`, in place of Pyro's NUTS.

    Each latent site is mapped onto its support, which may depend on other sites. Discrete latent sites are
    summed out by enumeration, and whatever depends on them is left out of the result. The density is 0
    wherever an observation or an argument of a distribution leaves its support. A latent site that only a
    branch reaches is refused.

    Args:
        chains: how many run at once, each from a random start.
        options: those of `sample`. `init` may be a `Trace` from this function, which then goes on.
            `constraint` maps sites whose support is all reals to a set for each. `log_likelihood=None` saves
            the memory of the pointwise terms.

    Returns:
        A `Trace` of the latent and the deterministic sites, in the model's own values. Its `to_arviz()`
        holds each observed site's pointwise log likelihood.

    Examples:
        >>> import pyro
        >>> def coin(flips):
        ...     chance = pyro.sample("chance", pyro.distributions.Beta(1.0, 1.0))
        ...     with pyro.plate("flips", len(flips)):
        ...         pyro.sample("heads", pyro.distributions.Bernoulli(chance), obs=flips)
        >>> trace = sample_model(coin, (torch.ones(3),), warmup=200, steps=200, seed=0, progress=False)
        >>> trace.draws()["chance"].mean().round(decimals=1)
        tensor(0.8000)
    """
    if not callable(model):
        raise TypeError(f"model must be a function that calls pyro.sample, got {reprlib.repr(model)}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple of the model's arguments, got a {type(args).__name__}.")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs must be a dict of the model's arguments, got a {type(kwargs).__name__}.")
    chains = integer("chains", chains, at_least=1)
    seed = options.pop("seed", None)
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else integer("seed", seed)
    init = options.pop("init", None)
    with_terms = "log_likelihood" not in options
    if not isinstance(init, Trace | None) or options.pop("log_likelihood", None) is not None:
        raise TypeError("sample_model takes only its own Trace as init, and only None as log_likelihood.")
    constraint = options.get("constraint")
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        posterior = Posterior(partial(model, *args, **(kwargs or {})))
        _check_constraint(constraint, posterior.unbounded)
        if init is None:
            _require_memory(chains, posterior.origin)
            init = starts = find_starts(posterior, chains, may_fail=constraint is not None)
        else:
            starts = _last_position(init, posterior, chains)
        posterior.settle({name: x[0] for name, x in starts.items()})
    results = partial(posterior.results, with_terms=with_terms)
    return sample(posterior.potential, init, seed=seed, log_likelihood=results, **options)


def _check_constraint(constraint: Any, unbounded: list[str]) -> None:
    if constraint is not None and not (isinstance(constraint, Mapping) and set(constraint) <= set(unbounded)):
        raise ValueError(f"constraint must be a dict over the unbounded sites {unbounded}, got {constraint}.")


def _require_memory(chains: int, origin: dict[str, Tensor]) -> None:
    widest = max(origin.values(), key=lambda x: x.itemsize)
    require_chains(chains, sum(x.numel() for x in origin.values()), widest.itemsize, widest.device)


def _last_position(init: Trace, posterior: Posterior, chains: int) -> dict[str, Tensor]:
    """Return where the chains of `init` stopped, if they are the model's."""
    position = last_position(init)
    if not isinstance(position, Mapping):
        raise ValueError("init is a Trace of sample, and has no sites. Pass one of sample_model, or none.")
    stored_shapes = {name: tuple(x.shape[1:]) for name, x in position.items()}
    shapes = {name: tuple(x.shape) for name, x in posterior.origin.items()}
    changed = [name for name in stored_shapes | shapes if stored_shapes.get(name) != shapes.get(name)]
    if changed:
        raise ValueError(
            f"init is a run of another model: the latent sites {changed} are new, gone or of another shape. "
            "Leave out init to start anew."
        )
    count = len(next(iter(position.values())))
    warn_of_unused({"chains": None if chains in (count, _CHAINS) else chains})
    posterior.fault({name: x[0] for name, x in position.items()})  # it notes the checks that are turned off
    return dict(position)
