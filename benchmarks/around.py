"""`sample_around` beside the checkpoint itself, and beside laplace-torch's default last-layer approximation.

python -m benchmarks.around --fashion-data DIR --wordnet-data DIR

Each checkpoint is trained by AdamW on some of the classes. The test set has the others too. The problem
`exact` compares the error bars of logistic regressions with those of the exact posterior.
"""

import argparse
import copy
import statistics
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical
from torch.utils.data import DataLoader, TensorDataset

from torch_pnsgld import Trace, sample_around

from .networks import data, models
from .networks.data import Data, Split
from .networks.markdown import heading, row, spread
from .networks.methods import backward, batches, logits, score, trained


def known(split: Split, classes: int, count: int) -> Split:
    rows = (split.labels < classes).nonzero()[:count, 0]
    return Split(split.inputs[rows], split.labels[rows])


def with_classes(model: nn.Module, classes: int) -> nn.Module:
    """Give the model a new last layer, with fewer outputs."""
    name, last = [pair for pair in model.named_modules() if isinstance(pair[1], nn.Linear)][-1]
    model.set_submodule(name, nn.Linear(last.in_features, classes))
    return model


def loader(split: Split, batch: int, shuffle: bool = False) -> DataLoader:
    return DataLoader(TensorDataset(*split), batch, shuffle=shuffle)


def timed_around(*arguments: Any, **options: Any) -> tuple[Trace, float]:
    began = time.process_time()
    trace = sample_around(*arguments, progress=False, **options)
    return trace, time.process_time() - began


def around(model: nn.Module, sets: Data, batch: int, steps: int, seed: int) -> tuple[Tensor, float, Any]:
    arguments = (model, loader(sets.train, batch, shuffle=True), lambda output: Categorical(logits=output))
    trace, seconds = timed_around(*arguments, validation=loader(sets.validation, 125), steps=steps, seed=seed)
    mean, _ = trace.predict(list(sets.test.inputs.split(125)), transform=lambda out: out.double().softmax(-1))
    note = ""
    if seed == 0:
        _, once = timed_around(*arguments, prior_sd=trace.report.prior_sd, steps=steps, seed=seed)
        note = f"{seconds / once:.2f}"
    return mean, seconds, note


def laplace(model: nn.Module, sets: Data, batch: int, *_: int) -> tuple[Tensor, float, str]:
    from laplace import Laplace

    began = time.process_time()
    plain = copy.deepcopy(model).to(memory_format=torch.contiguous_format)  # it takes views of the weights
    approximation = Laplace(plain, "classification")
    approximation.fit(loader(sets.train, batch))
    approximation.optimize_prior_precision(pred_type="glm")
    seconds = time.process_time() - began
    return torch.cat([approximation(x) for x in sets.test.inputs.split(125)]).double(), seconds, ""


def checkpoint(model: nn.Module, sets: Data, *_: int) -> tuple[Tensor, float, str]:
    return logits(model, sets.test).softmax(-1), 0.0, ""


METHODS = {"checkpoint": checkpoint, "around": around, "laplace": laplace}
# The data, the model, the known classes, the batch, AdamW's lr and steps, and a sampler's steps.
PROBLEMS = {
    "mlp": (data.digits, models.mlp, 7, 64, 1e-3, 1000, 600),
    "cnn": (data.fashion, models.cnn, 7, 32, 3e-3, 800, 600),
    "lora": (data.definitions, models.LoRA, 3, 16, 3e-3, 120, 80),
}


def compare(name: str, args: argparse.Namespace) -> None:
    load, make_model, classes, batch, lr, fit_steps, steps = PROBLEMS[name]
    whole = load(data.Folders(Path("results"), args.fashion_data, args.wordnet_data))
    test = Split(*(part[: 400 if name == "lora" else 1500] for part in whole.test))
    validation = known(whole.validation, classes, 100 if name == "lora" else 500)
    sets = whole._replace(train=known(whole.train, classes, 4000), validation=validation, test=test)
    results = {method: [] for method in args.methods}
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        model = with_classes(make_model(), classes).train()
        optimizer = torch.optim.AdamW(trained(model), lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, fit_steps)
        for each in batches(sets.train, batch, fit_steps, seed):
            backward(model, optimizer, each)
            optimizer.step()
            schedule.step()
        for method, runs in results.items():
            probabilities, seconds, note = METHODS[method](model.eval(), sets, batch, steps, seed)
            runs.append({**score(probabilities, test), "seconds": seconds, "note": note})
    for method, runs in results.items():
        cells = (spread([run[key] for run in runs]) for key in ("nll", "accuracy", "sure", "auroc"))
        row(name, method, *cells, f"{statistics.fmean(run['seconds'] for run in runs):.1f}", runs[0]["note"])


def error_bars(rows: int, seed: int, features: int = 20) -> tuple[float, float]:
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
    train = loader(Split(x[:, :-1].float(), y[:, None].float()), 64)
    trace, _ = timed_around(model, train, lambda output: Bernoulli(logits=output), prior_sd=1.0, seed=seed)
    draws = torch.cat([trace.draws()["weight"][0, :, 0], trace.draws()["bias"][0]], 1).double()
    predictions = (draws @ new.T).std(0) / (new @ exact * new).sum(1).sqrt()
    return predictions.mean().item(), (draws.std(0) / exact.diag().sqrt()).mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.around", description=__doc__)
    parser.add_argument("--fashion-data", type=Path)
    parser.add_argument("--wordnet-data", type=Path, default=Path("/usr/share/wordnet"))
    parser.add_argument("--problems", nargs="+", choices=["exact", *PROBLEMS], default=["exact", *PROBLEMS])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    if "exact" in args.problems:
        heading("Error bars over the exact ones", "rows", "predictions", "weights")
        for rows in (1000, 50_000):
            ratios = zip(*(error_bars(rows, seed) for seed in range(args.seeds)), strict=True)
            row(rows, *(spread(each, 2) for each in ratios))
    columns = ("NLL", "accuracy", "sure of unseen", "AUROC", "CPU s", "over a given prior")
    heading("Around a checkpoint", "network", "method", *columns)
    for name in args.problems:
        if name in PROBLEMS:
            compare(name, args)


if __name__ == "__main__":
    main()
