"""Dense linear algebra that several packages share, and the checks of a user's matrices."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._checks import real_tensor

ROUNDING = 1e-5  # relative to the largest entry; admits a matrix that was computed in float32
_CONVERGED = 1e-9  # the size of a matrix whose square is below rounding
_DIVERGED = 1e100  # and of one whose square is near overflow
_LEAST_EIGENVALUE = 1e-12  # relative to the largest; below it, float64 leaves few digits
_INVARIANT = 1e-4  # a relative residual below which a Krylov space has closed
_POWER_STEPS = 20  # a direction that is twice as wide as the rest then leads by 1e12


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def square_roots(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the square root of a positive semidefinite matrix, and the inverse of that, which is finite."""
    values, vectors = torch.linalg.eigh(matrix)
    roots = values.clamp(min=_LEAST_EIGENVALUE * float(values[-1]) + 1e-300).sqrt()
    return vectors * roots @ vectors.T, vectors / roots @ vectors.T


def solve_riccati(left: Tensor, right: Tensor) -> Tensor:
    """Return the positive semidefinite X with X `left` X = `right`: the geometric mean with inv(`left`)."""
    root, inverse_root = square_roots(left)
    return inverse_root @ square_roots(root @ right @ root)[0] @ inverse_root


def leading_direction(rows: Tensor) -> Tensor:
    """Return the unit vector along which `rows` `[n, d]` spread most, by power iteration."""
    direction = torch.linalg.vector_norm(rows, dim=0)
    for _ in range(_POWER_STEPS):
        direction = torch.nn.functional.normalize(rows @ direction @ rows, dim=0)
    return direction


def lanczos(
    product: Callable[[Tensor], Tensor], random: Callable[[], Tensor], excluded: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Return an orthonormal Krylov basis `[size, d]` of a symmetric map, and the map's lower triangle in it.

    It is reorthogonalised in full, also against the rows of `excluded`, and restarts from `random()`.
    """
    basis = excluded.new_zeros(size, excluded.shape[1])
    projected = excluded.new_zeros(size, size)
    vector = random()
    for row in range(size):
        for _ in range(2):
            vector = vector - vector @ excluded.T @ excluded - vector @ basis.T @ basis
            vector = torch.nn.functional.normalize(vector, dim=0, eps=1e-30)
        basis[row] = vector
        vector = product(vector)
        projected[row] = basis @ vector
        if (vector - projected[row] @ basis).norm() <= _INVARIANT * vector.norm():
            vector = random()
    return basis, projected


def discrete_lyapunov(transition: Tensor, added: Tensor, doublings: int = 64) -> Tensor:
    """Solve C = M C M' + Q for `[..., d, d]` by Smith's doubling. Where M is unstable, C is not finite."""
    for _ in range(doublings):
        added = transition @ added @ transition.mT + added
        transition = transition @ transition
        left = transition.abs().amax((-2, -1), keepdim=True)
        if not ((left > _CONVERGED) & (left < _DIVERGED)).any():
            break
    return added.where(left <= _CONVERGED, math.inf)


def matrix_power(matrix: Tensor, power: float) -> Tensor:
    """Return a power of a symmetric matrix whose negative eigenvalues are first set to 0."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0).pow(power) @ vectors.T


def as_symmetric(name: str, value: Any, d: int | None, sign: int = 1) -> Tensor:
    """Return a matrix that equals `sign` times its transpose."""
    matrix = real_tensor(name, value, ndim=(2,))
    if matrix.shape != (d or len(matrix),) * 2 or not matrix.numel():
        wanted = f"{d} x {d}" if d else "square and not empty"
        raise ValueError(f"{name} must be {wanted}, got shape {tuple(matrix.shape)}.")
    if (matrix - sign * matrix.T).abs().max() > ROUNDING * matrix.abs().max():
        kind, symbol = ("symmetric", "+") if sign > 0 else ("skew-symmetric", "-")
        raise ValueError(f"{name} must be {kind}. Pass ({name} {symbol} {name}.T) / 2 for that part of it.")
    return (matrix + sign * matrix.T) / 2


def as_positive_definite(name: str, value: Any) -> Tensor:
    matrix = as_symmetric(name, value, None)
    lowest = torch.linalg.eigvalsh(matrix)[0]
    if lowest <= 0:
        raise ValueError(
            f"{name} must be positive definite, but it has the eigenvalue {lowest:g}. Take it at the mode, "
            "with the prior's and the penalty's curvature, or add a multiple of the identity."
        )
    return matrix
