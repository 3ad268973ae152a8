"""A quadratic with a stiff penalty: the exact Gaussian recursion, and particles that follow it."""

import bisect
import math
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import optimize
from tqdm.auto import tqdm

from torch_pnsgld import constraints, skews, theory

from ._figures import STYLES, curves, panels
from ._harness import Experiment, Options, Results, table
from ._methods import Lockstep
from .datasets import Array

DELTAS = (0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0005)
METHODS = ("PSGLD", "a = 1", "tuned a")
# the paper's q, which it gives to four decimals
FRACTIONS = (0.1564, 0.1171, 0.0313)
ROUNDING = 0.00005
BATCH = 8
ACCURACY = 0.05
TOLERATED_BIAS = 0.02
MODE = np.array([1.0, 0.0], dtype=np.float32)  # m, and also the mean of h = x - m at the start
GRADIENT_NOISE = np.eye(2) / BATCH
AXIS = constraints.Box([-math.inf, 0.0], [math.inf, 0.0])  # the squared distance to it is S(x) = x_2^2
# when particles are recorded, in hitting times
TIMES = np.arange(31) / 20
AT_HITTING_TIME = 20

PAPER_STEPS = (
    (206, 397, 971, 1929, 3844, 9589, 19164, 38315),
    (125, 253, 636, 1275, 2554, 6390, 12783, 25570),
    (75, 75, 75, 76, 76, 76, 76, 76),
)
PAPER_RADIUS = (0.9999, 0.9999, 0.9374)
PAPER_BIAS = (0.0199, 0.0199, 0.0198)


@dataclass(frozen=True)
class Chain:
    """The exact law of h = x - m, for one of METHODS with the share `q` of the largest stable step."""

    method: int
    delta: float
    q: float

    @property
    def hessian(self) -> Array:
        return np.diag([1.0, 1 + 2 / self.delta])

    @property
    def target(self) -> Array:
        return np.diag(1 / self.hessian.diagonal())

    @property
    def a(self) -> float:
        return (0.0, 1.0, theory.tuned_coefficient(*self.hessian.diagonal()))[self.method]

    @property
    def skew(self) -> Array:
        return np.array([[0.0, self.a], [-self.a, 0.0]])

    @property
    def eta(self) -> float:
        return self.q * theory.max_stable_step(self.hessian, self.skew)

    def rates(self) -> Array:
        return np.linalg.eigvals((np.eye(2) + self.skew) @ self.hessian).real.astype(float)

    def bias(self) -> float:
        return theory.stationary_bias(self.hessian, self.skew, self.eta, gradient_noise=GRADIENT_NOISE)

    def moments(self, steps: int) -> tuple[Array, Array]:
        mean, covariance = theory.euler_moments(
            self.hessian, self.skew, self.eta, steps, MODE, self.target, gradient_noise=GRADIENT_NOISE
        )
        return mean.numpy(), covariance.numpy()

    def w2(self, mean: Array, covariance: Array) -> float:
        return theory.gaussian_w2(mean, covariance, np.zeros(2), self.target)

    def hitting_time(self) -> int:
        """Return the first step with W2 <= ACCURACY. W2 crosses that level once, so bisection finds it."""
        return bisect.bisect_left(range(2**16), True, key=lambda k: self.w2(*self.moments(k)) <= ACCURACY)


def largest_fraction(method: int) -> float:
    """Return the q at which the largest stationary bias over DELTAS is just tolerated."""

    def excess(q: float) -> float:
        return max(Chain(method, delta, q).bias() for delta in DELTAS) - TOLERATED_BIAS

    return optimize.brentq(excess, 0.01, 0.5, xtol=1e-6)


