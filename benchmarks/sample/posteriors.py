"""Constrained posteriors with known moments, for the benchmarks of `sample` and `tune`."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor
from torch.nn import functional

from examples.paper import datasets
from torch_pnsgld import constraints, diagnostics
from torch_pnsgld.constraints import Constraint

from ..harness import Run
from . import posteriordb

FEWEST_CHAINS = 32  # whose means have a spread that tells the ESS


class Posterior(NamedTuple):
    potential: Callable[[Tensor], Tensor]
    constraint: Constraint | None
    start: Tensor  # `[d]`, for every chain
    mean: Tensor
    sd: Tensor
    reference_size: float = math.inf  # the effective number of draws behind those moments
    reported: Callable[[Tensor], Tensor] | None = None  # what they are the moments of, if not the position

    def errors(self, draws: Tensor) -> tuple[float, float]:
        """Return the worst coordinate's error of the mean, in sd, and of the sd, for `[n, d]`."""
        draws = draws.double()
        shift = (draws.mean(0) - self.mean) / self.sd
        return float(shift.abs().max()), float((draws.std(0) / self.sd - 1).abs().max())


def effective_samples(draws: Tensor) -> float:
    """Return the ESS of `[chain, draw, d]`: the least of every coordinate and its squared deviation."""
    x = draws.double()[..., draws.std((0, 1)) > 1e-9]  # equalities may fix some
    moments = torch.cat([x, (x - x.mean((0, 1))).square()], -1)
    if len(x) < FEWEST_CHAINS:
        return float(diagnostics.ess(moments, "mean").min())
    return float(diagnostics.ess_between_chains(moments).min())


