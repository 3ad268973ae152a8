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
from .._group import CHAIN_STATE, MASTER, OFFSET, PRIOR_MEAN, is_plain
from .._interface import Gradients, Rule
from . import _roles as r


class Table:
    """Where each tensor lies, in each role. Tensors get replaced, so each step looks at all of them.

    Gradients usually have new addresses and the old layouts, and all else is usually where it was.

    Attributes:
        entries: int64 `[tensors, ROLES, FIELDS]`, and then the axes.
        has_changed: set whenever `entries` is written.
        state: the role of each key of the tensors' state.
        chain_state: float64 `[chains, 4]`, for a step that keeps one. Such a step needs sums over a chain.
        form: the set's tensors, kept alive, as a group that shares the set may replace them.
    """

    def __init__(self, rule: Rule, longest_span: float = math.inf) -> None:
        group = rule.group
        self.group = group
        self.longest_span = longest_span
        is_kept = {MASTER: group.has_masters, PRIOR_MEAN: group.has_prior_mean, OFFSET: group.keeps_offset}
        is_kept |= {key: slot.is_needed for key, slot in rule.slots(group.options, group.params[0]).items()}
        self.state = {key: r.OF_STATE[key] for key in is_kept if is_kept[key]}
        self.form: Any = group.local_form()
        self.constraint = r.FREE
        if self.form is not None:
            self.constraint = r.BOX if isinstance(self.form, BoxForm) else r.BALL
        self.starts = array("q", itertools.accumulate(group.flat.sizes, initial=0))
        self.zero = torch.zeros((), dtype=torch.float32, device=group.flat.device)
        self._records_end = len(group.params) * r.ROLES * r.FIELDS
        self.entries = array("q", [0]) * self._records_end
        self.chain_state: Tensor | None = None
        self.has_changed = True
        self._places: object = None  # of all but the gradients, when they were last described
        self._gradient_layouts: object = None
        self._gradient_addresses: object = None
        self._axes: dict[tuple[int, ...], int] = {}

    def refresh(self, grads: Gradients) -> bool:
        """Describe the tensors as they are now. Return whether a kernel can read them all."""
        if self._look() != self._places:
            self._places = None
            self.group.move_set_and_skew()
            places = self._look()
            if not self._describe():
                return False
            self._places = places
        layouts = [
            g if g is None else (type(g), g.dtype, g.device, g.shape, g.stride(), g.is_neg()) for g in grads
        ]
        if layouts != self._gradient_layouts:
            self._gradient_layouts = None
            self._gradient_addresses = None
            if not self._set(r.GRADIENT, grads):
                return False
            self._gradient_layouts = layouts
        addresses = [(self.zero if grad is None else grad).data_ptr() for grad in grads]
        if addresses != self._gradient_addresses:
            column = slice(r.GRADIENT * r.FIELDS + r.ADDRESS, self._records_end, r.ROLES * r.FIELDS)
            self.entries[column] = array("q", addresses)
            self._gradient_addresses = addresses
            self.has_changed = True
        return True

    def skew(self) -> tuple[int, float, float]:
        """Return the skew's template, coefficient and scale as they are now."""
        skew = self.group.skew
        return (r.NO_SKEW, 0.0, 1.0) if skew is None else skew._form(self.group.d)  # type: ignore[return-value]

    def _look(self) -> list[object]:
        """Return the place of each tensor but the gradients. The group watches the parameters' dtypes."""
        group = self.group
        self.form = group.local_form()
        self.chain_state = group.options.get(CHAIN_STATE)
        tensors = [*group.params, *(self.form or ()), self.chain_state]
        for key in self.state:
            tensors += group.state(key)
        return [(t.data_ptr(), t.stride(), t.nbytes) for t in tensors if t is not None]

    def _describe(self) -> bool:
        group = self.group
        state = self.chain_state
        expected = (self.zero.device, torch.float64, (group.flat.chains, 4), True)
        return (
            (state is None or (state.device, state.dtype, state.shape, state.is_contiguous()) == expected)
            and self._set(r.VALUES, group.params)
            and all(self._set(role, group.state(key)) for key, role in self.state.items())
            and all(map(self._set_vector, (r.LOWER, r.UPPER), self.form or ()))
        )

    def _set(self, role: int, tensors: Sequence[Tensor | None]) -> bool:
        """Describe tensors like the parameters, with None for zeros."""
        has_chains = self.group.options["chains"] is not None
        for index, (tensor, shape) in enumerate(zip(tensors, self.group.flat.shapes, strict=True)):
            fits = tensor is None or (self._is_readable(tensor, role) and tensor.shape == shape)
            if not (fits and self._write(index, role, tensor, has_chains, False)):
                return False
        return True

    def _set_vector(self, role: int, vector: Tensor | None) -> bool:
        """Describe a scalar or a vector `[d]` that all chains share, with None for 0."""
        flat = self.group.flat
        vector = self.zero if vector is None else vector
        if not self._is_readable(vector, role) or vector.shape not in ((), (1,), (flat.d,)):
            return False
        pieces = [vector] * len(flat.sizes) if vector.numel() == 1 else vector.split_with_sizes(flat.sizes)
        return all(self._write(i, role, piece, False, vector.numel() == 1) for i, piece in enumerate(pieces))

    def _is_readable(self, tensor: Tensor, role: int) -> bool:
        may_be_half = self.group.has_masters and role in (r.VALUES, r.GRADIENT)
        has_dtype = tensor.dtype in (r.DTYPES if may_be_half else r.DTYPES[:1])
        is_here = tensor.device == self.group.flat.device
        return is_plain(tensor) and has_dtype and is_here and not tensor.is_neg()

    def _write(self, at: int, role: int, tensor: Tensor | None, has_chains: bool, is_scalar: bool) -> bool:
        """Write one record, and return whether the tensor's entries are within the kernel's reach."""
        record = (r.CONSTANT, r.FLOAT32, 0, 0)
        if tensor is not None and not is_scalar:
            span, axes = _axes_of(tensor.shape[has_chains:], tensor.stride()[has_chains:])
            if span >= self.longest_span:
                return False
            if axes not in self._axes:
                self._axes[axes] = len(self.entries)
                self.entries.extend(axes)
            access = r.CONTIGUOUS if axes[0] == axes[2] == 1 else r.STRIDED
            chain_stride = tensor.stride(0) if has_chains and len(tensor) > 1 else 0
            record = (access, r.DTYPES.index(tensor.dtype), chain_stride, self._axes[axes])
        start = (at * r.ROLES + role) * r.FIELDS
        address = (self.zero if tensor is None else tensor).data_ptr()
        self.entries[start : start + r.FIELDS] = array("q", (address, *record))
        self.has_changed = True
        return True


@functools.lru_cache(maxsize=4096)
def _axes_of(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """Return how far a chain's last entry is from its first, and its axes as the table holds them.

    They are (size, stride), innermost first, and merged where the memory allows.
    """
    axes: list[tuple[int, int]] = []
    for size, stride in zip(reversed(shape), reversed(strides), strict=True):
        if axes and stride == axes[-1][0] * axes[-1][1]:
            axes[-1] = (axes[-1][0] * size, axes[-1][1])
        elif size > 1:
            axes.append((size, stride))
    axes = axes or [(1, 1)]
    span = sum((size - 1) * stride for size, stride in axes)
    return span, (len(axes), *itertools.chain.from_iterable(axes), 1, 0)
