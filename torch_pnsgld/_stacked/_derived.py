"""What a module derives from its weights, and must derive again when it is given others."""

import functools
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm


def derivations(modules: Iterable[nn.Module]) -> Iterator[Callable[[], object]]:
    """Yield the calls that set the weights which pruning and the older norms keep as attributes.

    A layer makes them itself when it is called, but other code may read its weight without that.
    """
    for module in modules:
        for hook in module._forward_pre_hooks.values():
            if isinstance(hook, BasePruningMethod | WeightNorm):
                yield functools.partial(hook, module, ())
            elif isinstance(hook, SpectralNorm):
                yield functools.partial(_divide_by_norm, module, hook)


def _divide_by_norm(module: nn.Module, hook: SpectralNorm) -> None:
    setattr(module, hook.name, hook.compute_weight(module, do_power_iteration=False))


@torch.no_grad()
def derive(model: nn.Module) -> None:
    for derivation in derivations(model.modules()):
        derivation()


def spectral_norms(model: nn.Module) -> list[nn.Module]:
    """Return the modules that hold a weight's singular vectors, and improve them only in training mode."""
    return [module for module in model.modules() if isinstance(module, _SpectralNorm) or _norm_hooks(module)]


@torch.no_grad()
def settle_spectral_norms(model: nn.Module) -> None:
    """Write each normalised weight's exact singular vectors over those of its power iteration."""
    for module in model.modules():
        for hook in _norm_hooks(module):
            weight, left, right = (getattr(module, f"{hook.name}_{suffix}") for suffix in ("orig", "u", "v"))
            _write_singular_vectors(hook.reshape_weight_to_matrix(weight), left, right)
        if isinstance(module, ParametrizationList) and any(
            isinstance(each, _SpectralNorm) for each in module
        ):
            names = ["original"] if module.is_tensor else [f"original{i}" for i in range(module.ntensors)]
            inputs = [getattr(module, name) for name in names]
            for each in module:
                if isinstance(each, _SpectralNorm) and inputs[0].ndim > 1:
                    _write_singular_vectors(each._reshape_weight_to_matrix(inputs[0]), each._u, each._v)
                inputs = [each(*inputs)]


def _norm_hooks(module: nn.Module) -> list[SpectralNorm]:
    return [hook for hook in module._forward_pre_hooks.values() if isinstance(hook, SpectralNorm)]


def _write_singular_vectors(matrix: Tensor, left: Tensor, right: Tensor) -> None:
    if len(left) > len(right):  # the shorter side has the smaller Gram matrix
        _write_singular_vectors(matrix.T, right, left)
    elif matrix.isfinite().all():
        matrix = matrix.cpu().double()
        leading = torch.linalg.eigh(matrix @ matrix.T).eigenvectors[:, -1]
        left.copy_(leading.to(left.dtype))
        right.copy_(nn.functional.normalize(matrix.T @ leading, dim=0).to(right.dtype))
