"""A Gaussian around a model's weights, from the Fisher information in a Kronecker-factored eigenbasis.

This is EKFAC (George et al., 2018). It works in units of the prior's sd, so that one fit serves every
multiple of that prior.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

# A side keeps to its axes if it is longer than this, or if its factor would dwarf the tensor.
_LONGEST_SIDE = 2048
_LARGEST_FACTOR = 512  # times the tensor's entries

Gradients = Mapping[str, Tensor | None]


class Laplace:
    """N(0, (N F + 1 / (width sd)^2)^-1), for F the Fisher information of one example.

    Each gradient must be that of a summed log likelihood, at labels drawn from the model. Its second moment
    is then F times the batch's rows, whether or not the weights are at a minimum or the batch is typical.
    """

    def __init__(self, params: Mapping[str, Tensor], sds: Mapping[str, Tensor | float]) -> None:
        self._layers = [_Layer({name: params[name] for name in names}, sds) for names in _by_layer(params)]
        self.size = sum(param.numel() for param in params.values())

    def find_bases(self, gradients: Iterable[Gradients]) -> None:
        for gradient in gradients:
            for layer in self._layers:
                layer.add_to_factors(gradient)
        for layer in self._layers:
            layer.diagonalize()

    def find_curvatures(self, gradients: Iterable[tuple[Gradients, int]], num_data: int) -> None:
        """Take other gradients, each with its rows. Those that chose the bases would miss the rest."""
        seen = 0
        for gradient, rows in gradients:
            seen += rows
            for layer in self._layers:
                layer.add_to_curvature(gradient)
        for layer in self._layers:
            layer.curvature *= num_data / seen

    def is_finite(self) -> bool:
        return all(bool(layer.curvature.isfinite().all()) for layer in self._layers)

    def offsets(self, noise: Tensor, width: float) -> dict[str, Tensor]:
        """Turn standard normal noise, `[size]`, into a draw."""
        pieces = noise.split([layer.curvature.numel() for layer in self._layers])
        offsets = {}
        for layer, piece in zip(self._layers, pieces, strict=True):
            offsets.update(layer.offsets(piece, width))
        return offsets


def balanced_noise(count: int, size: int) -> Tensor:
    """Return `[count, size]` normal noise with a sample mean of 0, and a covariance as near I as can be.

    This is second-order exact sampling (Pham, 2001). Twenty plain draws would miss each sd by 16%.
    """
    noise = torch.randn(count, size, dtype=torch.float32, device="cpu")
    if count == 1:
        return noise
    noise -= noise.mean(0)
    rank = min(count - 1, size)
    values, vectors = torch.linalg.eigh((noise @ noise.T).double())
    vectors = vectors[:, -rank:]
    wanted = size * (count - 1) / rank  # for each eigenvalue, so that the variances average 1
    whitening = (vectors * (wanted / values[-rank:]).sqrt()) @ vectors.T
    return whitening.float() @ noise


def _by_layer(params: Mapping[str, Tensor]) -> list[Sequence[str]]:
    """Put each bias with its weight, since the two are correlated unless the layer's inputs are centred."""
    biases = {}
    for name, weight in params.items():
        bias = name.replace("weight", "bias")
        if bias != name and bias in params and weight.ndim > 1 and params[bias].shape == weight.shape[:1]:
            biases[name] = bias
    alone = (name for name, param in params.items() if param.numel() and name not in biases.values())
    return [(name, biases[name]) if name in biases else (name,) for name in alone]


class _Layer:
    """Tensors with the same first axis, side by side as one matrix."""

    def __init__(self, params: Mapping[str, Tensor], sds: Mapping[str, Tensor | float]) -> None:
        self.params = params
        first = next(iter(params.values()))
        like = first.new_empty(0, dtype=torch.promote_types(first.dtype, torch.float32))
        self.sds = {name: torch.as_tensor(sds[name]).to(like) for name in params}
        rows = math.prod(first.shape[:1])
        self.widths = [param.numel() // rows for param in params.values()]
        self.curvature = like.new_zeros(rows, sum(self.widths))
        longest = min(_LONGEST_SIDE, math.isqrt(_LARGEST_FACTOR * self.curvature.numel()))
        # By axis: the sum of G G' or G' G, and then its eigenvectors.
        lengths = enumerate(self.curvature.shape)
        self.sides = {axis: like.new_zeros(n, n) for axis, n in lengths if 1 < n <= longest}

    def add_to_factors(self, gradients: Gradients) -> None:
        matrix = self._matrix(gradients)
        for axis, factor in self.sides.items():
            rows = matrix.movedim(axis, 0)
            factor.addmm_(rows, rows.T)

    def diagonalize(self) -> None:
        for axis, factor in self.sides.items():
            unit = (factor / factor.diagonal().mean()).nan_to_num_(0, 0, 0)
            unit.diagonal().add_(torch.finfo(unit.dtype).eps)
            try:
                self.sides[axis] = torch.linalg.eigh(unit).eigenvectors
            except RuntimeError:  # it did not converge, or the device has no solver
                self.sides[axis] = torch.linalg.eigh(unit.cpu().double()).eigenvectors.to(unit)

    def add_to_curvature(self, gradients: Gradients) -> None:
        matrix = self._matrix(gradients)
        for axis, basis in self.sides.items():
            matrix = matrix @ basis if axis else basis.T @ matrix
        self.curvature.addcmul_(matrix, matrix)

    def offsets(self, noise: Tensor, width: float) -> dict[str, Tensor]:
        precision = self.curvature + width**-2  # in the eigenbasis
        matrix = noise.to(precision).view_as(precision) * precision.rsqrt_()
        for axis, basis in self.sides.items():
            matrix = matrix @ basis.T if axis else basis @ matrix
        offsets = {}
        for (name, param), columns in zip(self.params.items(), matrix.split(self.widths, 1), strict=True):
            offsets[name] = columns.reshape(param.shape) * self.sds[name]
        return offsets

    def _matrix(self, gradients: Gradients) -> Tensor:
        """Return the layer's gradient G, in units of the prior's sd."""
        columns = []
        for name, param in self.params.items():
            gradient = gradients[name]
            dense = torch.zeros_like(param) if gradient is None else gradient.to_dense()
            columns.append((dense.to(self.curvature) * self.sds[name]).reshape(len(self.curvature), -1))
        return torch.cat(columns, 1)
