"""`sample` beside NUTS (BlackJAX, Pyro) and hit-and-run (hopsy), per gradient and per second.

    OMP_NUM_THREADS=1 taskset -c 0 python -m benchmarks.sample_speed garch ecoli growth

Seconds are the processor time of the whole call, with set-up, compilation and warm-up. Gradients are those
after the warm-up. Effective samples are those of the worst of every coordinate and its squared deviation. The
methods take turns. NUTS runs on unconstrained variables, in float32 as `sample` does. The GARCH series is
simulated unless --posteriordb names a clone of https://github.com/stan-dev/posteriordb.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_pnsgld import constraints, diagnostics

from . import _posteriors
from ._posteriors import Posterior, efficiency, garch_series
from .sample_accuracy import make_parser, run

NUTS_WARMUP = 500
NUTS_DRAWS = 1000
# the best thinning of 100, 400, 1,000 and 2,500
HOPSY_WARMUP = 40
HOPSY_DRAWS = 2000
HOPSY_THIN = 100
Transformed = Callable[[Any], tuple[Any, Any]]  # u -> x, and the log density of u


class Run(NamedTuple):
    draws: Tensor
    gradients: float
    seconds: float
    set_up: float = 0.0  # the part of the seconds before the first step, where it was timed


def ours(posterior: Posterior, chains: int, seed: int) -> Run:
    trace, seconds = run(posterior, chains, seed)
    return Run(trace.draws()["x"], chains * len(trace), seconds)


def garch(posteriordb: Path | None) -> Transformed:
    y = jnp.asarray(garch_series(posteriordb).float().numpy())

    def transformed(u: Any) -> tuple[Any, Any]:
        mu = u[0]
        alpha0 = jnp.exp(u[1])
        alpha1 = jax.nn.sigmoid(u[2])
        beta1 = (1 - alpha1) * jax.nn.sigmoid(u[3])
        squares = (y - mu) ** 2

        def recur(variance: Any, square: Any) -> tuple[Any, Any]:
            return alpha0 + alpha1 * square + beta1 * variance, variance

        variances = jax.lax.scan(recur, jnp.float32(0.25), squares)[1]
        log_jacobian = u[1] + log_sigmoid_slope(u[2:]) + jax.nn.log_sigmoid(-u[2])
        return jnp.stack([mu, alpha0, alpha1, beta1]), log_jacobian - (
            squares / variances + jnp.log(variances)
        ).sum() / 2

    return transformed


def box(u: Any) -> tuple[Any, Any]:
    x = 2 * jax.nn.sigmoid(u)
    return x, log_sigmoid_slope(u) - x @ x / 2


def log_sigmoid_slope(u: Any) -> Any:
    return (jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)).sum()


def nuts(transformed: Transformed, d: int, chains: int, dense: bool, seed: int) -> Run:
    def log_density(u: Any) -> Any:
        return transformed(u)[1]

    def chain(key: Any) -> tuple[Any, Any]:
        warmup_key, draw_key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=not dense)
        (state, settings), _ = adaptation.run(warmup_key, jnp.zeros(d), num_steps=NUTS_WARMUP)
        kernel = blackjax.nuts(log_density, **settings)

        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, info = kernel.step(key, state)
            return state, (transformed(state.position)[0], info.num_integration_steps)

        return jax.lax.scan(step, state, jax.random.split(draw_key, NUTS_DRAWS))[1]

    jax.clear_caches()
    start = time.process_time()
    draws, gradients = map(np.array, jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(seed), chains)))
    return Run(torch.from_numpy(draws), int(gradients.sum()), time.process_time() - start)


def pyro_nuts(posterior: Posterior, seed: int) -> Run:
    """One chain on GARCH, as Pyro batches none, with a dense metric and the potential of `sample`."""
    import pyro

    calls = [0]

    def constrained(u: Tensor) -> Tensor:
        alpha1 = u[..., 2].sigmoid()
        return torch.stack([u[..., 0], u[..., 1].exp(), alpha1, (1 - alpha1) * u[..., 3].sigmoid()], -1)

    def potential(position: dict[str, Tensor]) -> Tensor:
        u = position["u"]
        calls[-1] = calls[-1] + 1
        log_jacobian = u[1] + (logsigmoid(u[2:]) + logsigmoid(-u[2:])).sum() + logsigmoid(-u[2])
        return posterior.potential(constrained(u)) - log_jacobian

    pyro.set_rng_seed(seed)
    start = time.process_time()
    mcmc = pyro.infer.MCMC(
        pyro.infer.NUTS(potential_fn=potential, full_mass=True),
        NUTS_DRAWS,
        NUTS_WARMUP,
        {"u": torch.zeros(4)},
        hook_fn=lambda *_: calls.append(0),
        disable_progbar=True,
    )
    mcmc.run()
    draws = constrained(mcmc.get_samples()["u"]).unsqueeze(0)
    return Run(draws, sum(calls[NUTS_WARMUP:]), time.process_time() - start)


def hit_and_run(
    matrix: Any,
    lower: Any,
    upper: Any,
    chains: int,
    seed: int,
    count: int = HOPSY_DRAWS,
    thin: int = HOPSY_THIN,
) -> Run:
    """hopsy's coordinate hit-and-run, after PolyRound's rounding."""
    import hopsy

    start = time.process_time()
    axes = np.eye(len(lower))
    problem = hopsy.Problem(np.vstack([axes, -axes]), np.concatenate([upper, -lower]))
    problem = hopsy.round(hopsy.add_equality_constraints(problem, matrix, np.zeros(len(matrix))))
    center = hopsy.compute_chebyshev_center(problem)
    set_up = time.process_time() - start
    proposal = hopsy.UniformCoordinateHitAndRunProposal
    walkers = [hopsy.MarkovChain(problem, proposal, starting_point=center) for _ in range(chains)]
    streams = [hopsy.RandomNumberGenerator(seed, chain) for chain in range(chains)]
    draws = hopsy.sample(walkers, streams, HOPSY_WARMUP + count, thinning=thin)[1]
    return Run(torch.from_numpy(draws[:, HOPSY_WARMUP:]), np.nan, time.process_time() - start, set_up)


def compare(name: str, methods: dict[str, Callable[[int], Run]], seeds: int) -> list[Tensor]:
    """Print a row for each method, and return the draws of each."""
    rounds = [[method(seed) for method in methods.values()] for seed in range(seeds)]
    pooled = []
    for label, runs in zip(methods, zip(*rounds, strict=True), strict=True):
        pooled.append(draws := torch.cat([one.draws for one in runs]))
        if len(runs[0].draws) > 1:
            ess = efficiency(draws) * draws[..., 0].numel()
        else:  # too few chains for their spread, so use ArviZ's autocorrelations
            ess = float(
                diagnostics.ess(torch.cat([draws, (draws - draws.mean((0, 1))) ** 2], -1), "mean").min()
            )
        gradients, seconds, set_up = np.sum([one[1:] for one in runs], 0)
        alone = f" ({ess / (seconds - set_up):,.0f} without set-up)" if set_up else ""
        each = f"{1000 * ess / gradients:.0f}" if gradients > 0 else ""
        print(
            f"| {name} | {label} | {each} | {ess / seconds:,.0f}{alone} | {seconds / seeds:.1f} |", flush=True
        )
    return pooled


def on_garch(args: argparse.Namespace) -> None:
    posterior = _posteriors.garch(args.posteriordb)
    density = garch(args.posteriordb)
    methods = {
        "sample": partial(ours, posterior, args.chains),
        "BlackJAX NUTS, diagonal": partial(nuts, density, 4, args.chains, False),
        "BlackJAX NUTS, dense": partial(nuts, density, 4, args.chains, True),
        "Pyro NUTS, dense, one chain": partial(pyro_nuts, posterior),
    }
    compare("GARCH", methods, args.seeds)


def on_ecoli(args: argparse.Namespace) -> None:
    """The uniform law on the steady fluxes of the E. coli core model, which cobra ships."""
    import cobra

    model = cobra.io.read_sbml_model(str(Path(cobra.__file__).parent / "data" / "textbook.xml.gz"))
    matrix = cobra.util.create_stoichiometric_matrix(model)
    lower, upper = np.array([reaction.bounds for reaction in model.reactions], dtype=float).T

    def from_scratch(seed: int) -> Run:
        start = time.process_time()
        zeros = torch.zeros(len(lower), dtype=torch.float64)
        fluxes = constraints.Intersection(constraints.Affine(matrix, 0.0), constraints.Box(lower, upper))
        result = ours(Posterior(lambda x: 0 * x.sum(), fluxes, zeros, zeros, zeros), args.chains, seed)
        return result._replace(seconds=time.process_time() - start)

    methods = {"sample": from_scratch, "hopsy": partial(hit_and_run, matrix, lower, upper, args.chains)}
    first, second = compare("E. coli core", methods, args.seeds)
    sd = first.std((0, 1))
    gaps = (first.mean((0, 1)) - second.mean((0, 1))) / sd
    print(f"The means differ by {gaps[sd > 1e-9].abs().max():.3f} sd at most.")


def growth(args: argparse.Namespace) -> None:
    for d in (10, 50, 200):
        cube = _posteriors.box(d)
        methods = {
            "sample": partial(ours, cube, args.chains),
            "BlackJAX NUTS": partial(nuts, box, d, args.chains, False),
        }
        compare(f"box, {d}", methods, args.seeds)
        faces = cube._replace(constraint=_posteriors.random_faces(d), start=torch.zeros(d))
        for name, posterior in (("polytope", faces), ("simplex", _posteriors.simplex(d))):
            compare(f"{name}, {d}", {"sample": partial(ours, posterior, args.chains)}, args.seeds)


def main() -> None:
    parts = {"garch": on_garch, "ecoli": on_ecoli, "growth": growth}
    parser = make_parser(__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    args = parser.parse_args()
    print("| posterior | method | ESS per 1,000 gradients | ESS per second | seconds |")
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
