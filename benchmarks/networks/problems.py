"""The problems: a network, its data, its budget, and where each baseline's search begins."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..harness import Run
from . import data, models


class Problem(NamedTuple):
    title: str
    load: Callable[[Run], data.Data]
    make_model: Callable[[], nn.Module]
    steps: int
    batch: int
    adamw_lr: float  # the middle one of the three that are tried
    ivon: dict[str, float] | None = None  # with the middle lr
    augment: Callable[[Tensor, torch.Generator], Tensor] | None = None

    def prepare(self, run: Run) -> tuple["Problem", data.Data]:
        """Return the problem and its data, both cut short in a smoke run."""
        whole = self.load(run)
        if run.is_smoke:
            return self._replace(steps=10, batch=2), data.first_rows(whole, (1000, 4, 4))
        return self, whole


def flip_and_shift(images: Tensor, generator: torch.Generator, reach: int = 2) -> Tensor:
    """Mirror about half of `[batch, 1, side, side]` images, and move each by up to `reach` pixels."""
    count, _, side, _ = images.shape
    is_flipped = torch.rand(count, 1, 1, 1, generator=generator) < 0.5
    padded = nn.functional.pad(images.flip(-1).where(is_flipped, images), [reach] * 4)
    windows = padded.unfold(2, side, 1).unfold(3, side, 1)
    top, left = torch.randint(2 * reach + 1, (2, count), generator=generator)
    return windows[torch.arange(count), :, top, left]


# IVON keeps its default hess_init and weight decay, and `ess` is the size of the training set, or ten times
# that where the set is small. The two transformers get a larger `ess`, a small hess_init and clipping.
# Their settings, and those for the digits, were each the best of three or four pilot runs.
CLIPPED = {"rescale_lr": False, "weight_decay": 1e-6}

PROBLEMS = {
    "transformer": Problem(
        "character transformer",
        data.characters,
        models.Transformer,
        steps=3000,
        batch=16,
        adamw_lr=1e-2,
        ivon={"lr": 3.0, "ess": 1e7, "hess_init": 1e-2, "clip_radius": 1e-2, "beta2": 0.9995, **CLIPPED},
    ),
    "cnn": Problem(
        "Fashion-MNIST CNN",
        data.fashion,
        models.cnn,
        steps=2000,
        batch=128,
        adamw_lr=3e-3,
        ivon={"lr": 0.3, "ess": 58_000},
    ),
    "digits": Problem(
        "MLP on 500 digits",
        data.digits,
        models.mlp,
        steps=2000,
        batch=64,
        adamw_lr=1e-3,
        ivon={"lr": 0.1, "ess": 5000},
    ),
    "lora": Problem(
        "MiniLM with LoRA",
        data.definitions,
        models.LoRA,
        steps=300,
        batch=16,
        adamw_lr=3e-3,
        ivon={"lr": 0.1, "ess": 1e7, "hess_init": 3e-4, "clip_radius": 3e-2, **CLIPPED},
    ),
    "resnet": Problem(
        "ResNet-18's last block",
        data.fashion_features,
        models.LastBlock,
        steps=500,
        batch=32,
        adamw_lr=1e-3,
        ivon={"lr": 0.1, "ess": 20_000},
    ),
    "gru": Problem(
        "GRU on rows of Fashion-MNIST",
        data.fashion_rows,
        models.Recurrent,
        steps=1500,
        batch=32,
        adamw_lr=1e-2,
        ivon={"lr": 0.3, "ess": 10_000},
    ),
    "embedding": Problem(
        "bag of word embeddings",
        data.words,
        models.bag_of_words,
        steps=1500,
        batch=64,
        adamw_lr=1e-2,
        ivon={"lr": 3.0, "ess": 20_000},
    ),
    "wide-transformer": Problem(
        "character transformer of width 288",
        data.characters,
        functools.partial(models.Transformer, 288, heads=4),
        steps=500,
        batch=32,
        adamw_lr=3e-3,
    ),
    "wide-cnn": Problem(
        "CNN with sides up to 1,024",
        data.fashion,
        models.wide_cnn,
        steps=800,
        batch=64,
        adamw_lr=3e-3,
    ),
    "wide-lstm": Problem(
        "character LSTM of width 288",
        data.characters,
        models.CharacterLSTM,
        steps=700,
        batch=16,
        adamw_lr=1e-2,
    ),
    "minilm": Problem(
        "all of MiniLM, on 900 texts",
        data.definitions,
        models.MiniLM,
        steps=160,
        batch=16,
        adamw_lr=1e-4,
    ),
    "overfitting-mlp": Problem(
        "MLP of 784-256-256-10",
        data.small_fashion,
        models.fashion_mlp,
        steps=2000,
        batch=128,
        adamw_lr=3e-3,
    ),
    "augmented-cnn": Problem(
        "CNN with BatchNorm, flips and shifts",
        data.small_fashion,
        models.cnn,
        steps=1500,
        batch=64,
        adamw_lr=1e-2,
        augment=flip_and_shift,
    ),
}
