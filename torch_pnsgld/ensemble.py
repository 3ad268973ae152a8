"""Many chains of one model in one process."""

import reprlib
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import integer
from ._memory import require_memory
from ._stacked import (
    Chains,
    Inquiry,
    Listener,
    Request,
    Runner,
    Stack,
    copy_with,
    derive,
    sharing,
    tensors_in,
)
from .optimizer import CHAINS_ATTRIBUTE

__all__ = ["Ensemble"]

_FOLLOWED_CALLS = 8  # the most whose outputs are followed, to see whether the loss is a mean over chains
_LARGE_BUFFER = 2**16  # entries


class Ensemble(nn.Module):
    """`chains` copies of a model, each parameter and buffer stacked on a leading axis.

    The parameters and submodules keep the plain model's names and types. Pass the parameters to `PNSGLD`
    with the same `chains`; it refuses them otherwise. A frozen tensor that all chains have alike is stored
    once, as an expanded view, and what depends only on such tensors and on shared inputs is computed once.

    Args:
        make_model: builds one model. It is called once for each chain, so the chains start apart.
        chains: the number of copies.
        vectorize: `True` runs the copies with `torch.func.vmap`, and `False` in a loop. `None` uses vmap,
            except for layers on which it is slower and calls on which it fails.
        chunk_size: the most chains that run together. The backward pass then runs each chunk again, and
            holds only its activations. By default chunks begin when a forward pass runs out of memory.
        share_frozen: `False` gives each chain its own frozen tensors, for code that writes to them.

    Examples:
        >>> ensemble = Ensemble(lambda: nn.Linear(3, 1), chains=8)
        >>> sampler = PNSGLD(ensemble.parameters(), lr=0.01, num_data=20, chains=8)
        >>> x, y = torch.randn(20, 3), torch.randn(20, 1)
        >>> ensemble.loss(nn.functional.mse_loss, x, y).backward()
        >>> sampler.step()
        >>> ensemble(x).shape, ensemble.weight.shape
        (torch.Size([8, 20, 1]), torch.Size([8, 1, 3]))
    """

    def __init__(
        self,
        make_model: Callable[[], nn.Module],
        chains: int,
        *,
        vectorize: bool | None = None,
        chunk_size: int | None = None,
        share_frozen: bool = True,
    ) -> None:
        super().__init__()
        self.chains = integer("chains", chains, at_least=1)
        if not any(vectorize is value for value in (None, True, False)):
            raise TypeError(f"vectorize must be None, True or False, got {vectorize!r}.")
        if not isinstance(share_frozen, bool):
            raise TypeError(f"share_frozen must be True or False, got {share_frozen!r}.")
        chunk_size = None if chunk_size is None else integer("chunk_size", chunk_size, at_least=1)
        model = _stack(make_model, self.chains, share_frozen)
        self._chains = Chains(self.chains, chunk_size)
        self._share_frozen = share_frozen
        self._calls_to_follow = _FOLLOWED_CALLS if self.chains > 1 else 0
        self._runner = Runner(model, vectorize)
        self._checked_modes: set[bool] = set()
        # Sharing the model's tables, instead of having it as a child, keeps its names free of a prefix.
        for table in ("_parameters", "_buffers", "_non_persistent_buffers_set", "_modules"):
            vars(self)[table] = vars(model)[table]
        self.training = model.training
        self.register_load_state_dict_post_hook(_after_load)
        _mark(self)

    def forward(self, *args: Any, per_chain: bool = False, **kwargs: Any) -> Any:
        """Return every chain's output, `[chains, batch, ...]`.

        The chains share the inputs, unless `per_chain=True`: then each tensor is `[chains, batch, ...]`. An
        output that is a tuple, a dict, a dataclass or another object gets that axis on each of its tensors,
        and a `Distribution` gets it in its batch shape. What cannot be stacked raises TypeError.

        A loss must sum over the chains, as `loss` does. One that takes their mean gets a warning.
        """
        kind = ("forward", self.training)
        request = Request(lambda model, data: model(*data[0], **data[1]), (args, kwargs), kind, per_chain)
        result = self._run(request)
        if not torch.compiler.is_compiling() and self._calls_to_follow and torch.is_grad_enabled():
            result = self._followed(result, request)
        return result.whole()

    def loss(self, loss_fn: Callable[..., Tensor], x: Any, y: Any, *, per_chain: bool = False) -> Tensor:
        """Return the sum over chains of `loss_fn(model(x), y)`, so that each gets its own full gradient.

        `loss_fn` sees one chain's output and returns a scalar; the ensemble's parameters, read within it, are
        that chain's too. A tuple `x` holds several arguments of the model. With `per_chain=True`, `x` and `y`
        are `[chains, batch, ...]`.
        """

        def scalar(output_and_target: tuple[Any, Any]) -> Tensor:
            loss = loss_fn(*output_and_target)
            if not isinstance(loss, Tensor) or loss.numel() != 1:
                got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else reprlib.repr(loss)
                raise ValueError(f"loss_fn must return a scalar tensor, got {got}. Average over the batch.")
            return loss

        kind = (_origin(loss_fn), self.training)
        data = (x if type(x) is tuple else (x,), y)
        for hook in self._forward_pre_hooks.values():
            if isinstance(hook, Listener):  # a trace repeats the call, for each draw's BatchNorm statistics
                hook(self, data[0], {"per_chain": per_chain})
        request = Request(lambda model, data: (model(*data[0]), data[1]), data, kind, per_chain, then=scalar)
        return self._run(request).whole().sum()

    def member(self, index: int) -> nn.Module:
        """Return a copy of one chain as a plain model. Later steps do not change it."""
        if not -self.chains <= integer("index", index) < self.chains:
            raise IndexError(f"index must be from 0 to {self.chains - 1}, got {index}.")
        rows = {name: stack.detach()[index].clone() for name, stack in _tensors(self).items()}
        model = copy_with(self._runner.model, rows)
        for module in model.modules():
            vars(module).pop("flatten_parameters", None)
        derive(model)
        return model

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Return the stacked tensors. One that is stored once has a single row, `[1, ...]`."""
        state = super().state_dict(*args, **kwargs)
        prefix = args[1] if len(args) > 1 else kwargs.get("prefix", "")
        for name, tensor in _tensors(self, remove_duplicate=False).items():
            saved = state.get(prefix + name)
            if saved is not None and saved is not tensor and sharing.is_shared(saved):
                state[prefix + name] = saved[0].unsqueeze(0)
        return state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        """Take one row for all chains, or a row for each, whichever way the tensor is stored here."""
        assigns = metadata.get("assign_to_params_buffers", False)
        for name, own in _tensors(self, remove_duplicate=False).items():
            value = state.get(prefix + name)
            if not isinstance(value, Tensor) or value.shape not in (own.shape, (1, *own.shape[1:])):
                continue
            is_single = len(value) < len(own)
            if is_single and own.requires_grad and self._is_of_one_chain(state, prefix):
                continue  # torch then reports the shapes
            if is_single:
                value = value.detach().expand(own.shape)
                keeps_one_row = self._share_frozen and not own.requires_grad
                state[prefix + name] = value.contiguous() if assigns and not keeps_one_row else value
            if sharing.is_shared(own) and not assigns:
                sharing.write(own, value)
                state[prefix + name] = own.detach()
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def _is_of_one_chain(self, state: dict[str, Any], prefix: str) -> bool:
        saved = (state.get(prefix + name) for name, _ in self.named_parameters())
        return all(value.shape[:1] == (1,) for value in saved if isinstance(value, Tensor))

    def train(self, mode: bool = True) -> "Ensemble":
        self._runner.model.train(mode)
        self.training = mode
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # Lightning, among others, restores modes by assigning to each of modules(), which omits the model.
        if name == "training" and "_runner" in vars(self):
            self._runner.model.training = value

    def extra_repr(self) -> str:
        model = self._runner.model
        return f"{self.chains} chains of {type(model).__name__}({model.extra_repr()})".removesuffix("()")

    def _run(self, request: Request) -> Stack:
        if request.per_member:
            self._check_axis_of_chains(request.data)
        result = self._chains.run(self._runner, request)
        is_due = self.training not in self._checked_modes and not torch.compiler.is_compiling()
        if is_due and _check_graph(result):
            self._checked_modes.add(self.training)
        return result

    def _check_axis_of_chains(self, data: Any) -> None:
        for leaf in tensors_in(data):
            if leaf.shape[:1] != (self.chains,):
                raise ValueError(
                    f"per_chain=True needs a leading axis of {self.chains} chains on each tensor, got shape "
                    f"{tuple(leaf.shape)}. Stack one batch for each chain, or leave per_chain out."
                )

    def _followed(self, result: Stack, request: Request) -> Stack:
        if torch._C._are_functorch_transforms_active():
            return result
        if not self.training and any(tensor.requires_grad for tensor in tensors_in(request.data)):
            return result  # the gradient is wanted for the inputs
        self._calls_to_follow -= 1
        return Inquiry(self.chains, lambda: setattr(self, "_calls_to_follow", 0)).follow(result)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "Ensemble":
        super()._apply(sharing.keeping_shared(fn), *args, **kwargs)
        _mark(self)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking = {"_chains": Chains(state["chains"]), "_share_frozen": True, "_calls_to_follow": 0}
        super().__setstate__(lacking | state)  # in older pickles
        _mark(self)


def _mark(ensemble: Ensemble, _incompatible_keys: Any = None) -> None:
    """Tell the sampler and the runner about the tensors. Copying, casting and loading may replace them."""
    for param in ensemble.parameters():
        setattr(param, CHAINS_ATTRIBUTE, ensemble.chains)
    shared = {name: tensor for name, tensor in _tensors(ensemble).items() if sharing.is_shared(tensor)}
    for tensor in shared.values():
        sharing.share(tensor)
    ensemble._chains.may_share = bool(shared)
    if shared:  # DistributedDataParallel could not broadcast into them
        vars(ensemble)["_ddp_params_and_buffers_to_ignore"] = list(shared)


def _after_load(ensemble: Ensemble, _incompatible_keys: Any) -> None:
    """Store once the frozen weights that a checkpoint has made equal."""
    for param in ensemble.parameters():
        if ensemble._share_frozen and not param.requires_grad and sharing.has_equal_rows(param):
            sharing.share(param)
    _mark(ensemble)


def _origin(function: Any) -> tuple[str, int]:
    """Tell functions apart, but not the copies of one lambda that a loop makes."""
    code = getattr(function, "__code__", None)
    return (type(function).__name__, 0) if code is None else (code.co_name, code.co_firstlineno)


def _check_graph(result: Stack) -> bool:
    """Raise if the backward pass would rerun the model, then on stacked weights. Say if there was a graph."""
    waiting = [tensor.grad_fn for tensor in result.tensors if tensor.grad_fn]
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        if node.name() == "CheckpointFunctionBackward":
            remedy = "Turn it off, or run each chain in a process of its own."
            raise ValueError(f"Ensemble cannot run a model that uses activation checkpointing. {remedy}")
        inputs = {function for function, _ in node.next_functions if function is not None} - seen
        seen |= inputs
        waiting += inputs
    return bool(seen)


def _tensors(model: nn.Module, **options: Any) -> dict[str, Tensor]:
    return dict(chain(model.named_parameters(**options), model.named_buffers(**options)))


def _stack(make_model: Callable[[], nn.Module], chains: int, share_frozen: bool) -> nn.Module:
    """Return a model whose tensors are those of `chains` new models, stacked."""
    if isinstance(make_model, nn.Module) or not callable(make_model):
        raise TypeError(
            f"make_model must be a function that builds a model, got a {type(make_model).__name__}. Pass "
            "`lambda: MyModel(...)`, or `lambda: model` to start every chain from the same weights."
        )
    first = make_model()
    rows = {name: [tensor.clone()] for name, tensor in _checked_tensors(first).items()}
    alike = _shareable(first) if share_frozen else set()
    _require_room([own[0] for name, own in rows.items() if name not in alike], chains)
    for index in range(1, chains):
        tensors = _checked_tensors(make_model())
        _check_architecture({name: own[0] for name, own in rows.items()}, tensors, index)
        differing = {name for name in alike if not sharing.are_equal(rows[name][0], tensors[name])}
        _require_room([tensors[name] for name in differing], chains)
        alike -= differing
        for name, own in rows.items():
            own.append(own[0] if name in alike else tensors[name].clone())
    stacks = {
        name: own[0].expand(chains, *own[0].shape) if name in alike else torch.stack(own)
        for name, own in rows.items()
    }
    model = copy_with(first, stacks)
    for module in model.modules():
        if isinstance(module, nn.RNNBase):  # cuDNN would move the rows out of their stack
            vars(module)["flatten_parameters"] = _leave_in_place
    return model


def _shareable(model: nn.Module) -> set[str]:
    """Return the names of the tensors to store once if they are equal.

    With no frozen weights there is no work to share, so a small buffer is not watched for writes.
    """
    frozen = {name for name, param in model.named_parameters() if not param.requires_grad}
    buffers = ((name, buffer) for name, buffer in model.named_buffers() if not buffer.requires_grad)
    return frozen | {name for name, buffer in buffers if frozen or buffer.numel() >= _LARGE_BUFFER}


def _require_room(tensors: list[Tensor], chains: int) -> None:
    nbytes = 2 * chains * sum(tensor.nbytes for tensor in tensors if tensor.layout is torch.strided)
    if nbytes:
        require_memory(nbytes, f"Stacking {chains} models", "Use fewer chains.", tensors[0].device)


def _check_architecture(first: dict[str, Tensor], other: dict[str, Tensor], index: int) -> None:
    expected, found = ({name: (t.shape, t.dtype) for name, t in each.items()} for each in (first, other))
    if found != expected:
        name = next(name for name in {**expected, **found} if expected.get(name) != found.get(name))
        raise ValueError(
            f"make_model must build the same architecture each time, but tensor {name} is "
            f"{expected.get(name)} in chain 0 and {found.get(name)} in chain {index}."
        )


def _checked_tensors(model: nn.Module) -> dict[str, Tensor]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"make_model must return an nn.Module, got {reprlib.repr(model)}.")
    if next(model.parameters(), None) is None:
        raise ValueError(f"make_model returned a {type(model).__name__} with no parameters to sample.")
    tensors = _tensors(model)
    for name, tensor in tensors.items():
        if nn.parameter.is_lazy(tensor):
            raise ValueError(f"Tensor {name} is lazy and has no shape yet. Run one batch inside make_model.")
    return {name: tensor.detach() for name, tensor in tensors.items()}


def _leave_in_place() -> None:
    pass