def vector(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


def normals(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def weighted(x: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the mean, the sd and Kish's effective size of an importance sample."""
    weights = log_weights.double().softmax(0)
    mean = weights @ x
    return mean, (weights @ (x - mean).square()).sqrt(), float(1 / weights.square().sum())


def garch_series(folder: Path | None) -> Tensor:
    """Return posteriordb's 200 observations, or else as many from the same model."""
    if folder is not None:
        return vector(posteriordb.read_data(folder, "garch")["y"])
    shocks = normals(200)
    variance = 0.25
    for t in range(len(shocks)):
        shocks[t] *= math.sqrt(variance)
        variance = 1.5 + 0.55 * float(shocks[t]) ** 2 + 0.3 * variance
    return 5 + shocks


def garch(folder: Path | None, points: int) -> Posterior:
    """GARCH(1, 1) with a flat prior: x = (mu, alpha0, alpha1, beta1), and the first variance is 0.25."""
    y = garch_series(folder).float()

    def potential(x: Tensor) -> Tensor:
        mu, alpha0, alpha1, beta1 = x.unbind()
        squares = (y - mu).square()
        variances = functional.pad(alpha0 + alpha1 * squares[:-1], (1, 0), value=0.25)
        for lag in (1, 2, 4, 8, 16, 32, 64, 128):  # the recursion in beta1, as a parallel scan
            variances = variances + beta1 * functional.pad(variances[:-lag], (lag, 0))
            beta1 = (beta1 * beta1).where(beta1 > 1e-6, 0.0)  # subnormal numbers are slow
        return (squares / variances + variances.log()).sum() / 2

    walls = constraints.Polytope([[0, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1], [0, 0, 1, 1]], [0, 0, 0, 1])
    # Quadrature on Sobol's points, in a box that holds all but a trace of the mass.
    x = torch.quasirandom.SobolEngine(4, scramble=True, seed=0).draw(points, dtype=torch.float64)
    x = x * vector([1.6, 7, 1, 1]) + vector([float(y.median()) - 0.8, 0, 0, 0])
    x = x[walls.contains(x)]
    values = torch.vmap(potential, chunk_size=1000)(x.float())
    mean, sd, _ = weighted(x, -values)
    return Posterior(potential, walls, torch.tensor([0.0, 1.0, 0.3, 0.3]), mean, sd)


def logistic_data(dataset: datasets.Dataset, folder: Path | None) -> Tensor:
    """Return standardised features and an intercept, each row times its label as +1 or -1."""
    features, labels = map(torch.as_tensor, datasets.load(dataset, folder))
    features = functional.pad((features - features.mean(0)) / features.std(0), (1, 0), value=1.0)
    return features * (2 * labels - 1).unsqueeze(-1)


def logistic(dataset: datasets.Dataset, run: Run) -> Posterior:
    """Logistic regression with a N(0, I) prior, in a ball whose edge is half a radial sd beyond the mode."""
    signed = logistic_data(dataset, run.data)
    narrow = signed.float()
    total = signed.sum(0).float()
    d = signed.shape[1]

    def potential(x: Tensor) -> Tensor:
        # The gradient is written out, in place, which is several times faster than autograd's.
        fixed = x.detach()
        chances = (fixed @ narrow.T).sigmoid_()
        slope = chances @ narrow - total
        return (x.square() / 2 + slope * (x - fixed)).sum(-1) - chances.log_().sum(-1)

    mode = torch.zeros(d, dtype=torch.float64)
    for _ in range(20):  # Newton's method
        misses = (-signed @ mode).sigmoid()
        covariance = (torch.eye(d) + signed.T * (misses * (1 - misses)) @ signed).inverse()
        mode = mode - covariance @ (mode - misses @ signed)
    outward = mode / mode.norm()
    ball = constraints.L2Ball(float(mode.norm() + (outward @ covariance @ outward).sqrt() / 2))

    # Importance sampling from a widened Laplace approximation.
    z = normals(run.size(150_000, 100), d)
    x = mode + 1.1 * z @ torch.linalg.cholesky(covariance).T
    inside = ball.contains(x)
    x = x[inside]
    z = z[inside]
    values = torch.cat([potential(rows) for rows in x.float().split(200)])
    return Posterior(potential, ball, torch.zeros(d), *weighted(x, z.square().sum(-1) / 2 - values))


def box(d: int) -> Posterior:
    """N(0, I) on [0, 2]^d."""
    law = stats.truncnorm(0, 2)
    ones = torch.ones(d)
    return Posterior(
        lambda x: x.square().sum() / 2, constraints.Box(0.0, 2.0), ones, law.mean() * ones, law.std() * ones
    )


def dirichlet(counts: tuple[float, ...] = (1.0, 1.0, 2.0, 3.0, 8.0, 25.0)) -> Posterior:
    """A density that is largest on some faces of the simplex, and vanishes on the others."""
    law = stats.dirichlet(counts)
    powers = torch.tensor(counts) - 1
    start = torch.full((len(counts),), 1 / len(counts))
    return Posterior(
        lambda x: -(powers * x.log()).sum(),
        constraints.Simplex(),
        start,
        vector(law.mean()),
        vector(law.var()).sqrt(),
    )


def gaussian(curvatures: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Return a centred Gaussian's potential, with these curvatures along random axes, and its covariance."""
    axes = torch.linalg.qr(normals(len(curvatures), len(curvatures), seed=1))[0]
    root = axes * curvatures.sqrt()
    return lambda x: (x @ root.to(x)).square().sum() / 2, (root @ root.T).inverse()


def equalities() -> Posterior:
    """An 8-D Gaussian of condition 1,000 under two linear equalities."""
    potential, covariance = gaussian(torch.logspace(0, 3, 8, dtype=torch.float64))
    a = normals(2, 8, seed=2)
    b = vector([1.0, -1.0])
    gain = covariance @ a.T @ (a @ covariance @ a.T).inverse()
    sd = (covariance - gain @ a @ covariance).diagonal().sqrt()
    return Posterior(potential, constraints.Affine(a, b), torch.zeros(8), gain @ b, sd)


def by_rejection(curvatures: Tensor, constraint: Constraint) -> Posterior:
    potential, covariance = gaussian(curvatures)
    x = normals(1_000_000, len(curvatures)) @ torch.linalg.cholesky(covariance).T
    x = x[constraint.contains(x)]
    return Posterior(potential, constraint, torch.zeros(len(curvatures)), x.mean(0), x.std(0), len(x))


def l1_ball() -> Posterior:
    """A 6-D Gaussian of condition 100 in an L1 ball whose edge passes near its mode."""
    return by_rejection(
        torch.logspace(0, 2, 6, dtype=torch.float64), constraints.L1Ball(2.0, [1.0, -0.5, 0.5, 0, 0, 0])
    )


def halfspace() -> Posterior:
    """A 4-D Gaussian of condition 300, cut by a plane beyond its mode."""
    return by_rejection(
        torch.logspace(0, 2.5, 4, dtype=torch.float64), constraints.Halfspace([1.0] * 4, -0.5)
    )


def ordered() -> Posterior:
    """The order statistics of 8 standard normals."""
    x = normals(1_000_000, 8).sort()[0]
    return Posterior(
        lambda x: x.square().sum() / 2, constraints.Monotone(), torch.zeros(8), x.mean(0), x.std(0), len(x)
    )


def scales() -> Posterior:
    """Exponentials with means from 0.01 to 1,000, from a start outside the set."""
    means = torch.tensor([0.01, 1.0, 30.0, 1000.0])
    return Posterior(lambda x: (x / means).sum(), constraints.Box(lower=0.0), -torch.ones(4), means, means)


def wishart() -> Posterior:
    """3 x 3 Wishart matrices with 6 degrees of freedom."""
    identity = torch.eye(3)

    def potential(x: Tensor) -> Tensor:
        return x.view(3, 3).diagonal().sum() / 2 - x.view(3, 3).det().log()

    sd = math.sqrt(6) * (1 + identity).sqrt().flatten()
    return Posterior(
        potential, constraints.PositiveSemidefinite(3), identity.flatten(), 6 * identity.flatten(), sd
    )


def simplex(d: int) -> Posterior:
    """Uniform weights."""
    mean = torch.full((d,), 1 / d)
    return Posterior(
        lambda x: 0 * x.sum(), constraints.Simplex(), mean, mean, mean * math.sqrt((d - 1) / (d + 1))
    )


def random_faces(d: int) -> Constraint:
    """4 d random faces, each at a distance of 1.5 from the origin."""
    return constraints.Polytope(functional.normalize(normals(4 * d, d, seed=4)), 1.5)


def from_posteriordb(folder: Path, name: str) -> Posterior:
    data, mean, sd = posteriordb.read(folder, name)
    data = {key: vector(value) for key, value in data.items()}
    potential, constraint, start = posteriordb.MODELS[name](data)
    reported = partial(posteriordb.REPORTED[name], data) if name in posteriordb.REPORTED else None
    return Posterior(potential, constraint, vector(start), mean, sd, posteriordb.DRAWS, reported)


POSTERIORS: dict[str, Callable[[Run], Posterior]] = {
    "GARCH(1,1), 4 walls": lambda run: garch(run.posteriordb, run.size(2**19, 2**8)),
    "Rice logistic, in a ball": partial(logistic, datasets.RICE),
    "MAGIC logistic, likewise": partial(logistic, datasets.MAGIC),
    "Pima logistic, likewise": partial(logistic, datasets.PIMA),
    "N(0,I) on [0,2]^3": lambda _: box(3),
    "N(0,I) on [0,2]^100": lambda _: box(100),
    "Dirichlet(1,1,2,3,8,25)": lambda _: dirichlet(),
    "8-D Gaussian, two equalities": lambda _: equalities(),
    "4-D Gaussian, cut beyond its mode": lambda _: halfspace(),
    "6-D Gaussian, L1 ball": lambda _: l1_ball(),
    "8 ordered normals": lambda _: ordered(),
    "exponentials, means 0.01 to 1,000": lambda _: scales(),
    "3x3 Wishart": lambda _: wishart(),
    "20 uniform weights": lambda _: simplex(20),
    "10-D Gaussian, 40 random faces": lambda _: by_rejection(
        torch.logspace(-0.5, 0.5, 10).double(), random_faces(10)
    ),
    "3x3 Gaussian, spectral ball": lambda _: by_rejection(
        torch.logspace(0, 1, 9).double(), constraints.SpectralBall(1.0, (3, 3))
    ),
}
