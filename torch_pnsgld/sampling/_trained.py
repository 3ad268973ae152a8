"""A trained model's twin, with weights of its own, and its log likelihood on a batch."""

import contextlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from .._stacked import (
    WithoutGraph,
    allow_backward,
    autocasting,
    derivations,
    map_tensors,
    settle_spectral_norms,
    spectral_norms,
    tensors_in,
    twinning,
)
from ..diagnostics import IGNORED_LABEL
from ..trace import answers
from ._laplace import Gradients


class Twin:
    """`model` is the twin, in eval mode, and `params` are its trainable tensors by name.

    Only the forward passes run under the autocast that is on when it is made.
    """

    def __init__(self, model: nn.Module, likelihood: answers.Likelihood) -> None:
        tensors: dict[int, Tensor] = {
            id(p): nn.Parameter(p.detach().clone()) for p in model.parameters() if p.requires_grad
        }
        tensors |= {
            id(b): b.clone() for module in spectral_norms(model) for b in module.buffers(recurse=False)
        }
        twin_of = twinning(model, tensors)
        self.model = twin_of(model)
        self.likelihood = twin_of(likelihood)  # it may read the model's parameters
        self.params = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
        self.device = next(self.model.parameters()).device
        self._autocast = autocasting(self.device)
        self._without_graph = WithoutGraph()
        self._derivations = list(derivations(self.model.modules()))
        self._is_normed = bool(spectral_norms(self.model))
        allow_backward(self.model)
        for module in spectral_norms(self.model):  # its power iteration must follow the weights
            module.training = True
        for module in self.model.modules():
            if isinstance(module, nn.RNNBase):  # now, and not under a sampler that holds the tensors
                module._init_flat_weights()

    def without_autocast(self) -> contextlib.AbstractContextManager[Any]:
        return autocasting(self.device)(enabled=False)

    def free_rows(self) -> dict[str, Tensor]:
        """Return, for each embedding with padding, a column of ones with a 0 at that row."""
        tables = (m for m in self.model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
        padding = {id(table.weight): table.padding_idx for table in tables if table.padding_idx is not None}
        columns = {}
        for name, param in self.params.items():
            if id(param) in padding:
                columns[name] = torch.ones(len(param), 1, device=param.device)
                columns[name][padding[id(param)]] = 0
        return columns

    def weights(self) -> dict[str, Tensor]:
        """Return a copy, in single precision at least."""
        params = self.params.items()
        return {n: p.detach().to(torch.promote_types(p.dtype, torch.float32), copy=True) for n, p in params}

    @torch.no_grad()
    def move(
        self, centre: Mapping[str, Tensor], offsets: Mapping[str, Tensor] | None = None, sign: int = 1
    ) -> None:
        for name, param in self.params.items():
            if offsets and param.numel():
                param.copy_(centre[name].add(offsets[name], alpha=sign))
            else:
                param.copy_(centre[name])

    def settle(self) -> None:
        """Call it after a jump, which a spectral norm's power iteration cannot follow."""
        if self._is_normed:
            settle_spectral_norms(self.model)

    def backward(self, batch: answers.Batch, batch_size: float) -> None:
        """Add the gradient of the mean loss. Each row has the same weight, however short its batch."""
        loss = -_log_probs(self._law(self._forward(batch)), batch).sum() / batch_size
        loss.backward(inputs=list(self.params.values()))

    def fisher_gradient(self, batch: answers.Batch) -> Gradients:
        """Return the gradient of the summed log likelihood, at labels drawn from the model."""
        total = _log_probs(self._law(self._forward(batch)), batch, redraws=True).sum()
        gradients = torch.autograd.grad(total, list(self.params.values()), allow_unused=True)
        return dict(zip(self.params, gradients, strict=True))

    def output(self, batch: answers.Batch) -> Any:
        return map_tensors(Tensor.detach, self._without_graph(self.model, lambda: self._forward(batch)))

    @torch.no_grad()
    def log_densities(self, output: Any, batch: answers.Batch) -> Tensor:
        return _log_probs(self._law(output), batch).cpu().double()

    def _forward(self, batch: answers.Batch) -> Any:
        inputs = map_tensors(lambda x: x.to(self.device, copy=True), batch.inputs)
        with self._autocast():
            for derivation in self._derivations:
                derivation()
            return batch.call(self.model, inputs)

    def _law(self, output: Any) -> Distribution:
        with self._autocast():
            return self.likelihood(output)


def _log_probs(law: Distribution, batch: answers.Batch, redraws: bool = False) -> Tensor:
    """Return the log density of each row. Labels of -100 count for nothing."""
    shape = law.batch_shape + law.event_shape
    if batch.target.numel() != shape.numel():
        got = tuple(batch.target.shape)
        raise ValueError(f"The targets have shape {got}. Give them shape {tuple(shape)}.")
    target = batch.target.to(tensors_in(law)[0].device).reshape(shape)
    is_labelled = None if target.is_floating_point() or law.event_shape else target != IGNORED_LABEL
    if is_labelled is not None:
        target = (target * is_labelled).float()
    if redraws and is_labelled is not None and type(law) is Categorical:
        target = _classes(law, is_labelled)
    elif redraws:
        with contextlib.suppress(NotImplementedError):  # the data's own labels then serve
            target = law.sample()
    log_probs = law.log_prob(target)
    if is_labelled is not None:
        log_probs = log_probs * is_labelled
    return log_probs.reshape(batch.rows, -1).sum(1)


def _classes(law: Categorical, is_labelled: Tensor) -> Tensor:
    """Draw a class where there is a label, so that padding changes no random number."""
    cdf = law.probs.detach().float().cumsum(-1)
    uniform = torch.rand(int(is_labelled.sum()), device=cdf.device)
    levels = cdf.new_zeros(is_labelled.shape).masked_scatter_(is_labelled, uniform.to(cdf)) * cdf[..., -1]
    return (cdf[..., :-1] <= levels.unsqueeze(-1)).sum(-1)
