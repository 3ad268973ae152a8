"""A network that knows what it has not seen: trained on the digits 0 to 6, and then shown 7, 8 and 9 too.

One chain of FisherPNSGLD meets the best of four runs of AdamW, each with the same number of gradients.
The data are the UCI handwritten digits that scikit-learn ships.
"""

import argparse
import itertools
from pathlib import Path

import torch
from matplotlib import pyplot as plt
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from tqdm import tqdm

from torch_pnsgld import FisherPNSGLD, Trace, diagnostics, plots

KNOWN = 7
TRAINING_IMAGES = 350
STEPS = 2000
BATCH = 64
ADAMW_SETTINGS = list(itertools.product((1e-3, 1e-2), (0.1, 1.0)))  # lr and weight_decay
SURE = 0.9

Split = tuple[Tensor, Tensor]


def load(seed: int) -> tuple[Split, Split]:
    """Return a training set of known digits, and every other image as the test set."""
    pixels, labels = load_digits(return_X_y=True)
    x = torch.from_numpy(pixels).float() / 16
    y = torch.from_numpy(labels)
    known = labels < KNOWN
    rows, _ = train_test_split(
        known.nonzero()[0], train_size=TRAINING_IMAGES, stratify=labels[known], random_state=seed
    )
    is_test = ~torch.isin(torch.arange(len(y)), torch.from_numpy(rows))
    return (x[rows], y[rows]), (x[is_test], y[is_test])


def make_model(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, KNOWN))


def train(model: nn.Module, optimizer: torch.optim.Optimizer, data: Split) -> None:
    """The same loop serves both."""
    x, y = data
    for rows in tqdm(torch.randint(len(y), (STEPS, BATCH)), type(optimizer).__name__, leave=False):
        optimizer.zero_grad()
        cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()


def with_sampler(data: Split, images: Tensor, seed: int) -> Tensor:
    """Return the class probabilities, averaged over the posterior."""
    model = make_model(seed)
    sampler = FisherPNSGLD(model.parameters(), num_data=len(data[1]), total_steps=STEPS)
    trace = Trace(sampler, model)
    train(model, sampler, data)
    mean, _ = trace.predict(images, transform=lambda logits: logits.double().softmax(-1))
    return mean


def with_adamw(data: Split, images: Tensor, seed: int, lr: float, weight_decay: float) -> Tensor:
    model = make_model(seed)
    optimizer = torch.optim.AdamW(model.parameters(), lr, weight_decay=weight_decay, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    optimizer.register_step_post_hook(lambda *_: schedule.step())
    train(model, optimizer, data)
    return model(images).detach().double().softmax(-1)


def scores(probabilities: Tensor, labels: Tensor) -> dict[str, float]:
    known = labels < KNOWN
    confidence, answers = probabilities.max(-1)
    return {
        "sure but wrong": float((answers != labels)[confidence > SURE].double().mean()),
        "ECE": diagnostics.calibration_error(probabilities, labels),
        "AUROC": diagnostics.auroc(torch.special.entr(probabilities).sum(-1), ~known),
        "NLL": diagnostics.nll(probabilities[known], labels[known]),
        "accuracy": diagnostics.accuracy(probabilities[known], labels[known]),
    }


def print_table(results: dict[str, Tensor], labels: Tensor) -> None:
    print(f"{'':15}{'all ten digits':^32}{'0 to 6':^18}")
    print(f"{'':15}{'sure but wrong':>16}{'ECE':>8}{'AUROC':>8}{'NLL':>8}{'accuracy':>10}")
    for name, probabilities in results.items():
        row = scores(probabilities, labels).values()
        print("{:15}{:16.1%}{:8.3f}{:8.3f}{:8.3f}{:10.1%}".format(name, *row))
    print(
        f"\nsure but wrong: the share of mistakes among the answers given with over {SURE:.0%} confidence."
        "\nECE: the calibration error. AUROC: how well the entropy tells the unseen digits from the others."
    )


def draw(results: dict[str, Tensor], labels: Tensor, output: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for name, probabilities in results.items():
        left.hist(probabilities[labels >= KNOWN].amax(-1), 20, range=(0, 1), alpha=0.6, label=name)
    left.set(title="The unseen digits 7, 8 and 9", xlabel="confidence in a wrong answer", ylabel="images")
    plots.calibration(results, labels, bins=10, ax=right)
    right.set_title("All ten digits")
    right.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    print(f"Wrote {output}")


def main(seed: int, output: Path = Path("results/digits.png")) -> dict[str, dict[str, float]]:
    data, (images, labels) = load(seed)
    sampled = with_sampler(data, images, seed)
    runs = {settings: with_adamw(data, images, seed, *settings) for settings in ADAMW_SETTINGS}
    known = labels < KNOWN
    best = min(runs, key=lambda settings: diagnostics.nll(runs[settings][known], labels[known]))
    print("AdamW's best NLL on the test set is at lr={}, weight_decay={}.\n".format(*best))
    results = {"FisherPNSGLD": pad(sampled, (0, 10 - KNOWN)), "AdamW": pad(runs[best], (0, 10 - KNOWN))}
    print_table(results, labels)
    draw(results, labels, output)
    return {name: scores(probabilities, labels) for name, probabilities in results.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the split, the weights and the noise")
    parser.add_argument("--output", type=Path, default=Path("results/digits.png"))
    arguments = parser.parse_args()
    main(arguments.seed, arguments.output)
