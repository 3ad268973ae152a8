"""The table through which a kernel reaches all of a group's tensors. `_roles` has its fields."""

import functools
import itertools
import math
from array import array
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...constraints import BoxForm
from .._flat import merged_axes
from .._group import CHAIN_STATE, MASTER, OFFSET, PRIOR_MEAN, is_plain
from .._interface import Gradients, Rule
from . import _roles as r


class Table:
    """Where each tensor lies, in each role. Tensors get replaced, so each step looks at all of them.

    A step's gradients usually have new addresses and the old layouts, so the two are kept apart.

    Attributes:
        entries: int64 `[tensors, ROLES, FIELDS]`, and then the axes.
        has_changed: set whenever `entries` is written.
        state: the role of each key of the tensors' state.
        chain_state: float64 `[chains, 4]`, for a step that keeps one. Such a step needs sums over a chain.
        form: the set's tensors, kept alive, as a group that shares the set may replace them.
    """

    def __init__(self, rule: Rule, longest_span: float = math.inf) -> None:
        self.group = group = rule.group
        self.longest_span = longest_span
        is_kept = {MASTER: group.has_masters, PRIOR_MEAN: group.has_prior_mean, OFFSET: group.keeps_offset}
        is_kept |= {key: slot.is_needed for key, slot in rule.slots(group.options, group.params[0]).items()}
        self.state = {key: r.OF_STATE[key] for key in is_kept if is_kept[key]}
        self.form: Any = group.local_form()
        self.constraint = r.FREE if self.form is None else r.BOX if isinstance(self.form, BoxForm) else r.BALL
        self.starts = array("q", itertools.accumulate(group.flat.sizes, initial=0))
        self.zero = torch.zeros((), dtype=torch.float32, device=group.flat.device)
        self._records_end = len(group.params) * r.ROLES * r.FIELDS
        self.entries = array("q", [0]) * self._records_end
        self.chain_state: Tensor | None = None
        self.has_changed = True
        self._layouts: list[object] = [None] * r.ROLES
        self._addresses: list[object] = [None] * r.ROLES
        self._axes: dict[tuple[int, ...], int] = {}

    def refresh(self, grads: Gradients) -> bool:
        """Describe the tensors as they are now. Return whether a kernel can read them all."""
        group = self.group
        is_readable = (
            self._set(r.VALUES, group.params) and self._set(r.GRADIENT, grads) and self._set_chain_state()
        )
        for key, role in self.state.items():
            is_readable = is_readable and self._set(role, group.state(key))
        if group.constraint is None or self._set_form():
            return is_readable
        group.move_set_and_skew()
        return is_readable and self._set_form()

    def skew(self) -> tuple[int, float, float]:
        """Return the skew's template, coefficient and scale as they are now."""
        skew = self.group.skew
        return (r.NO_SKEW, 0.0, 1.0) if skew is None else skew._form(self.group.d)  # type: ignore[return-value]

    def _set_chain_state(self) -> bool:
        state = self.chain_state = self.group.options.get(CHAIN_STATE)
        if state is None:
            return True
        expected = (self.zero.device, torch.float64, (self.group.flat.chains, 4))
        return (state.device, state.dtype, state.shape) == expected and state.is_contiguous()

    def _set_form(self) -> bool:
        self.form = self.group.local_form()
        return self._set_vector(r.LOWER, self.form[0]) and self._set_vector(r.UPPER, self.form[1])

    def _set_vector(self, role: int, vector: Tensor | None) -> bool:
        """Describe a scalar or a vector `[d]` that all chains share, with None for 0."""
        vector = self.zero if vector is None else vector
        place = (vector.data_ptr(), vector.shape, vector.stride(), vector.dtype, vector.device)
        if place == self._layouts[role]:
            return True
        self._layouts[role] = None
        flat = self.group.flat
        if not self._is_readable(vector, role) or vector.shape not in ((), (1,), (flat.d,)):
            return False
        is_scalar = vector.numel() == 1
        pieces = [vector] * len(flat.sizes) if is_scalar else vector.split_with_sizes(flat.sizes)
        for index, piece in enumerate(pieces):
            if not self._lay_out(index, role, None if is_scalar else piece, False):
                return False
        self._set_addresses(role, [piece.data_ptr() for piece in pieces])
        self._layouts[role] = place
        return True

    def _set(self, role: int, tensors: Sequence[Tensor | None]) -> bool:
        """Describe tensors like the parameters, with None for zeros."""
        layouts = [
            t if t is None else (type(t), t.dtype, t.device, t.shape, t.stride(), t.is_neg()) for t in tensors
        ]
        if layouts != self._layouts[role]:
            self._layouts[role] = None
            has_chains = self.group.options["chains"] is not None
            for index, (tensor, shape) in enumerate(zip(tensors, self.group.flat.shapes, strict=True)):
                fits = tensor is None or (self._is_readable(tensor, role) and tensor.shape == shape)
                if not (fits and self._lay_out(index, role, tensor, has_chains)):
                    return False
            self._layouts[role] = layouts
        self._set_addresses(role, [(self.zero if t is None else t).data_ptr() for t in tensors])
        return True

    def _set_addresses(self, role: int, addresses: list[int]) -> None:
        if addresses != self._addresses[role]:
            column = slice(role * r.FIELDS + r.ADDRESS, self._records_end, r.ROLES * r.FIELDS)
            self.entries[column] = array("q", addresses)
            self._addresses[role], self.has_changed = addresses, True

    def _is_readable(self, tensor: Tensor, role: int) -> bool:
        may_be_half = self.group.has_masters and role in (r.VALUES, r.GRADIENT)
        return (
            is_plain(tensor)
            and tensor.dtype in (r.DTYPES if may_be_half else r.DTYPES[:1])
            and tensor.device == self.group.flat.device
            and not tensor.is_neg()
        )

    def _lay_out(self, index: int, role: int, tensor: Tensor | None, has_chains: bool) -> bool:
        """Write all of a record but its address, with None for a constant. Return whether it is in reach."""
        record = (r.CONSTANT, r.FLOAT32, 0, 0)
        if tensor is not None:
            span, axes = _axes_of(tensor.shape[has_chains:], tensor.stride()[has_chains:])
            if span >= self.longest_span:
                return False
            if axes not in self._axes:
                self._axes[axes] = len(self.entries)
                self.entries.extend(axes)
            access = r.CONTIGUOUS if axes[0] == axes[2] == 1 else r.STRIDED
            chain_stride = tensor.stride(0) if has_chains and len(tensor) > 1 else 0
            record = (access, r.DTYPES.index(tensor.dtype), chain_stride, self._axes[axes])
        start = (index * r.ROLES + role) * r.FIELDS
        self.entries[start + r.ACCESS : start + r.FIELDS] = array("q", record)
        self.has_changed = True
        return True


@functools.lru_cache(maxsize=4096)
def _axes_of(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """Return how far a chain's last entry is from its first, and its axes as the table holds them."""
    axes = merged_axes(shape, strides) or [(1, 1)]
    span = sum((size - 1) * stride for size, stride in axes)
    return span, (len(axes), *itertools.chain.from_iterable(axes), 1, 0)
