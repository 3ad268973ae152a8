"""`sample_around` on logistic regressions, beside their exact posteriors."""

from collections.abc import Iterator

import torch
from torch import nn
from torch.distributions import Bernoulli
from torch.utils.data import DataLoader, TensorDataset

from torch_pnsgld import sample_around

from ..harness import Row, Run, by_column, table


def over_exact(rows: int, steps: int, seed: int, features: int = 20) -> dict[str, float]:
    """Return the mean ratio to the exact sds, of the predictions and of the weights.

    The features are correlated and not centred. Importance sampling from the Laplace approximation is exact.
    """
    torch.manual_seed(seed)
    mixing = torch.linalg.qr(torch.randn(features, features))[0] * torch.logspace(-0.7, 0.3, features)
    x = torch.cat([torch.randn(rows + 500, features) @ mixing.T + 0.5, torch.ones(rows + 500, 1)], 1).double()
    x, new = x.split([rows, 500])
    y = (x @ torch.randn(features + 1).double() / 3).sigmoid().bernoulli()
    mode = torch.zeros(features + 1, dtype=torch.float64)
    for _ in range(10):
        p = (x @ mode).sigmoid()
        hessian = x.T @ (x * (p * (1 - p))[:, None])
        mode += torch.linalg.solve(hessian, x.T @ (y - p))
    proposal = torch.distributions.MultivariateNormal(
        mode, precision_matrix=hessian + torch.eye(features + 1)
    )
    points = proposal.sample([2000])
    fits = torch.cat([Bernoulli(logits=some @ x.T).log_prob(y).sum(1) for some in points.split(100)])
    weights = (fits - (points - mode).square().sum(1) / 2 - proposal.log_prob(points)).softmax(0)
    exact = points.T.cov(aweights=weights)

    model = nn.Linear(features, 1)
    model.load_state_dict({"weight": mode[None, :-1], "bias": mode[-1:]})
    train = DataLoader(TensorDataset(x[:, :-1].float(), y[:, None].float()), 64)
    trace = sample_around(
        model,
        train,
        lambda output: Bernoulli(logits=output),
        prior_sd=1.0,
        steps=steps,
        seed=seed,
        progress=False,
    )
    draws = torch.cat([trace.draws()["weight"][0, :, 0], trace.draws()["bias"][0]], 1).double()
    predictions = (draws @ new.T).std(0) / (new @ exact * new).sum(1).sqrt()
    return {
        "of the predictions": predictions.mean().item(),
        "of the weights": (draws.std(0) / exact.diag().sqrt()).mean().item(),
    }


@table
def error_bars(run: Run) -> Iterator[Row]:
    """Its standard deviations on logistic regressions, over the exact ones."""
    steps = run.setting("steps", 600, smoke=40)
    for rows in run.size((1000, 50_000), [200]):
        runs = [over_exact(rows, steps, seed) for seed in run.seeds()]
        yield {"rows": f"{rows:,}", **by_column(runs, digits=2)}
