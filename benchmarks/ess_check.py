"""ArviZ's effective sample size against the spread of many chains' means, on Gaussians.

python -m benchmarks.ess_check
"""

import torch
from torch import Tensor

from torch_pnsgld import PNSGLD, Trace, diagnostics, skews

CHAINS = 1000
GROUP = 4
STEPS = 8000
THIN = 4
ETA = 0.02


def run(precision: Tensor, **options: object) -> Tensor:
    """Return the first entry's draws, `[chain, draw]`."""
    x = (torch.randn(CHAINS, len(precision)) @ torch.linalg.cholesky(precision.inverse()).T).requires_grad_()
    sampler = PNSGLD([("x", x)], ETA, num_data=1, chains=CHAINS, **options)
    trace = Trace(sampler, burn_in=STEPS // 8, thin=THIN)
    for _ in range(STEPS + STEPS // 8):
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


def main() -> None:
    torch.manual_seed(0)
    round_ = torch.eye(2)
    long = torch.diag(torch.tensor([0.2, 5.0]))
    print(
        f"ESS of {GROUP} chains x {STEPS // THIN} draws; 'true' is from {CHAINS} chains, +- "
        f"{(2 / CHAINS) ** 0.5:.0%}"
    )
    print(f"{'':36}{'true':>8}{'ArviZ':>8}{'ratio':>8}{'warned':>8}")
    for title, precision, options in (
        ("no skew", round_, {}),
        ("gamma = 1", round_, {"skew": rotation(1)}),
        ("gamma = 3", round_, {"skew": rotation(3)}),
        ("condition 25, no skew", long, {}),
        ("condition 25, gamma = 2.4", long, {"skew": rotation(2.4)}),
        ("momentum 0.9", round_, {"momentum": 0.9}),
        ("fast rotation over a slow drift", *hidden_drift()),
    ):
        draws = run(precision, **options)
        true = float(diagnostics.ess_between_chains(draws)) * GROUP / CHAINS
        groups = (
            draws[: 50 * GROUP].unflatten(0, (GROUP, -1)).movedim(1, -1)
        )  # each "entry" is a run of its own
        estimate = float(diagnostics.ess(groups, "mean").median())
        runs = (
            Trace._from_flat(group[..., None], {"x": ()}).summary(show=False) for group in groups.unbind(-1)
        )
        warned = sum(any("ESS is too high" in text for text in summary.warnings) for summary in runs)
        print(
            f"{title:36}{true:8.0f}{estimate:8.0f}{estimate / true:8.2f}{warned / groups.shape[-1]:8.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
