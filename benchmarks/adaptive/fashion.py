"""The CNN of examples/fashion_mnist.py: one chain beside one run of AdamW, at equal gradients."""

import argparse
import itertools

import torch
from torch.nn.functional import cross_entropy

from examples.fashion_mnist import Split, batches, load_data, make_model, probabilities, scores
from torch_pnsgld import AdaptivePNSGLD, Trace

from ._tables import heading, over_seeds, row

BATCH, THIN = 128, 200
ADAMW_RATES = (1e-3, 3e-3, 1e-2)
TEMPERATURES = (1.0, 0.1, 0.0)
SCORES = ("accuracy", "NLL", "ECE")


def run(
    train: Split, test: Split, steps: int, seed: int, *, lr: float = 0.0, temperature: float = 1.0
) -> list[float]:
    """Train with AdamW if `lr` is given, and else sample under the prior N(0, 1)."""
    torch.manual_seed(seed)
    model, size = make_model().to(memory_format=torch.channels_last), len(train.labels)
    if lr:
        optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
        schedule, predictor = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), model
    else:
        optimizer = AdaptivePNSGLD(
            model.parameters(), num_data=size, weight_decay=1 / size, temperature=temperature
        )
        schedule, predictor = None, Trace(optimizer, model, thin=THIN)
    for x, y in itertools.islice(batches(train, BATCH, steps // (size // BATCH) + 1, 1, "training"), steps):
        optimizer.zero_grad()
        cross_entropy(model(x[0]), y[0]).backward()
        optimizer.step()
        if schedule:
            schedule.step()
    model.eval()
    figures = scores(probabilities(predictor, test.images), test.labels)
    return [figures[name] for name in SCORES]


def beside_adamw(args: argparse.Namespace) -> None:
    data, (first, *others) = (*load_data(args.fashion_data), args.fashion_steps), args.seeds
    heading(f"Fashion-MNIST's test set after {args.fashion_steps} steps", "optimizer", *SCORES)
    for temperature in TEMPERATURES:
        seeds = args.seeds if temperature == 1 else [first]
        runs = (run(*data, seed, temperature=temperature) for seed in seeds)
        row(f"AdaptivePNSGLD, temperature={temperature:g}", *over_seeds(runs, 4))
    trials = {lr: run(*data, first, lr=lr) for lr in ADAMW_RATES}
    best = max(trials, key=lambda lr: trials[lr][0])  # by the test set, which favours AdamW
    runs = (trials[best], *(run(*data, seed, lr=best) for seed in others))
    row(f"AdamW, lr={best}, cosine decay", *over_seeds(runs, 4))
    print("\nAdamW's scores by lr:", {lr: [round(v, 4) for v in figures] for lr, figures in trials.items()})
