"""Sampling a Pyro model with `sample`. It needs the `pyro` extra."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from .._checks import integer
from .._extras import require
from ..sampling import SHOWN, sample
from ..trace import Trace

pyro: Any = require("pyro", "pyro", "sample_model")
_Evaluator = pyro.infer.mcmc.util.TraceEinsumEvaluator
_is_plate, _scale_and_mask = pyro.poutine.util.site_is_subsample, pyro.distributions.util.scale_and_mask

__all__ = ["sample_model"]

_START = 2.0  # as in Stan and Pyro, an unconstrained value starts uniformly within this of 0


def sample_model(
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    chains: int = 64,
    **options: Any,
) -> Trace:
    """Sample the posterior of `model(*args, **kwargs)`, in place of Pyro's NUTS.

    Each latent site is mapped onto its support, which may depend on other sites. Discrete latent sites are
    summed out by enumeration, and whatever depends on them is left out of the result.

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
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple of the model's arguments, got a {type(args).__name__}.")
    chains, seed = integer("chains", chains, at_least=1), options.pop("seed", None)
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else integer("seed", seed)
    init, with_terms = options.pop("init", None), "log_likelihood" not in options
    if not isinstance(init, Trace | None) or options.pop("log_likelihood", None) is not None:
        raise TypeError("sample_model takes only its own Trace as init, and only None as log_likelihood.")
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        posterior = _Posterior(partial(model, *args, **(kwargs or {})), options.get("constraint"))
        init = posterior.starts(chains) if init is None else init
    results = partial(posterior.results, with_terms=with_terms)
    with pyro.validation_enabled(False):  # the first run was checked, and the maps keep to the supports
        return sample(posterior.potential, init, seed=seed, log_likelihood=results, **options)


class _Constrain(pyro.poutine.messenger.Messenger):
    """Gives each continuous latent site the image of its entry of `position`; of 0, if that has none."""

    def __init__(self, position: dict[str, Tensor]) -> None:
        super().__init__()
        self.position, self.log_jacobian = position, 0.0

    def _pyro_sample(self, site: Any) -> None:
        if site["is_observed"] or _is_plate(site) or site["fn"].has_enumerate_support:
            return
        name, law = site["name"], site["fn"]
        if law.support.is_discrete:
            raise ValueError(f"The latent site {name!r} is discrete, and cannot be enumerated. Sum it out.")
        bijection = biject_to(law.support)
        if name not in self.position:
            self.position[name] = torch.zeros_like(bijection.inv(law.sample()))
        site["value"] = bijection(self.position[name])
        self.log_jacobian += bijection.log_abs_det_jacobian(self.position[name], site["value"]).sum()


class _Posterior:
    """A model with no arguments, as a potential of its sites' unconstrained values."""

    def __init__(self, model: Callable[[], Any], constraint: Any) -> None:
        self._model = model
        self._origin: dict[str, Tensor] = {}
        self._sites = sites = _sites(self._run(self._origin)[0])
        if not self._origin:
            raise ValueError("The model has no continuous latent site: nothing can be sampled.")
        frames = [frame for site in sites.values() for frame in site["cond_indep_stack"]]
        if plates := [frame.name for frame in frames if frame.full_size not in (None, frame.size)]:
            raise ValueError(f"The plate {plates[0]!r} subsamples, but the draws need all the data.")
        supports = {name: sites[name]["fn"].support for name in self._origin}
        real = [name for name, s in supports.items() if getattr(s, "base_constraint", s) is constraints.real]
        if constraint is not None and not (isinstance(constraint, Mapping) and set(constraint) <= set(real)):
            raise ValueError(f"constraint must be a dict over the unbounded sites {real}, got {constraint}.")
        depth = max([-frame.dim for frame in frames if frame.vectorized], default=0)
        has_discrete = any(not sites[name]["is_observed"] for name in sites.keys() - self._origin.keys())
        if has_discrete:
            self._model = pyro.poutine.enum(pyro.infer.config_enumerate(model), -1 - depth)
        trace = self._run(self._origin)[0]
        self._evaluator = _Evaluator(trace, has_discrete, depth)
        self._evaluator.log_prob(trace)  # Pyro's checks see the data once

    def starts(self, chains: int) -> dict[str, Tensor]:
        shares = {name: torch.rand(chains, *x.shape, device="cpu").to(x) for name, x in self._origin.items()}
        return {name: _START * (2 * share - 1) for name, share in shares.items()}

    def potential(self, position: dict[str, Tensor]) -> Tensor:
        trace, log_jacobian = self._run(position)
        return -self._evaluator.log_prob(trace) - log_jacobian

    def results(self, position: dict[str, Tensor], with_terms: bool) -> dict[str, Tensor]:
        """Return the latent and the deterministic sites' values, and the observed sites' log densities."""
        results = {}
        for name, site in _sites(self._run(position)[0]).items():
            law, value, plain = site["fn"], site["value"], self._sites[name]
            is_plain = (law.batch_shape, value.shape) == (plain["fn"].batch_shape, plain["value"].shape)
            if name in position or (is_plain and site["infer"].get("_deterministic")):
                results[SHOWN + name] = value
            # Enumeration adds axes to whatever it reaches, and a factor observes an empty value.
            elif with_terms and is_plain and site["is_observed"] and value.numel():
                results[name] = _scale_and_mask(law.log_prob(value), site["scale"], site["mask"])
        return results

    def _run(self, position: dict[str, Tensor]) -> tuple[Any, Any]:
        constrain = _Constrain(position)
        return pyro.poutine.trace(constrain(self._model)).get_trace(), constrain.log_jacobian


def _sites(trace: Any) -> dict[str, Any]:
    return {name: s for name, s in trace.nodes.items() if s["type"] == "sample" and not _is_plate(s)}
