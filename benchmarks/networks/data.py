"""The data sets, each split once into a training, a validation and a test set."""

import collections
import re
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor

from examples import fashion_mnist

from ..harness import Run
from . import models

# WordNet's numbers for the nouns of acts, attributes, cognition and communication, which are easily confused.
NOUN_CLASSES = (4, 7, 9, 10)
FIRST_NOUN_CLASS = 3
MAX_TOKENS = 16
MAX_WORDS = 20


class Split(NamedTuple):
    inputs: Tensor
    labels: Tensor


class Data(NamedTuple):
    train: Split
    validation: Split  # to fit a temperature, or to choose a setting
    test: Split


def first_rows(data: Data, sizes: tuple[int, int, int]) -> Data:
    return Data(
        *(Split(inputs[:size], labels[:size]) for (inputs, labels), size in zip(data, sizes, strict=True))
    )


def known_classes(split: Split, classes: int, count: int) -> Split:
    """Return the first `count` examples whose label is below `classes`."""
    rows = (split.labels < classes).nonzero()[:count, 0]
    return Split(split.inputs[rows], split.labels[rows])


def shuffled(count: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))


def divide(inputs: Tensor, labels: Tensor, sizes: tuple[int, int, int]) -> Data:
    splits = shuffled(len(labels))[: sum(sizes)].split(sizes)
    return Data(*(Split(inputs[rows], labels[rows]) for rows in splits))


def characters(_: Run) -> Data:
    """Python's own reference, which ships with the interpreter. Each training character begins one window."""
    text = " ".join(" ".join(topics.values()).split())
    codes = {symbol: code for code, symbol in enumerate(sorted(set(text)))}
    encoded = torch.tensor([codes[symbol] for symbol in text])

    def windows(symbols: Tensor, spacing: int) -> Split:
        rows = symbols.unfold(0, models.CONTEXT + 1, spacing)
        return Split(rows[:, :-1], rows[:, 1:])

    # Passages recur in this text. Pieces from all over it resemble the test set more than one passage does.
    pieces = encoded[:-20_000].split(200)
    validation = torch.cat(pieces[::50])
    train = torch.cat([piece for index, piece in enumerate(pieces) if index % 50])
    test = encoded[-20_000:]
    return Data(windows(train, 1), windows(validation, models.CONTEXT), windows(test, models.CONTEXT))


def fashion(run: Run) -> Data:
    train, test = fashion_mnist.load_data(run.fashion)
    return Data(
        Split(train.images[:-2000], train.labels[:-2000]),
        Split(train.images[-2000:], train.labels[-2000:]),
        Split(*test),
    )


def small_fashion(run: Run) -> Data:
    return first_rows(fashion(run), (10_000, 2000, 5000))


def fashion_rows(run: Run) -> Data:
    """Each image is a sequence of 28 rows."""
    return Data(*(Split(images[:, 0], labels) for images, labels in small_fashion(run)))


def fashion_features(run: Run) -> Data:
    """What the frozen part of ResNet-18 makes of the images."""
    splits = first_rows(fashion(run), run.size((2000, 500, 2000), (32, 8, 8)))
    return Data(*(Split(models.resnet_trunk(images), labels) for images, labels in splits))


def digits(_: Run) -> Data:
    pixels, labels = load_digits(return_X_y=True)
    return divide(torch.from_numpy(pixels).float() / 16, torch.from_numpy(labels), (500, 200, 1097))


def _noun_definitions(folder: Path) -> list[tuple[str, int]]:
    """Return each noun's definition without its examples, and the number of its lexicographer's file."""
    path = folder / "data.noun"
    if not path.is_file():
        raise SystemExit(f"There is no {path}. Pass --wordnet with WordNet 3.0's dict folder.")
    entries = [line for line in path.read_text(encoding="utf-8").splitlines() if line[:1].isdigit()]
    return [(line.partition("| ")[2].partition('; "')[0].strip(), int(line.split()[1])) for line in entries]


def definitions(run: Run) -> Data:
    """Definitions of four classes of noun, equally many of each, as MiniLM's tokens."""
    import transformers

    nouns = _noun_definitions(run.wordnet)
    sizes = (900, 300, 800)
    texts = []
    labels = []
    for label, number in enumerate(NOUN_CLASSES):
        members = [text for text, noun_class in nouns if noun_class == number]
        chosen = shuffled(len(members))[: sum(sizes) // len(NOUN_CLASSES)]
        texts += [members[row] for row in chosen]
        labels += [label] * len(chosen)
    tokenizer = transformers.AutoTokenizer.from_pretrained(models.MINILM)
    tokens = tokenizer(
        texts, padding="max_length", truncation=True, max_length=MAX_TOKENS, return_tensors="pt"
    )
    train, validation, test = divide(tokens["input_ids"], torch.tensor(labels), sizes)
    by_length = test.inputs.count_nonzero(1).argsort(stable=True)  # so that a batch has little padding
    return Data(train, validation, Split(test.inputs[by_length], test.labels[by_length]))


def words(run: Run) -> Data:
    """Definitions of all 26 classes of noun, as words. Word 0 is padding, and word 1 is any rare one."""
    nouns = _noun_definitions(run.wordnet)
    sizes = (20_000, 2000, 10_000)
    nouns = [nouns[row] for row in shuffled(len(nouns))[: sum(sizes)]]
    texts = [re.findall("[a-z]+", text.lower())[:MAX_WORDS] for text, _ in nouns]
    common = collections.Counter(word for text in texts for word in text).most_common(models.WORDS - 2)
    codes = {word: code for code, (word, _) in enumerate(common, start=2)}
    rows = [[codes.get(word, 1) for word in text] + [0] * (MAX_WORDS - len(text)) for text in texts]
    labels = torch.tensor([noun_class - FIRST_NOUN_CLASS for _, noun_class in nouns])
    return divide(torch.tensor(rows), labels, sizes)
