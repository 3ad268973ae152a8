"""A stack's work space, with the views and the calls that take a gradient through it."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._group import Group
from ..._interface import Gradients
from ._coefficients import Coefficients
from ._sides import Calls, carve
from ._stack import Stack, Statistics


class BufferSizes(NamedTuple):
    """The number of entries of each of a work space's buffers."""

    x: int
    gradient: int
    scratch: int
    preconditioner: int


def buffer_sizes(stack: Stack) -> BufferSizes:
    rotated = math.prod(stack.frame_shape)
    factors = [side.factor.numel() for side in (stack.rows, stack.columns) if side.factor is not None]
    scratch = max([rotated, *factors])
    return BufferSizes(x=math.prod(stack.shape), gradient=rotated, scratch=scratch, preconditioner=rotated)


class _Gathered:
    """A buffer for one tensor of each member."""

    def __init__(self, stack: Stack, memory: Tensor) -> None:
        self.buffer = carve(memory, stack.shape)
        self.by_member = stack.by_member(self.buffer)

    def read(self, tensors: Sequence[Tensor | None], may_view: bool = True) -> Tensor:
        """Return the tensors, with None for zeros, as a stack. A lone one is not copied if a view will do."""
        first = tensors[0]
        is_lone = may_view and len(tensors) == 1
        if is_lone and first is not None and first.dtype == self.buffer.dtype and first.is_contiguous():
            return first.view(self.buffer.shape)
        present = [tensor for tensor in tensors if tensor is not None]
        if len(present) < len(tensors):
            self.buffer.zero_()
        if present:
            pairs = zip(self.by_member, tensors, strict=True)
            torch._foreach_copy_([view for view, tensor in pairs if tensor is not None], present)
        return self.buffer


class Workspace:
    """`memory` has a flat tensor for each of `BufferSizes`. The stack's next statistics go to `out`.

    If it `keeps_gradient`, the loss's gradient has memory of its own, at an address that a graph can read.

    Attributes:
        gradient: G along the axes, and later the step.
        forward: the calls that write F G to `rotated`, and add G to the running means.
        backward: the calls that write F' times `rotated` to `gradient`.
        preconditioner: after the phase's `update`, P in the fit, and P^(1/2) while sampling.
    """

    def __init__(
        self, stack: Stack, c: Coefficients, memory: Sequence[Tensor], out: Statistics, keeps_gradient: bool
    ) -> None:
        self.stack = stack
        self.c = c
        self.out = out
        self.keeps_gradient = keeps_gradient
        self._memory = memory
        for_x, for_gradient, for_scratch, for_preconditioner = memory
        for_loss_gradient = for_scratch.new_empty(stack.shape) if keeps_gradient else for_scratch
        self.x = _Gathered(stack, for_x)
        self.loss_gradient = _Gathered(stack, for_loss_gradient)
        self.scratch = carve(for_scratch, stack.frame_shape)
        self.preconditioner = carve(for_preconditioner, stack.frame_shape)
        with_heads = carve(for_gradient, stack.frame_shape)
        self.gradient = stack.body(with_heads)

        self.forward: Calls = []
        slow_mean = stack.statistics.slow_mean
        if slow_mean is not None:
            self.forward.append(
                functools.partial(torch.lerp, slow_mean, self.gradient, c.factor_averaging, out=out.slow_mean)
            )
        self.forward += stack.to_frame(with_heads)
        # The factors of the eigenbases are kept along the axes, so they see the gradient before its rotation.
        self.forward += stack.update_factors(with_heads, c.factor_averaging, self.scratch, out)
        # The rotations pass g between two buffers. The one that is left free takes the noise.
        rotation, self.rotated, self.noise = stack.rotate(with_heads, self.scratch)
        self.forward += rotation
        self.noise_sharing = stack.share_noise(self.noise)
        rotation_back, with_heads, _ = stack.rotate(self.rotated, self.noise, back=True)
        self.backward = rotation_back + stack.from_frame(with_heads)

    def keep_gradient(self, gradients: Mapping[Group, Gradients]) -> None:
        self.loss_gradient.read(self.stack.pick(gradients), may_view=False)

    def gradient_of_loss(self, gradients: Mapping[Group, Gradients]) -> Tensor:
        if self.keeps_gradient:
            return self.loss_gradient.buffer
        return self.loss_gradient.read(self.stack.pick(gradients))

    def position(self) -> Tensor:
        """Return x, at the precision of its masters. It may be a view of the tensor itself."""
        stack = self.stack
        x = self.x.read(stack.locals(), may_view=stack.master is None)
        if stack.master is None:
            return x
        # A master is stale where it no longer rounds to its parameter: the user has loaded other weights.
        _, for_widened, _, for_rounded = self._memory
        rounded = carve(for_rounded.view(stack.params[0].dtype), stack.shape).copy_(stack.master)
        widened = carve(for_widened, stack.shape).copy_(rounded)
        is_current = torch.eq(widened, x, out=carve(for_rounded.view(torch.bool), stack.shape))
        return torch.where(is_current, stack.master, x, out=x)

    def store(self, x: Tensor) -> None:
        """Write the next x, and the next statistics unless those are in their place already."""
        stack = self.stack
        by_member = self.x.by_member if x is self.x.buffer else stack.by_member(x)
        torch._foreach_copy_(stack.locals(), by_member)
        if stack.master is not None:
            stack.master.copy_(x)
        for state, value in zip(stack.statistics, self.out, strict=True):
            if state is not None and value is not None and value is not state:
                state.copy_(value)
