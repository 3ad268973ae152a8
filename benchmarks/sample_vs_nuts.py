"""`sample` beside BlackJAX's NUTS, per gradient and per second, and beside a hand-tuned sampler with no skew.

    taskset -c 0 python -m benchmarks.sample_vs_nuts --data-dir FOLDER

NUTS runs on unconstrained variables, jitted and vmapped over the chains, after Stan's window adaptation. Both
sides use float32. Effective samples are the worst coordinate's, from the spread of the chains' means.
Gradients are those after the warm-up; seconds are the whole call's processor time, compilation included.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from torch_pnsgld import PNSGLD, DivergenceError, Trace

from ._posteriors import POSTERIORS, Posterior, effective_samples, garch_data
from .sample_accuracy import MODES, make_parser, run

NUTS_WARMUP, NUTS_DRAWS = 500, 1000
Transformed = Callable[[Any], tuple[Any, Any]]  # u -> x, and the log density of u


def garch(folder: Path) -> Transformed:
    y = jnp.asarray(garch_data(folder)[0].float().numpy())

    def transformed(u: Any) -> tuple[Any, Any]:
        mu, alpha0, alpha1 = u[0], jnp.exp(u[1]), jax.nn.sigmoid(u[2])
        beta1, squares = (1 - alpha1) * jax.nn.sigmoid(u[3]), (y - mu) ** 2

        def recur(variance: Any, square: Any) -> tuple[Any, Any]:
            return alpha0 + alpha1 * square + beta1 * variance, variance

        variances = jax.lax.scan(recur, jnp.float32(0.25), squares)[1]
        log_jacobian = u[1] + log_sigmoid_slope(u[2:]) + jax.nn.log_sigmoid(-u[2])
        return jnp.stack([mu, alpha0, alpha1, beta1]), log_jacobian - (
            squares / variances + jnp.log(variances)
        ).sum() / 2

    return transformed


def box(_: Path) -> Transformed:
    def transformed(u: Any) -> tuple[Any, Any]:
        x = 2 * jax.nn.sigmoid(u)
        return x, log_sigmoid_slope(u) - x @ x / 2

    return transformed


def log_sigmoid_slope(u: Any) -> Any:
    return (jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)).sum()


def nuts(transformed: Transformed, d: int, chains: int, dense: bool) -> tuple[Tensor, int, float]:
    """Return the draws, the gradients after the warm-up, and the seconds."""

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

    start = time.process_time()
    draws, gradients = map(np.array, jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))
    return torch.from_numpy(draws), int(gradients.sum()), time.process_time() - start


def by_hand(posterior: Posterior, start: Tensor, lr: float, steps: int) -> tuple[Tensor, Tensor, float]:
    """Return the draws of a plain sampler with no skew, which of them are inside, and the seconds."""
    x, began = start.clone().requires_grad_(), time.process_time()
    options: dict[str, Any] = {"chains": len(x), "noise": "averaged", "keep_feasible": True, "seed": 0}
    sampler = PNSGLD([("x", x)], lr, num_data=1, constraint=posterior.constraint, **options)
    trace, potential = Trace(sampler, thin=4), torch.vmap(posterior.potential)
    for _ in range(steps):
        sampler.zero_grad()
        potential(x).sum().backward()
        sampler.step()
    return trace.draws()["x"], trace.inside(), time.process_time() - began


def main() -> None:
    problems = {"garch": garch, "box-3": box, "box-100": box}
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=problems, default=list(problems))
    parser.add_argument("--by-hand", nargs="*", type=float, default=[], help="step sizes to try with no skew")
    args = parser.parse_args()

    def row(method: str, errors: tuple[float, float], ess: float, gradients: int, seconds: float) -> None:
        speed = f"{1000 * ess / gradients:.3g} | {ess / seconds:,.0f} | {seconds:.0f}"
        print(f"| {name} | {method} | {errors[0]:.3f} | {errors[1]:.1%} | {speed} |", flush=True)

    print("| posterior | method | mean error, sd | sd error | ESS per 1,000 gradients | ESS/s | seconds |")
    for name in args.only:
        posterior, gradients = POSTERIORS[name](args.data_dir), args.chains * args.steps
        for mode in ("auto", "whiten") if name == "garch" else ("auto",):
            trace, errors, ess, seconds = run(posterior, args, **MODES[mode])
            row(f"sample, {mode}", errors, ess, gradients, seconds)
        for lr in args.by_hand:
            try:
                draws, inside, seconds = by_hand(posterior, trace.draws()["x"][:, -1], lr, args.steps)
            except DivergenceError:
                print(f"| {name} | no skew, lr={lr:g} | diverged |")
                continue
            row(
                f"no skew, lr={lr:g}",
                posterior.errors(draws[inside]),
                effective_samples(draws, inside),
                gradients,
                seconds,
            )
        for dense in (False, True) if name == "garch" else (False,):
            draws, spent, seconds = nuts(
                problems[name](args.data_dir), len(posterior.start), args.chains, dense
            )
            ess = effective_samples(draws, torch.ones(draws.shape[:2], dtype=torch.bool))
            row(
                f"NUTS, {'dense' if dense else 'diagonal'}",
                posterior.errors(draws.flatten(0, 1)),
                ess,
                spent,
                seconds,
            )


if __name__ == "__main__":
    main()