def standard_errors(h: Array, mean: Array, covariance: Array) -> Array:
    """Return how far the five first and second moments of `h` `[n, 2]` are from the Gaussian's."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (h - mean).T)
    excess_variance = (np.square(white) - 1) / math.sqrt(2)
    return np.vstack([white, excess_variance, white.prod(0)]).mean(-1) * math.sqrt(len(h))


def follow(chain: Chain, repetitions: int, particles: int, rng: np.random.Generator) -> Results:
    """Move particles with `PNSGLD`, and set them beside the exact law at each of TIMES."""
    shape = (repetitions, particles, 2)
    start = torch.from_numpy(2 * MODE + rng.standard_normal(shape) @ np.sqrt(chain.target))
    sampler = Lockstep(
        start, [skews.Block(chain.a)], eta=chain.eta, delta=chain.delta, constraint=AXIS, rng=rng
    )

    def gradient(x: torch.Tensor) -> torch.Tensor:
        # The mean of BATCH standard normal vectors, drawn at once.
        error = rng.standard_normal(shape, dtype=np.float32) / math.sqrt(BATCH)
        error[..., 0] -= MODE[0]
        return x + torch.from_numpy(error)

    recorded = np.rint(chain.hitting_time() * TIMES).astype(int)
    rows = []
    with tqdm(total=recorded[-1], desc=f"{METHODS[chain.method]}, delta = {chain.delta}") as bar:
        for step, gap in zip(recorded, np.diff(recorded, prepend=0), strict=True):
            for _ in range(gap):
                sampler.step(gradient)
                bar.update()
            h = sampler.positions()[0].double().numpy() - MODE
            pooled = h.reshape(-1, 2)
            exact = chain.moments(int(step))
            each = [chain.w2(repetition.mean(0), np.cov(repetition.T)) for repetition in h]
            together = chain.w2(pooled.mean(0), np.cov(pooled.T))
            rows.append((chain.w2(*exact), each, together, standard_errors(pooled, *exact)))
    columns = map(np.array, zip(*rows, strict=True))
    results = dict(zip(("exact", "particles", "pooled", "errors"), columns, strict=True))
    return results | {"recorded": recorded}


def run(options: Options) -> Results:
    rng = np.random.default_rng(options.seed)
    deltas = DELTAS[:2] if options.quick else DELTAS
    repetitions = 2 if options.quick else 12
    particles = 500 if options.quick else 2000
    chains = [Chain(method, delta, q) for method, q in enumerate(FRACTIONS) for delta in deltas]
    runs = []
    for chain in chains:
        rounded = [Chain(chain.method, chain.delta, chain.q + shift) for shift in (0, ROUNDING, -ROUNDING)]
        exact = {
            "a": chain.a,
            "steps": [each.hitting_time() for each in rounded],
            "ratio": chain.rates().max() / chain.rates().min(),
            "radius": np.abs(1 - chain.eta * chain.rates()).max(),
            "bias": chain.bias(),
        }
        runs.append(exact | follow(chain, repetitions, particles, rng))
    # Each is [method, delta, ...].
    results = {
        name: np.stack(np.split(np.array([each[name] for each in runs]), len(METHODS))) for name in runs[0]
    }
    largest = [largest_fraction(method) for method in range(len(METHODS))]
    return results | {"deltas": np.array(deltas), "largest q": np.array(largest)}


def tables(results: Results) -> list[str]:
    hitting = []
    ratios = []
    agreement = []
    for i, delta in enumerate(results["deltas"]):
        cells = [
            f"{paper[i]} / {steps}" + (f" ({least} to {most})" if least < most else "")
            for paper, (steps, least, most) in zip(PAPER_STEPS, results["steps"][:, i], strict=True)
        ]
        hitting.append([delta, f"{results['a'][-1, i]:.3f}", *cells])
        ratios.append([delta, *(f"{ratio:.3f}" for ratio in results["ratio"][:, i])])
        runs = zip(results["pooled"][:, i, AT_HITTING_TIME], results["errors"][:, i], strict=True)
        agreement.append([delta, *(f"{w2:.3f} / {np.abs(errors).max():.1f}" for w2, errors in runs)])

    def beside(published: tuple[float, ...], ours: Array) -> list[str]:
        return [f"{paper:.4f} / {value:.4f}" for paper, value in zip(published, ours, strict=True)]

    settings = [
        ["largest spectral radius", *beside(PAPER_RADIUS, results["radius"].max(-1))],
        ["largest stationary W2 bias", *beside(PAPER_BIAS, results["bias"].max(-1))],
        [f"q / the largest with a bias of {TOLERATED_BIAS}", *beside(FRACTIONS, results["largest q"])],
    ]
    return [
        table(
            f"Steps to W2 <= {ACCURACY}, paper / ours (the range over the q that round to the paper's):",
            ["delta", "a", *METHODS],
            hitting,
        ),
        table("Step sizes, paper / ours:", ["", *METHODS], settings),
        table("Ratio of the fast rate to the slow one:", ["delta", *METHODS], ratios),
        table(
            "The particles' W2 at the hitting time / their moments' largest error, in standard errors:",
            ["delta", *METHODS],
            agreement,
        ),
    ]


def figures(results: Results) -> dict[str, Figure]:
    deltas = results["deltas"]
    convergence, grid = panels(2, len(deltas) // 2, width=2.8)
    for i, (axes, delta) in enumerate(zip(grid, deltas, strict=True)):
        for method, (name, (colour, _)) in enumerate(zip(METHODS, STYLES, strict=False)):
            steps, exact, particles = (
                results[key][method, i, 1:] for key in ("recorded", "exact", "particles")
            )
            axes.plot(steps, exact, color=colour, linewidth=1, label=f"{name}, exact")
            axes.plot(steps, particles.mean(-1), ".", color=colour, markersize=4, label="particles")
        axes.axhline(ACCURACY, color="grey", linestyle=":")
        axes.set(title=f"delta = {delta}", xlabel="step", xscale="log", yscale="log")
    convergence.supylabel("W2 to the penalized law")
    convergence.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)

    ratio, (axes,) = panels(1, 1)
    curves(axes, deltas, results["ratio"].T, METHODS)
    axes.set(xscale="log", yscale="log", xlabel="delta", ylabel="fast rate / slow rate")
    axes.legend()
    return {"w2": convergence, "ratio": ratio}


EXPERIMENT = Experiment("quadratic", __doc__, run, tables, figures)

if __name__ == "__main__":
    EXPERIMENT.main()
