"""A model's log density and results, as functions of its latent sites' unbounded values."""

import contextlib
import math
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ..._warnings import warn
from ...sampling import SHOWN
from . import _latents
from ._latents import Chooser, Latents, Position
from ._supports import CollectedChecks, Supports, is_unbounded

INVALID = "a distribution's validation fails"
_MOVES = (-6.0, -1.0, 1.0, 6.0)  # of masked entries, which show whether anything depends on them
_FILLERS = (1.0, 1000.0, math.nan)  # the same for a discrete site, which is otherwise filled with 0


class _ModelRun(NamedTuple):
    trace: Any
    sites: dict[str, Any]
    latents: Latents


class Posterior:
    """A model with no arguments. Call `settle` before `potential` or `results`.

    Attributes:
        origin: a position of zeros.
        unbounded: the sites whose support is all reals.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model
        self._supports = Supports()
        self._validates = Distribution._validate_args
        self._unused: set[str] = set()
        self._left_out: set[str] = set()  # of the results
        self._has_warned = False
        self.origin: Position = {}
        first = self._plain_run(self.origin, _latents.origin)
        self._sites = first.sites
        self._enumerated = first.latents.enumerable
        if not self.origin:
            raise ValueError("The model has no continuous latent site: nothing can be sampled.")
        plates = [plate for site in self._sites.values() for plate in site["cond_indep_stack"]]
        subsampled = [plate.name for plate in plates if plate.full_size not in (None, plate.size)]
        if subsampled:
            raise ValueError(f"The plate {subsampled[0]!r} subsamples, but the draws need all the data.")
        self.unbounded = [name for name in self.origin if is_unbounded(self._sites[name]["fn"])]
        self._depth = max([-plate.dim for plate in plates if plate.vectorized], default=0)
        self._latent = {name: site for name, site in self._sites.items() if not site["is_observed"]}
        self._enumerates = bool(self._enumerated)
        # A factor may hold the log_prob of a distribution that no site shows.
        self._has_factor = any(isinstance(s["fn"], pyro.distributions.Unit) for s in self._sites.values())

    def potential(self, position: Position) -> Tensor:
        """Return the negative log density, which is inf or NaN outside any support."""
        with _validation(False), CollectedChecks() as checks:
            Distribution.set_default_validate_args(self._validates and self._has_factor)
            run = self._run(position)
            Distribution.set_default_validate_args(self._validates)  # of the laws that a log_prob makes
            potential = -self._log_density(run)
        for held in checks.held:
            potential = potential.where(held, torch.inf)
        return potential

    def results(self, position: Position, with_terms: bool) -> dict[str, Tensor]:
        """Return the latent and the deterministic sites' values, and the observed sites' log densities."""
        results = {}
        with _validation(False):
            sites = self._run(position).sites
            self._warn_of_branches(sites)
            for name, known in self._sites.items():
                is_shown = name in position or _latents.is_deterministic(known)
                if name in self._left_out or not (is_shown or with_terms):
                    continue
                if name not in sites:
                    shape = known["value"].shape if is_shown else self._log_prob(known).shape
                    result = next(iter(position.values())).new_full(shape, math.nan)
                else:
                    result = sites[name]["value"] if is_shown else self._log_prob(sites[name])
                results[SHOWN + name if is_shown else name] = result
        return results

    def draw_from_prior(self) -> Position:
        position: Position = {}
        self._plain_run(position, _latents.from_prior)
        changed = position.keys() ^ self.origin.keys()
        if changed:
            raise _latents.on_a_branch(min(changed))
        return position

    def fault(self, position: Position, *, raises: bool = False) -> str:
        """Return why no chain can start here, or "". Where Pyro would raise, it does so if `raises`."""
        leaves = {name: x.detach().requires_grad_() for name, x in position.items()}
        checks = CollectedChecks()
        with self._trial(), torch.enable_grad(), contextlib.nullcontext() if raises else checks:
            run = self._run(leaves)
            log_density = self._log_density(run)
            if not all(checks.held):
                return INVALID
            if not log_density.isfinite():
                sums = {name: site["log_prob"].sum() for name, site in run.sites.items()}
                names = [name for name, value in sums.items() if not value.isfinite()]
                return f"the sites {names} have a value or an argument outside its support, or overflow"
            if log_density.requires_grad:
                gradients = torch.autograd.grad(log_density, list(leaves.values()), materialize_grads=True)
                names = [name for name, g in zip(leaves, gradients, strict=True) if not g.isfinite().all()]
                if names:
                    return f"the gradient of the sites {names} is not finite"
        return ""

    def settle(self, position: Position) -> None:
        """Find which masked entries nothing depends on, and which results can be shown."""
        with _validation(False), torch.no_grad():
            run = self._run(position)
            self._unused = self._find_unused(position, run)
            self._left_out = self._find_filled(position, run)
        for name, site in run.sites.items():
            known = self._sites.get(name, site)
            # Enumeration adds axes to whatever it reaches, and a factor observes an empty value.
            is_plain = site["value"].shape == known["value"].shape
            if name not in position:
                is_plain &= site["fn"].batch_shape == known["fn"].batch_shape
                is_plain &= site["is_observed"] and site["value"].numel() > 0
            if not is_plain:
                self._left_out.add(name)
        self._left_out |= {name for name, site in self._sites.items() if not site["value"].numel()}
        if self._left_out.issuperset(position):
            raise ValueError(f"The supports of {list(position)} depend on discrete sites. Sum those out.")

    def _find_unused(self, position: Position, run: _ModelRun) -> set[str]:
        masks = {}
        for name in position:
            mask = _latents.mask_of(run.sites[name])
            shape = self._sites[name]["fn"].batch_shape
            if mask is not None and torch.broadcast_shapes(mask.shape, shape) == shape:
                masks[name] = mask.reshape(mask.shape + (1,) * (position[name].ndim - len(shape)))

        def are_unused(names: Collection[str]) -> bool:
            for move in _MOVES:
                moved = {name: position[name].where(masks[name], position[name] + move) for name in names}
                if not self._keeps_terms(run, position | moved):
                    return False
            return True

        if not masks or are_unused(masks):  # all at once, which saves runs of the model
            return set(masks)
        return {name for name in masks if are_unused([name])}

    def _find_filled(self, position: Position, run: _ModelRun) -> set[str]:
        """Return the sites whose values depend on a filler. It must not reach the density."""
        if not run.latents.filled:
            return set()
        if not all(self._keeps_terms(run, position, filler) for filler in _FILLERS):
            raise _latents.not_enumerable(min(run.latents.filled))
        with_nan = self._run(position, math.nan).sites
        dependent = set()
        for name, site in run.sites.items():
            became_nan = with_nan[name]["value"].isnan() & ~site["value"].isnan()
            if became_nan.any():
                dependent.add(name)
        return dependent

    def _keeps_terms(self, run: _ModelRun, position: Position, filler: float = 0.0) -> bool:
        """Say whether each site has the log density that it had in `run`."""
        try:
            other = self._run(position, filler)
            names = (run.sites.keys() | other.sites.keys()) - run.latents.filled
            return all(self._log_prob(run.sites[n]).equal(self._log_prob(other.sites[n])) for n in names)
        except (ValueError, RuntimeError, LookupError):  # so the model does use what was changed
            return False

    def _log_density(self, run: _ModelRun) -> Tensor:
        terms = []
        for name, site in run.sites.items():
            is_void = name in run.latents.filled or _latents.is_deterministic(site)
            if is_void:
                log_prob = torch.zeros(site["fn"].batch_shape, device=site["value"].device)
            else:
                log_prob = self._log_prob(site)
            correction = run.latents.corrections.get(name)
            if correction is not None and (self._enumerates or correction.shape == log_prob.shape):
                log_prob = log_prob + correction
            elif correction is not None:  # a mask or a scale has more axes than the site
                terms.append(correction.sum())
            site["log_prob"] = site["unscaled_log_prob"] = log_prob  # where Pyro's evaluator looks
            if not is_void:
                terms.append(log_prob.sum())
        if self._enumerates:
            return TraceEinsumEvaluator(run.trace, True, self._depth).log_prob(run.trace)
        return sum(terms[1:], terms[0])

    def _log_prob(self, site: Any) -> Tensor:
        is_enumerated = self._enumerates and len(site["fn"].batch_shape) > self._depth
        return scale_and_mask(self._supports.log_prob(site, is_enumerated), site["scale"], site["mask"])

    def _run(self, position: Position, filler: float = 0.0) -> _ModelRun:
        model = self._model
        if self._enumerates:  # made anew, as the handler keeps state, which would count as a side effect
            model = pyro.poutine.enum(pyro.poutine.infer_config(model, self._configure), -1 - self._depth)
        run = _traced(model, Latents(position, None, self._unused, filler))
        latent = {name: site for name, site in run.sites.items() if not site["is_observed"]}
        changed = latent.keys() ^ self._latent.keys()
        if changed:
            raise _latents.on_a_branch(min(changed))
        for name, site in latent.items():
            if not self._enumerates and site["fn"].shape() != self._latent[name]["fn"].shape():
                raise _latents.on_a_branch(name)
        return run

    def _configure(self, site: Any) -> Any:
        """Sum over all of a site's values at once, whatever its `infer` asks for."""
        is_summed = site["name"] in self._enumerated
        return {"enumerate": "parallel" if is_summed else None, "expand": False, "num_samples": None}

    def _plain_run(self, position: Position, choose: Chooser) -> _ModelRun:
        """Run with no enumeration, and add each continuous latent site to `position`."""
        with _validation(self._validates), CollectedChecks():
            return _traced(self._model, Latents(position, choose, (), 0.0))

    @contextlib.contextmanager
    def _trial(self) -> Iterator[None]:
        self._supports.is_trial = True
        try:
            with _validation(self._validates), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Encountered (NaN|.inf)")
                yield
        finally:
            self._supports.is_trial = False

    def _warn_of_branches(self, sites: dict[str, Any]) -> None:
        changed = sites.keys() ^ self._sites.keys()
        names = sorted(name for name in changed if (self._sites | sites)[name]["value"].numel())
        if names and not self._has_warned:
            self._has_warned = True
            warn(
                f"Only a branch reaches the observed or deterministic sites {names}. The draws are right, "
                "but the trace leaves those sites out, or holds NaN for them. Use pyro.poutine.mask instead."
            )


def _traced(model: Callable[[], Any], latents: Latents) -> _ModelRun:
    trace = pyro.poutine.trace(latents(model)).get_trace()
    sites = {name: s for name, s in trace.nodes.items() if s["type"] == "sample" and not site_is_subsample(s)}
    return _ModelRun(trace, sites, latents)


@contextlib.contextmanager
def _validation(is_on: bool) -> Iterator[None]:
    before = Distribution._validate_args  # Pyro would put back its own setting
    try:
        with pyro.validation_enabled(is_on):
            yield
    finally:
        Distribution.set_default_validate_args(before)
