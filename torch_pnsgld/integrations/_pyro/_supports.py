"""Log densities that are -inf where torch's validation would raise, by tensor operations alone.

A check that raises has to read a value, and fails a whole chain. These stay inside the graph, and fail one
entry, which a mask, a mixture or an enumeration may then forgive.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, biject_to, constraints
from torch.overrides import TorchFunctionMode

Key = tuple[str, ...]  # of one check: a site's name, the attributes that lead to a law, and an argument

# These have the support of the law that they hold, and those leave its test to the laws that they hold.
_WRAPPERS = (dist.MaskedDistribution, distributions.Independent, dist.torch_distribution.ExpandedDistribution)
_MIXTURES = (
    distributions.MixtureSameFamily,
    dist.MaskedMixture,
    dist.ZeroInflatedDistribution,
    dist.DiscreteHMM,
)
_LOGS_ITS_SCALE = (dist.Normal, dist.Cauchy, dist.Laplace, distributions.Normal, distributions.Cauchy)


class CollectedChecks(TorchFunctionMode):
    """Lets torch's validation pass, and keeps whether each of its checks `held`."""

    def __init__(self) -> None:
        super().__init__()
        self.held: list[Tensor] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not torch._is_all_true:
            return function(*args, **(kwargs or {}))
        self.held.append(args[0].all())
        return True


class Supports:
    """Evaluates sites within their supports.

    Attributes:
        is_trial: whether torch also validates each value, which checks its shape, and waivers are noted.
        waived: the checks that the user turned off, and that fail on constants, as for a count of 2.5.
    """

    def __init__(self) -> None:
        self.is_trial = False
        self.waived: set[Key] = set()

    def log_prob(self, site: Any, is_enumerated: bool) -> Tensor:
        """Return a site's log density, before its scale and its mask."""
        law = site["fn"]
        value = site["value"]
        if isinstance(law, Distribution):
            is_inside = not site["is_observed"]
            value = value if is_inside else _unmasked(law, value, site["mask"])
            law = _Site(self).strict(law, (site["name"],), is_inside, may_waive=not is_enumerated)
        return law.log_prob(value, *site["args"], **site["kwargs"])


class _Site:
    """One evaluation of a site, and of the laws within its law."""

    def __init__(self, supports: Supports) -> None:
        self.is_trial = supports.is_trial
        self.waived = supports.waived
        self._evaluated: set[Key] = set()

    def strict(self, law: Any, key: Key, is_inside: bool, may_waive: bool) -> Any:
        """Return a copy of the law whose `log_prob` holds its checks, as do those of the laws within it."""
        inner = copy.copy(law)
        for name, attribute in vars(law).items():
            if isinstance(attribute, Distribution):
                keeps_support = is_inside and isinstance(law, _WRAPPERS)
                may_waive_inner = may_waive and not isinstance(law, _MIXTURES)
                vars(inner)[name] = self.strict(attribute, (*key, name), keeps_support, may_waive_inner)
        delegates = isinstance(law, _WRAPPERS + _MIXTURES)
        inner._validate_args = self.is_trial and law._validate_args and not delegates
        outer = copy.copy(inner)
        may_waive = may_waive and self.is_trial and not law._validate_args
        outer.log_prob = partial(self._log_prob, inner, key, is_inside or delegates, may_waive)
        return outer

    def _log_prob(self, law: Any, key: Key, is_inside: bool, may_waive: bool, value: Tensor) -> Tensor:
        self._evaluated.add(key)
        checks = list(self._argument_checks(law, key, may_waive))
        if isinstance(law, dist.MaskedDistribution):
            value = _unmasked(law, value, law._mask)
        support: Any = None if is_inside else _support(law)
        inside = None if support is None else self._check(key, support, value, may_waive)
        if inside is not None:
            for _ in range(len(law.event_shape) - support.event_dim):
                inside = inside.all(-1)
            checks.append(inside)
            value = _unmasked(law, value, inside)
        log_prob = law.log_prob(value)
        for name, attribute in vars(law).items():
            # A law may read another's arguments and never its density, as a mixture does of its weights.
            if isinstance(attribute, Distribution) and (*key, name) not in self._evaluated:
                found = self._argument_checks(attribute, (*key, name), may_waive)
                checks += [valid if valid.shape == law.batch_shape else valid.all() for valid in found]
        for valid in checks:
            log_prob = log_prob.to(valid.device) + torch.where(valid, 0.0, -torch.inf).to(log_prob.dtype)
        return log_prob

    def _argument_checks(self, law: Any, key: Key, may_waive: bool) -> Iterator[Tensor]:
        for name, constraint in _argument_constraints(law).items():
            valid = self._check((*key, name), constraint, getattr(law, name), may_waive)
            if valid is not None:
                yield valid if valid.shape == law.batch_shape else valid.all()

    def _check(self, key: Key, constraint: Any, value: Tensor, may_waive: bool) -> Tensor | None:
        if key in self.waived or _base(constraint) is constraints.real:  # a NaN shows by itself
            return None
        valid = constraint.check(value)
        if may_waive and not valid.all():
            involved = [value, *vars(_base(constraint)).values()]
            if not any(isinstance(attribute, Tensor) and attribute.requires_grad for attribute in involved):
                self.waived.add(key)
                return None
        return valid


def is_unbounded(law: Any) -> bool:
    return _base(law.support) is constraints.real


def _base(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _support(law: Any) -> Any:
    try:
        support = law.support
    except NotImplementedError:
        return None
    return None if constraints.is_dependent(support) else support


def _argument_constraints(law: Any) -> dict[str, Any]:
    """Return those of the arguments that were given, and that the density would not fail on by itself."""
    try:
        declared = {} if type(law) in _LOGS_ITS_SCALE else law.arg_constraints
    except NotImplementedError:
        return {}
    found = {}
    for name, constraint in declared.items():
        is_derived = isinstance(getattr(type(law), name, None), distributions.utils.lazy_property)
        is_factorised = constraint is constraints.positive_definite
        if constraints.is_dependent(constraint) or is_factorised or (is_derived and name not in vars(law)):
            continue
        if isinstance(getattr(law, name, None), Tensor):
            found[name] = constraint
    return found


def _unmasked(law: Any, value: Tensor, mask: Any) -> Tensor:
    """Return the value with a point of the support where `mask` is false, so that no gradient is NaN."""
    if not isinstance(mask, Tensor):
        return value
    mask = mask.reshape(mask.shape + (1,) * len(law.event_shape))
    return value.where(mask, _some_point(_support(law), value))


def _some_point(support: Any, like: Tensor) -> Tensor:
    zero = torch.zeros((), dtype=like.dtype, device=like.device)
    if support is None or support.is_discrete:
        return zero + getattr(_base(support), "lower_bound", zero)
    try:
        bijection = biject_to(support)
    except NotImplementedError:
        return zero
    event = like.shape[like.ndim - support.event_dim :]
    return bijection(zero.expand(bijection.inverse_shape(event))).detach()
