"""Skew matrices that share a Hessian's stiffness out among its slow directions."""

import math

import torch
from torch import Tensor


def equalizer(curvatures: Tensor, spacing: float = math.inf) -> Tensor:
    """Return J `[b, b]` such that every eigenvalue of (I + J) diag(curvatures) has their mean as real part.

    The construction is that of Lelievre, Nier and Pavliotis (2013), with weights exp(2 `spacing` j). A
    smaller spacing rotates faster. At infinity the eigenvalues coincide, and b = 2 gives the paper's a.
    """
    basis = _equal_diagonal_basis(curvatures)
    index = torch.arange(len(curvatures), dtype=curvatures.dtype, device=curvatures.device)
    weights = (1 / torch.tanh(spacing * (index - index.unsqueeze(-1)))).fill_diagonal_(0)
    whitened = basis @ (weights * (basis.T * curvatures @ basis)) @ basis.T
    matrix = whitened / torch.outer(curvatures, curvatures).sqrt()
    return (matrix - matrix.T) / 2


def planes(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Write a skew J as sum_i a_i (s_i f_i' - f_i s_i'), and return s and f `[k, d]`, and a `[k]`."""
    values, vectors = torch.linalg.eigh(1j * matrix)
    turning = values > 1e-10 * values[-1].abs()
    rows = math.sqrt(2) * vectors[:, turning].T
    return rows.imag.contiguous(), rows.real.contiguous(), values[turning]


def _equal_diagonal_basis(curvatures: Tensor) -> Tensor:
    """Return orthonormal columns v with v' diag(curvatures) v equal to the mean curvature."""
    mean = float(curvatures.mean())
    excess = (curvatures - mean).tolist()
    basis = torch.eye(len(excess), dtype=curvatures.dtype, device=curvatures.device)
    waiting = list(range(len(excess)))
    finished = []
    # Each rotation finishes one column. The columns still waiting stay orthogonal under the curvatures too.
    while len(waiting) > 1:
        low = min(waiting, key=excess.__getitem__)
        high = max(waiting, key=excess.__getitem__)
        if excess[low] >= 0 or excess[high] <= 0:
            break
        share = excess[high] / (excess[high] - excess[low])
        cos = math.sqrt(share)
        sin = math.sqrt(1 - share)
        basis[:, [low, high]] = basis[:, [low, high]] @ basis.new_tensor([[cos, -sin], [sin, cos]])
        excess[high] += excess[low]
        waiting.remove(low)
        finished.append(low)
    return basis[:, finished + waiting]
