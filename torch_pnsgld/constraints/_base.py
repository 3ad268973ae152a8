"""The interface that every convex set implements."""

from collections.abc import Iterator, Mapping, ValuesView
from types import MappingProxyType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._checks import real_tensor
from .._norms import norm
from ._forms import BallForm, BoxForm, Mirrored
from .geometry import Geometry
from .maps import SmoothMap

# What a set may offer besides `project`.
_OPTIONAL_METHODS = ("closed_form", "project_tangent", "mirror_step", "smooth_map")


class Constraint(nn.Module):
    """A closed convex set C, given by its Euclidean projection P(x) = argmin {|x - c| : c in C}.

    A subclass writes `project`. It registers its tensors as buffers, so that they follow the parameters'
    device and dtype and are saved in the sampler's checkpoints. It may also write `closed_form`,
    `project_tangent`, `mirror_step` and `smooth_map`, which make the samplers faster or more exact.

    Examples:
        >>> class Nonnegative(Constraint):
        ...     def project(self, x):
        ...         return x.clamp(min=0)
        >>> Nonnegative().distance(torch.tensor([-3.0, 1.0, -4.0]))
        tensor(5.)
    """

    # For each vector that was given as a model's tensors, their shapes. A group compares them with its own.
    _given_shapes: Mapping[str, list[torch.Size]] = MappingProxyType({})
    # Whether its geometry states equalities, which can then be found at any size with no probing.
    _states_equalities: ClassVar[bool] = False

    def project(self, x: Tensor) -> Tensor:
        """Return P(x), `[..., d] -> [..., d]`. It leaves x alone, and returns a point inside unchanged."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x).")

    def forward(self, x: Tensor) -> Tensor:
        """Return `project(x)`."""
        return self.project(x)

    def distance(self, x: Tensor) -> Tensor:
        """Return |x - P(x)|, `[..., d] -> [...]`."""
        return norm(x - self.project(x)).squeeze(-1).to(x.dtype)

    def contains(self, x: Tensor) -> Tensor:
        """Return whether x is in C up to rounding, `[..., d] -> [...]`.

        The default accepts a distance of 16 eps (1 + |x|). Override it for a set much smaller than 1.
        """
        slack = _slack(x).squeeze(-1)
        return (self.distance(x) <= slack) & slack.isfinite()

    def _contains_draw(self, x: Tensor) -> Tensor:
        """Return `contains` for points `[n, d]` that no projection has rounded, and so need no slack."""
        inside = self.contains(x)
        if type(self).contains is not Constraint.contains:
            return inside
        gap = x - self.project(x)
        was_moved = inside & (gap != 0).any(-1)
        if was_moved.any():
            # A projection may round a point inside. Only a real gap keeps growing along its direction.
            x = x[was_moved]
            gap = gap[was_moved]
            direction = gap / gap.abs().amax(-1, keepdim=True)
            slack = _slack(x)
            further = x + (direction * (2 * slack / norm(direction))).to(x.dtype)
            inside = inside.masked_scatter(was_moved, self.distance(further) <= slack.squeeze(-1))
        return inside

    def closed_form(self) -> BoxForm | BallForm | None:
        """Return the set as a box or a ball over its own buffers, or None if it is neither.

        Such a set is fused into the kernels, can be sharded, and gets the three methods below.
        """
        return None

    def project_tangent(self, vectors: Tensor) -> Tensor | None:
        """Return the part of `vectors` `[..., d]` that keeps the set's equalities, or None if not known.

        A set with no equality returns `vectors`. The default is found by probing, up to 1,024 entries.
        """
        form = self.closed_form()
        return None if form is None else form._tangent(vectors)

    def mirror_step(self, start: Tensor, end: Tensor, velocity: Tensor | None) -> Mirrored | None:
        """Return the point and the velocity after a straight step has bounced off the wall, or None.

        All are `[..., d]`. With None, a step is mirrored through `project`.
        """
        form = self.closed_form()
        return None if form is None else form._mirror(start, end, velocity, self._total)

    def smooth_map(self, scale: Tensor) -> SmoothMap | None:
        """Return a map onto the set that bends within about `scale` of the wall, or None if there is none.

        `scale` is `[..., 1]`, with a row for each chain. Building the map should do no work.
        """
        form = self.closed_form()
        return None if form is None else form._map(scale, self._total)

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass with another projection is another set, so what its parent offers does not hold."""
        super().__init_subclass__(**options)
        for name in _OPTIONAL_METHODS:
            owner: Any = next(each for each in cls.__mro__ if name in vars(each))
            if cls.project is not getattr(owner, "project", cls.project):
                setattr(cls, name, getattr(Constraint, name))

    def _total(self, sums: Tensor) -> Tensor:
        """Add up sums over x. Only a shard of a set has anything to do."""
        return sums

    def _is_made_of_closed_forms(self) -> bool:
        """Return whether it is made of boxes and balls, whose maps and projections neither raise nor wait."""
        return self.closed_form() is not None

    def _geometry(self, near: Tensor) -> Geometry | None:
        """Return the hull and the walls for vectors like `near` `[d]`; None if only `project` knows them."""
        return None

    def _vector(self, name: str, value: Any, *, allow_infinite: bool = False) -> Tensor:
        """Return an argument that is a scalar, a vector `[d]` or a model's tensors, as float64."""
        if isinstance(value, (Iterator, ValuesView, nn.ParameterList)):
            value = list(value)
        if isinstance(value, (list, tuple)) and value and all(isinstance(t, Tensor) for t in value):
            if any(isinstance(t, nn.Parameter) and t.requires_grad for t in value):
                value = [t for t in value if t.requires_grad]  # x leaves the frozen ones out too
            self._given_shapes = {**self._given_shapes, name: [t.shape for t in value]}
            unsharded = (t.full_tensor() if hasattr(t, "full_tensor") else t for t in value)
            value = torch.cat([t.detach().cpu().reshape(-1) for t in unsharded])
        return real_tensor(name, value, ndim=(0, 1), allow_infinite=allow_infinite)

    def _check_size(self, d: int) -> None:
        """Raise ValueError if the set cannot hold vectors of length d. It reads no tensor's values."""

    def _check_length(self, name: str, vector: Tensor | None, d: int) -> None:
        if vector is not None and vector.ndim == 1 and len(vector) != d:
            raise ValueError(
                f"{type(self).__name__}: {name} has length {len(vector)}, but x has {d} entries. Give one "
                "value for each entry of the group's trainable tensors, flattened in order."
            )


class SizedConstraint(Constraint):
    """A set with whole numbers, in the attribute that `_sizes_name` names, which its state dict keeps."""

    _sizes_name: ClassVar[str]

    def get_extra_state(self) -> dict[str, Any]:
        sizes = getattr(self, self._sizes_name)
        return {self._sizes_name: list(sizes) if isinstance(sizes, (list, tuple)) else sizes}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        kind = type(getattr(self, self._sizes_name))
        setattr(self, self._sizes_name, kind(state[self._sizes_name]))

    def extra_repr(self) -> str:
        return f"{self._sizes_name}={getattr(self, self._sizes_name)}"


def _slack(x: Tensor) -> Tensor:
    return 16 * torch.finfo(x.dtype).eps * (1 + norm(x))
