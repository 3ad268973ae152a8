"""The interface that every skew operator implements."""

from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import real


class Template(IntEnum):
    """The unscaled products T(x) v that the kernels have code for."""

    PAIRS = 1  # (v_2, -v_1, v_4, -v_3, ...)
    BAND = 2  # v_{j+1} - v_{j-1}, with zeros beyond the ends
    RING = 3  # the same, with the ends joined
    TANH_CROSS = 4  # cross(tanh(x / scale), v) on each triple
    RADIAL_CROSS = 5  # cross(x, v) / sqrt(1 + |x|^2) on each triple


class SkewForm(NamedTuple):
    """J(x) = coefficient T(x), as plain data. Only such a skew can be fused into a step, or sharded."""

    template: Template
    coefficient: float
    scale: float = 1.0


class Skew(nn.Module):
    """A field of matrices J(x) = -J(x)' whose columns are divergence-free.

    Such a field changes how the chain moves, but not what it samples. A subclass writes `forward` and
    `norm_bound`, and registers its tensors as buffers; `skews.check` verifies it.

    Examples:
        >>> class SwapHalves(Skew):
        ...     def forward(self, x, v):
        ...         first, second = v.chunk(2, dim=-1)
        ...         return torch.cat([second, -first], dim=-1)
        ...     def norm_bound(self, d):
        ...         return 1.0
        >>> SwapHalves()(torch.zeros(2), torch.tensor([1.0, 2.0]))
        tensor([ 2., -1.])
    """

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        """Return J(x) v, for x and v of shape `[..., d]`. It leaves both alone."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x, v).")

    def norm_bound(self, d: int) -> float:
        """Return a bound on the operator norm of J(x) over all x of length d."""
        raise NotImplementedError(f"{type(self).__name__} must define norm_bound(d).")

    def _form(self, d: int) -> SkewForm | None:
        """Return the operator as data that a kernel can read, or None if only `forward` describes it."""
        return None

    def _add_product(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        """Add `weight` J(x) v to `out`, which may be x itself."""
        out.add_(self._product(x, v), alpha=weight)

    def _product(self, x: Tensor, v: Tensor) -> Tensor:
        product = self(x, v)
        if product.shape != v.shape:
            raise ValueError(
                f"{type(self).__name__}.forward must return v's shape {tuple(v.shape)}, got "
                f"{tuple(product.shape)}. skews.check(skew, d) tests an operator."
            )
        return product

    def _check_size(self, d: int) -> None:
        """Raise ValueError if the operator cannot act on vectors of length d."""


class BuiltinSkew(Skew):
    """An operator that a checkpoint can rebuild from its class name and its `state_dict()`."""

    # Python floats, not buffers: reading a CUDA buffer would make each step wait for the device.
    _numbers: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _blank(cls, state: dict[str, Any]) -> "BuiltinSkew":
        """Return an instance that can load `state`."""
        raise NotImplementedError

    def get_extra_state(self) -> dict[str, float]:
        return {name: float(getattr(self, name)) for name in self._numbers}

    def set_extra_state(self, state: dict[str, float]) -> None:
        for name in self._numbers:
            setattr(self, name, state[name])

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.get_extra_state().items())


class Pattern(BuiltinSkew):
    """A fixed pattern that fits any length d, scaled so that its operator norm is at most |gamma|."""

    _numbers: ClassVar[tuple[str, ...]] = ("gamma",)
    _smallest_d: ClassVar[int]
    _template: ClassVar[Template]

    def __init__(self, gamma: float) -> None:
        super().__init__()
        self.gamma = real("gamma", gamma)

    def forward(self, x: Tensor, v: Tensor) -> Tensor:
        x, v = torch.broadcast_tensors(x, v)
        product = torch.zeros_like(v)
        self._add_template(product, x, v, self._coefficient(v.shape[-1]))
        return product

    def _form(self, d: int) -> SkewForm | None:
        # Not inherited: a user's subclass may compute something else.
        template = vars(type(self)).get("_template")
        if template is None:
            return None
        return SkewForm(template, self._coefficient(d), vars(self).get("scale", 1.0))

    def _add_product(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        if type(self).forward is Pattern.forward:
            self._add_template(out, x, v, weight * self._coefficient(v.shape[-1]))
        else:
            super()._add_product(out, x, v, weight)

    def _add_template(self, out: Tensor, x: Tensor, v: Tensor, weight: float) -> None:
        """Add `weight` times the unscaled pattern's product with v to `out`, which may be x itself."""
        raise NotImplementedError

    def norm_bound(self, d: int) -> float:
        return abs(self.gamma) if d >= self._smallest_d else 0.0

    def _coefficient(self, d: int) -> float:
        """Return the factor in front of the unscaled pattern."""
        return self.gamma / self._divisor(d) if d >= self._smallest_d else 0.0

    def _divisor(self, d: int) -> float:
        return 1.0

    @classmethod
    def _blank(cls, state: dict[str, Any]) -> "Pattern":
        return cls(0.0)
