"""ArviZ's effective sample size against the spread of many chains' means, on Gaussians."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_pnsgld import PNSGLD, Trace, diagnostics, skews

from ..harness import Row, Run, table

GROUP = 4  # the chains of one run
RUNS = 50
THIN = 4
ETA = 0.02


def first_entry(precision: Tensor, chains: int, steps: int, **options: object) -> Tensor:
    """Return the first entry's draws, `[chain, draw]`."""
    x = (torch.randn(chains, len(precision)) @ torch.linalg.cholesky(precision.inverse()).T).requires_grad_()
    sampler = PNSGLD([("x", x)], ETA, num_data=1, chains=chains, **options)
    trace = Trace(sampler, burn_in=steps // 8, thin=THIN)
    for _ in range(steps + steps // 8):
        x.grad = x.detach() @ precision
        sampler.step()
    return trace.draws()["x"][..., 0]


def rotation(gamma: float) -> skews.Skew:
    return skews.Dense([[0, gamma], [-gamma, 0]])


def hidden_drift() -> tuple[Tensor, dict[str, object]]:
    """The first entry is mostly a fast rotation, with a tenth of its variance from a slow direction."""
    share = 0.1
    cos = (1 - share**2) ** 0.5
    sin = share
    turn = torch.tensor([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
    skew = turn @ torch.tensor([[0, 5.0, 0], [-5.0, 0, 0], [0, 0, 0]]) @ turn.T
    return turn @ torch.diag(torch.tensor([1, 1, 0.1])) @ turn.T, {"skew": skews.Dense((skew - skew.T) / 2)}


@table
def ess(run: Run) -> Iterator[Row]:
    """ArviZ's effective sample size over the true one, with skews and momentum."""
    chains = run.setting("chains", 1000, smoke=8)
    steps = run.setting("steps", 8000, smoke=200)
    isotropic = torch.eye(2)
    elongated = torch.diag(torch.tensor([0.2, 5.0]))
    cases = {
        "no skew": (isotropic, {}),
        "a skew of norm 1": (isotropic, {"skew": rotation(1)}),
        "a skew of norm 3": (isotropic, {"skew": rotation(3)}),
        "condition number 25, norm 2.4": (elongated, {"skew": rotation(2.4)}),
        "momentum 0.9": (isotropic, {"momentum": 0.9}),
        "a fast rotation over a slow drift": hidden_drift(),
    }
    for title, (precision, options) in cases.items():
        draws = first_entry(precision, chains, steps, **options)
        true = float(diagnostics.ess_between_chains(draws)) * GROUP / chains
        runs = draws[: RUNS * GROUP].unflatten(0, (GROUP, -1)).movedim(1, -1)  # `[chain, draw, run]`
        estimate = float(diagnostics.ess(runs, "mean").median())
        summaries = [
            Trace._from_flat(each[..., None], {"x": ()}).summary(show=False) for each in runs.unbind(-1)
        ]
        warned = sum(any("ESS is too high" in text for text in summary.warnings) for summary in summaries)
        yield {
            "chain": title,
            "true ESS": f"{true:.0f}",
            "ArviZ's over that": f"{estimate / true:.2f}",
            "runs with the warning": f"{warned / len(summaries):.0%}",
        }
