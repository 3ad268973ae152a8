"""Giving a model's latent sites their values, from a position with no bounds."""

from collections.abc import Callable, Collection
from typing import Any

import pyro
import torch
from pyro.distributions.util import sum_rightmost
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to

from ...sampling import ModelError
from ._supports import is_unbounded

Position = dict[str, Tensor]
Chooser = Callable[[Any, Transform], Tensor]  # of a new site's unbounded value, from its law and its map


class Latents(pyro.poutine.messenger.Messenger):
    """Gives each continuous latent site the image of its entry of `position`.

    Args:
        choose: adds the sites that `position` lacks. With none, such a site is an error.
        unused: the sites whose masked entries nothing depends on. Those would be flat, and drift off, so
            their unbounded values get a standard normal density.
        filler: the value of a masked discrete site that cannot be enumerated, such as a missing count.

    Attributes:
        corrections: what each site adds to the log density, in its batch shape: its map's Jacobian.
        enumerable: the discrete sites that can be summed out. Each that has no value gets its first.
        filled: the sites that got `filler`.
    """

    def __init__(
        self, position: Position, choose: Chooser | None, unused: Collection[str], filler: float
    ) -> None:
        super().__init__()
        self._position = position
        self._choose = choose
        self._unused = unused
        self._filler = filler
        self.corrections: dict[str, Tensor] = {}
        self.enumerable: set[str] = set()
        self.filled: set[str] = set()

    def _pyro_sample(self, site: Any) -> None:
        if isinstance(site["value"], float | int):
            site["value"] = torch.tensor(site["value"])
        if site["is_observed"] or site_is_subsample(site):
            return
        name = site["name"]
        law = site["fn"]
        values = _enumerated(law)
        if values is not None:
            self.enumerable.add(name)
            if site["value"] is None:
                site["value"] = values[0].expand(law.shape())
        elif not law.support.is_discrete:
            self._map(site)
        else:
            self._fill(site)

    def _fill(self, site: Any) -> None:
        mask = mask_of(site)
        if mask is None:
            raise not_enumerable(site["name"])
        site["value"] = torch.full(site["fn"].shape(), self._filler, device=mask.device)
        self.filled.add(site["name"])

    def _map(self, site: Any) -> None:
        name = site["name"]
        law = site["fn"]
        try:
            bijection = biject_to(law.support)
        except NotImplementedError:
            raise ModelError(
                f"The latent site {name!r} has the support {law.support}, onto which Pyro has no map. "
                "Reparametrise it, as by pyro.poutine.reparam."
            ) from None
        if name not in self._position:
            if self._choose is None:
                raise on_a_branch(name)
            self._position[name] = self._choose(law, bijection)
        free = self._position[name]
        site["value"] = bijection(free)
        if is_unbounded(law) and name not in self._unused:
            return
        free = free.expand(bijection.inverse_shape(site["value"].shape))  # over what is enumerated
        joint_dims = len(law.event_shape) - bijection.codomain.event_dim
        correction = sum_rightmost(bijection.log_abs_det_jacobian(free, site["value"]), joint_dims)
        if name in self._unused:
            normal = -sum_rightmost(free.square(), joint_dims + bijection.domain.event_dim) / 2
            correction = correction.where(mask_of(site), normal)
        self.corrections[name] = correction


def mask_of(site: Any) -> Tensor | None:
    """Return which of a site's entries count, if a tensor or `pyro.poutine.mask` says so."""
    mask = site["mask"]
    law = site["fn"]
    if isinstance(mask, bool):
        mask = torch.tensor(mask)
    if isinstance(law, pyro.distributions.MaskedDistribution) and isinstance(law._mask, Tensor):
        return law._mask if mask is None else law._mask & mask
    return mask


def origin(law: Any, bijection: Transform) -> Tensor:
    example = _example(law)
    return example.new_zeros(bijection.inverse_shape(example.shape))


def from_prior(law: Any, bijection: Transform) -> Tensor:
    return bijection.inv(_example(law)).detach().nan_to_num(0.0, 0.0, 0.0)


def on_a_branch(name: str) -> ModelError:
    return ModelError(
        f"The latent site {name!r} is reached, or has its shape, only for some values of the others, but "
        "sample_model needs the same sites in every run. Sample it before the branch, and use it within."
    )


def not_enumerable(name: str) -> ModelError:
    return ModelError(f"The latent site {name!r} is discrete, and cannot be enumerated. Sum it out.")


def is_deterministic(site: Any) -> bool:
    """Say whether a site only names a value, as those of `pyro.deterministic` and of a reparametriser do."""
    law = site["fn"]
    is_void = isinstance(law, pyro.distributions.MaskedDistribution) and law._mask is False
    return site["is_observed"] and is_void and isinstance(law.base_dist, pyro.distributions.Delta)


def _enumerated(law: Any) -> Tensor | None:
    try:
        return law.enumerate_support(expand=False) if law.has_enumerate_support else None
    except NotImplementedError:  # as of binomials with different counts
        return None


def _example(law: Any) -> Tensor:
    try:
        return law.sample()
    except (NotImplementedError, RuntimeError):  # it is improper, or its arguments are bad at this point
        return torch.zeros(law.shape())
