"""A stack's work space, with the views and the calls that take a gradient through it."""

import functools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..._group import Group
from ..._interface import Gradients
from ._coefficients import Coefficients
from ._sides import Calls, Eigenbasis, carve, run
from ._stack import Learnt, Stack


def room_for(stack: Stack) -> tuple[int, int, int, int]:
    """Return the number of entries of the buffers for x, the gradient, a spare tensor and the scale."""
    frame = math.prod(stack.frame_shape)
    factors = [side.factor.numel() for side in (stack.rows, stack.columns) if side.factor is not None]
    return math.prod(stack.shape), frame, max([frame, *factors]), frame


class _Gathered:
    """A buffer for one tensor of each member."""

    def __init__(self, stack: Stack, memory: Tensor) -> None:
        self.buffer = carve(memory, stack.shape)
        self.parts = stack.parts(self.buffer)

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
            parts = [part for part, tensor in zip(self.parts, tensors, strict=True) if tensor is not None]
            torch._foreach_copy_(parts, present)
        return self.buffer


class Workspace:
    """`memory` has a flat tensor for each buffer of `room_for`. What the stack learns is written to `out`.

    If it `keeps_gradient`, the loss's gradient has memory of its own, at an address that a graph can read.
    """

    def __init__(
        self, stack: Stack, c: Coefficients, memory: Sequence[Tensor], out: Learnt, keeps_gradient: bool
    ) -> None:
        self.stack = stack
        self.c = c
        self.out = out
        self._memory = memory
        self.x = _Gathered(stack, memory[0])
        self.loss_gradient = _Gathered(
            stack, memory[2].new_empty(stack.shape) if keeps_gradient else memory[2]
        )
        self.keeps_gradient = keeps_gradient
        whole, self.spare, self.scale = (carve(each, stack.frame_shape) for each in memory[1:])
        self.gradient = stack.body(whole)

        self.forward: Calls = []
        average = stack.learnt.average
        if average is not None:
            weight = c.factor_averaging
            self.forward.append(
                functools.partial(torch.lerp, average, self.gradient, weight, out=out.average)
            )
        self.forward += stack.deflate(whole)
        # The factors of the eigenbases are kept along the axes, so they see the gradient before it turns.
        self.forward += stack.observe(whole, c.factor_averaging, self.spare, out)
        rotation, self.rotated, self.noise = stack.rotate(whole, self.spare)
        self.forward += rotation
        self.noise_sharing = stack.share_noise(self.noise)
        rotation, whole, _ = stack.rotate(self.rotated, self.noise, back=True)
        self.backward = rotation + stack.inflate(whole)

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
        _, for_widened, _, scratch = self._memory
        rounded = carve(scratch.view(stack.params[0].dtype), stack.shape).copy_(stack.master)
        widened = carve(for_widened, stack.shape).copy_(rounded)
        is_current = torch.eq(widened, x, out=carve(scratch.view(torch.bool), stack.shape))
        return torch.where(is_current, stack.master, x, out=x)

    def concentration(self) -> Tensor:
        """Return the sum of sqrt(v) along the axes over that in the metric's coordinates, `[matrices]`.

        Whole factors give it. A frame knows only the top of its spectrum, so there |m| stands for sqrt(v).
        """
        stack = self.stack
        if not (stack.rows.rank or stack.columns.rank):
            ratio = self.gradient.new_ones(stack.shape[0])
            for side in (stack.rows, stack.columns):
                if isinstance(side, Eigenbasis):
                    ratio *= side.concentration().nan_to_num_(1, 1)
            return ratio
        sizes = torch.abs(stack.learnt.mean, out=self.scale)
        rotated = (sizes * stack.counted_once() if stack.is_sharded else sizes).sum((1, 2))
        self.rotated.copy_(stack.learnt.mean)
        run(self.backward)
        along_axes = self.gradient.abs_().sum((1, 2))
        return (stack.total(along_axes) / stack.total(rotated)).nan_to_num_(1, 1)

    def store(self, x: Tensor) -> None:
        """Write the next x, and what the stack has learnt unless that is in its place already."""
        stack = self.stack
        torch._foreach_copy_(stack.locals(), self.x.parts if x is self.x.buffer else stack.parts(x))
        if stack.master is not None:
            stack.master.copy_(x)
        for state, value in zip(stack.learnt, self.out, strict=True):
            if state is not None and value is not None and value is not state:
                state.copy_(value)
