"""Running an ensemble's chains: once on what they share, and in chunks if they do not fit in memory."""

import dataclasses
from collections.abc import Hashable
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from ._nests import Stack, cloned, map_tensors
from ._runner import Request, Runner, is_out_of_memory, snapshot
from ._sharing import is_shared, unshare

_FIRST_WAIT = 8  # calls in chunks before all chains are tried together again. It doubles at each failure


@dataclasses.dataclass
class Chains:
    """Gives a `Runner` its requests. `chunk_size` is the user's limit on the chains that run together."""

    count: int
    chunk_size: int | None = None
    may_share: bool = False  # whether some tensor may be stored once
    _fitting: int | None = None  # how many chains have fitted in memory, since more did not
    _wait: int = _FIRST_WAIT
    _calls_left: int = 0
    _compared: set[Hashable] = dataclasses.field(default_factory=set)  # the calls that wrote nothing shared

    def run(self, runner: Runner, request: Request) -> Stack:
        limit = min(self.chunk_size or self.count, self.count)
        was_split = self._fitting is not None
        size = self._fitting if self._fitting and self._calls_left else limit
        while True:
            try:
                result = self._attempt(runner, request, size)
            except Exception as error:
                if size == 1 or runner.vectorize or not is_out_of_memory(error):
                    raise
                size = min(size // 2, self._fitting or size)
                self._fitting = size
                self._calls_left = self._wait
                self._wait *= 2
                continue
            if result is not None:
                break
        if size < limit:
            self._calls_left -= 1
        elif was_split:
            self._fitting = None
        return result

    def _attempt(self, runner: Runner, request: Request, size: int) -> Stack | None:
        """Return the result, or None if the call has been undone, and must be made again in another way."""
        if size == self.count and not self.may_share:
            return runner(request)
        model = runner.model
        modules = list(model.modules())
        for module in modules:  # known in advance to write its statistics
            if module.training and isinstance(module, _NormBase):
                for buffer in module.buffers():
                    unshare(buffer)
        tensors = {id(tensor): tensor for tensor in chain(model.parameters(), model.buffers())}
        shared = {key: tensor for key, tensor in tensors.items() if is_shared(tensor)}
        if len(shared) == len(tensors):  # the runner counts the members by a stack
            shared.popitem()
        request = request._replace(
            stacks={key: tensor for key, tensor in tensors.items() if key not in shared},
            shared={key: tensor[0] for key, tensor in shared.items()},
            replaced=set(),
        )
        if torch.compiler.is_compiling():
            return runner(request)
        kind = (request.kind, request.per_member, *(module.training for module in modules))
        watch = _Watch(model, shared, compares=kind not in self._compared)
        failed = set(runner.failed)
        try:
            result = runner(request) if size == self.count else self._in_chunks(runner, request, size)
        except Exception:
            watch.undo()
            # vmap cannot write each chain's value into a shared tensor. A loop shows whether that was why.
            if runner.vectorize and shared and _writes_shared(runner, request, watch):
                return None
            raise
        if watch.unshare_written(request.replaced):
            runner.failed &= failed
            return None
        if size < self.count and runner.failed != failed:  # backward must repeat the chunks as they ran
            watch.undo()
            return None
        self._compared.add(kind)
        return result

    def _in_chunks(self, runner: Runner, request: Request, size: int) -> Stack:
        chunks = [_chunk(runner, request, slice(first, first + size)) for first in range(0, self.count, size)]
        return Stack.concatenate(chunks)


class _Watch:
    """Notices that a call has written to shared tensors, and undoes the call.

    Not every write raises a tensor's version, so the first call of a kind also `compares` the values.
    """

    def __init__(self, model: nn.Module, shared: dict[int, Tensor], compares: bool) -> None:
        self.shared = shared
        self.versions = {key: _version(tensor) for key, tensor in shared.items()}
        self.values = {key: tensor[0].clone() for key, tensor in shared.items() if compares}
        buffers = [buffer[0] if is_shared(buffer) else buffer for buffer in model.buffers()]
        self._undo_buffers = snapshot(buffers, next(model.parameters()).device)

    def undo(self) -> None:
        self._undo_buffers()
        for key, value in self.values.items():
            self.shared[key].data[0].copy_(value)

    def unshare_written(self, replaced: set[int] | None) -> bool:
        """If any was written, undo the call and give each chain its own copy. Say whether that was so."""
        written = {key for key, tensor in self.shared.items() if _version(tensor) != self.versions[key]}
        written |= {key for key, value in self.values.items() if _differ(self.shared[key][0], value)}
        written |= replaced or set()
        if written:
            self.undo()
        for key in written:
            unshare(self.shared[key])
        return bool(written)


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _differ(first: Tensor, second: Tensor) -> bool:
    return not first.is_meta and not torch.equal(first, second)


def _writes_shared(runner: Runner, request: Request, watch: _Watch) -> bool:
    with torch.no_grad():
        Runner(runner.model, vectorize=False)(request)
    if watch.unshare_written(request.replaced):
        return True
    watch.undo()
    return False


def _chunk(runner: Runner, request: Request, rows: slice) -> Stack:
    """Run some chains. Their activations are dropped, and worked out again in the backward pass."""
    assert request.stacks is not None
    stacks = {key: (t if t.requires_grad else t.data)[rows] for key, t in request.stacks.items()}
    data = map_tensors(lambda tensor: tensor[rows], request.data) if request.per_member else request.data
    if not torch.is_grad_enabled():
        return runner(request._replace(stacks=stacks, data=cloned(data)))
    buffers = {id(b): stacks[id(b)].clone() for b in runner.model.buffers() if id(b) in stacks}
    has_run = False

    def run(_on_device: Tensor) -> Stack:
        nonlocal has_run
        own = stacks | cloned(buffers) if has_run else stacks  # the buffers are updated once
        has_run = True
        return runner(request._replace(stacks=own, data=cloned(data)))

    # Stopping early is an exception, which the runner would take for a failure of vmap.
    with set_checkpoint_early_stop(False):
        return checkpoint(run, next(iter(stacks.values())).new_empty(0), use_reentrant=False)
