"""A Bayesian MLP in a ball, on the UCI handwritten digits that scikit-learn ships, beside plain SGD."""

import argparse

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import trange

from torch_pnsgld import PNSGLD, Trace, constraints, skews

EPOCHS, LR, MOMENTUM, RADIUS = 200, 0.1, 0.9, 80.0


def load(seed: int) -> tuple[TensorDataset, TensorDataset]:
    pixels, labels = load_digits(return_X_y=True)
    parts = train_test_split(pixels.astype("float32") / 16, labels, stratify=labels, random_state=seed)
    x_train, x_test, y_train, y_test = map(torch.from_numpy, parts)
    return TensorDataset(x_train, y_train), TensorDataset(x_test, y_test)


def make_model(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))


def train(model: nn.Module, optimizer: torch.optim.Optimizer, loader: DataLoader) -> None:
    """The same loop serves both."""
    for _ in trange(EPOCHS, desc=f"{type(optimizer).__name__:>6}", unit="epoch"):
        for x, y in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()


def scores(probabilities: Tensor, labels: Tensor) -> str:
    accuracy = (probabilities.argmax(-1) == labels).float().mean()
    return f"{accuracy:13.2%} {F.nll_loss(probabilities.log(), labels):9.3f}"


def main(seed: int) -> None:
    train_set, test_set = load(seed)
    loader = DataLoader(train_set, batch_size=64, shuffle=True)
    x_test, y_test = test_set.tensors

    point = make_model(seed)
    train(point, torch.optim.SGD(point.parameters(), lr=LR, momentum=MOMENTUM), loader)

    model = make_model(seed)
    sampler = PNSGLD(
        model.parameters(),
        lr=LR,
        momentum=MOMENTUM,
        num_data=len(train_set),
        constraint=constraints.L2Ball(RADIUS),
        skew=skews.Circulant(0.3),
    )
    trace = Trace(sampler, model, burn_in=EPOCHS // 4 * len(loader), thin=len(loader))
    train(model, sampler, loader)
    # In thousands of dimensions nearly every draw lies just outside the ball, so project them.
    mean, _ = trace.predict(x_test, transform=lambda logits: logits.softmax(-1), feasible="project")

    print(f"\n{'':30} test accuracy  test NLL")
    print(f"{'SGD':30} {scores(point(x_test).softmax(-1), y_test)}")
    print(f"{f'PNSGLD, average of {len(trace)} draws':30} {scores(mean, y_test)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the split, the weights and the noise")
    main(parser.parse_args().seed)
