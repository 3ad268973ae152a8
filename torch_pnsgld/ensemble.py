"""Many chains of one model in one process."""

import reprlib
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import integer
from ._memory import require_memory
from ._stacked import Request, Runner, Stack, copy_with, tensors_in
from .optimizer import CHAINS_ATTRIBUTE

__all__ = ["Ensemble"]


class Ensemble(nn.Module):
    """`chains` copies of a model, each parameter and buffer stacked on a leading axis.

    The parameters and submodules keep the plain model's names and types. Pass the parameters to `PNSGLD`
    with the same `chains`; it refuses them otherwise.

    Args:
        make_model: builds one model. It is called once for each chain, so the chains start apart.
        chains: the number of copies.
        vectorize: `True` runs the copies with `torch.func.vmap`, and `False` in a loop. `None` uses vmap,
            except for layers on which it is slower and calls on which it fails.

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
        self, make_model: Callable[[], nn.Module], chains: int, *, vectorize: bool | None = None
    ) -> None:
        super().__init__()
        self.chains = integer("chains", chains, at_least=1)
        if not any(vectorize is value for value in (None, True, False)):
            raise TypeError(f"vectorize must be None, True or False, got {vectorize!r}.")
        model = _stack(make_model, self.chains)
        self._runner = Runner(model, vectorize)
        self._checked_modes: set[bool] = set()
        # Sharing the model's tables, instead of having it as a child, keeps its names free of a prefix.
        for table in ("_parameters", "_buffers", "_non_persistent_buffers_set", "_modules"):
            vars(self)[table] = vars(model)[table]
        self.training = model.training
        self.register_load_state_dict_post_hook(_mark)
        _mark(self)

    def forward(self, *args: Any, per_chain: bool = False, **kwargs: Any) -> Any:
        """Return every chain's output, `[chains, batch, ...]`.

        The chains share the inputs, unless `per_chain=True`: then each tensor is `[chains, batch, ...]`. An
        output that is a tuple, a dict, a dataclass or another object gets that axis on each of its tensors,
        and a `Distribution` gets it in its batch shape. What cannot be stacked raises TypeError.
        """
        kind = ("forward", self.training)
        request = Request(lambda model, data: model(*data[0], **data[1]), (args, kwargs), kind, per_chain)
        return self._run(request).whole()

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

        kind, data = (_origin(loss_fn), self.training), (x if type(x) is tuple else (x,), y)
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
        return model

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
        for leaf in tensors_in(request.data) if request.per_member else ():
            if leaf.shape[:1] != (self.chains,):
                raise ValueError(
                    f"per_chain=True needs a leading axis of {self.chains} chains on each tensor, got shape "
                    f"{tuple(leaf.shape)}. Stack one batch for each chain, or leave per_chain out."
                )
        result = self._runner(request)
        is_due = self.training not in self._checked_modes and not torch.compiler.is_compiling()
        if is_due and _check_graph(result):
            self._checked_modes.add(self.training)
        return result

    def _apply(self, *args: Any, **kwargs: Any) -> "Ensemble":
        super()._apply(*args, **kwargs)
        _mark(self)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _mark(self)


def _mark(ensemble: Ensemble, _incompatible_keys: Any = None) -> None:
    """Tell the sampler that the parameters are stacked. Copying, casting and loading may replace them."""
    for param in ensemble.parameters():
        setattr(param, CHAINS_ATTRIBUTE, ensemble.chains)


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


def _tensors(model: nn.Module) -> dict[str, Tensor]:
    return dict(chain(model.named_parameters(), model.named_buffers()))


def _stack(make_model: Callable[[], nn.Module], chains: int) -> nn.Module:
    """Return a model whose tensors are those of `chains` new models, stacked."""
    if isinstance(make_model, nn.Module) or not callable(make_model):
        raise TypeError(
            f"make_model must be a function that builds a model, got a {type(make_model).__name__}. Pass "
            "`lambda: MyModel(...)`, or `lambda: model` to start every chain from the same weights."
        )
    first = make_model()
    members = [_checked_tensors(first)]
    expected = {name: (tensor.shape, tensor.dtype) for name, tensor in members[0].items()}
    own = list(members[0].values())
    nbytes = 2 * chains * sum(tensor.nbytes for tensor in own if tensor.layout is torch.strided)
    require_memory(nbytes, f"Stacking {chains} models", "Use fewer chains.", own[0].device)
    for index in range(1, chains):
        members.append(_checked_tensors(make_model()))
        found = {name: (tensor.shape, tensor.dtype) for name, tensor in members[-1].items()}
        if found != expected:
            name = next(name for name in {**expected, **found} if expected.get(name) != found.get(name))
            raise ValueError(
                f"make_model must build the same architecture each time, but tensor {name} is "
                f"{expected.get(name)} in chain 0 and {found.get(name)} in chain {index}."
            )
    model = copy_with(first, {name: torch.stack([member[name] for member in members]) for name in expected})
    for module in model.modules():
        if isinstance(module, nn.RNNBase):  # cuDNN would move the rows out of their stack
            vars(module)["flatten_parameters"] = _leave_in_place
    return model


def _checked_tensors(model: nn.Module) -> dict[str, Tensor]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"make_model must return an nn.Module, got {reprlib.repr(model)}.")
    if next(model.parameters(), None) is None:
        raise ValueError(f"make_model returned a {type(model).__name__} with no parameters to sample.")
    tensors = _tensors(model)
    for name, tensor in tensors.items():
        if nn.parameter.is_lazy(tensor):
            raise ValueError(f"Tensor {name} is lazy and has no shape yet. Run one batch inside make_model.")
    return {name: tensor.detach().clone() for name, tensor in tensors.items()}


def _leave_in_place() -> None:
    pass
