"""One run of each optimizer, taken a step at a time so that runs can alternate, and its scores."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR
from torch.optim.swa_utils import AveragedModel

from torch_pnsgld import FisherPNSGLD, Trace, diagnostics

from ..harness import Stopwatch
from .data import Data, Split
from .problems import Problem

DRAWS = 20
AVERAGED_FRACTION = 0.3
IVON_RAMP_FRACTION = 0.05
TEST_BATCH = 125
SURE = 0.9

Scores = dict[str, float]


def batches(train: Split, size: int, steps: int, seed: int) -> Iterator[Split]:
    """Yield batches of shuffled epochs, which are the same for every optimizer."""
    generator = torch.Generator().manual_seed(seed)
    count = len(train.labels)
    epochs = (torch.randperm(count, generator=generator).split(size)[: count // size] for _ in range(steps))
    for rows in itertools.islice(itertools.chain.from_iterable(epochs), steps):
        yield Split(train.inputs[rows], train.labels[rows])


def backward(model: nn.Module, optimizer: torch.optim.Optimizer, batch: Split) -> None:
    optimizer.zero_grad()
    cross_entropy(model(batch.inputs).flatten(0, -2), batch.labels.flatten()).backward()


def descend(model: nn.Module, optimizer: torch.optim.Optimizer, stream: Iterable[Split]) -> Iterator[int]:
    """Take a step on each batch, and yield the count of steps after it."""
    for step, batch in enumerate(stream, start=1):
        backward(model, optimizer, batch)
        optimizer.step()
        yield step


def trained(model: nn.Module) -> list[nn.Parameter]:
    return [param for param in model.parameters() if param.requires_grad]


def load_code() -> None:
    """Pay for imports and compiled kernels before any clock starts, as they do not grow with a run."""
    model = nn.Linear(2, 2)
    stream = [Split(torch.eye(2), torch.arange(2))] * 20
    adamw = torch.optim.AdamW(model.parameters(), fused=True)
    sampler = FisherPNSGLD(model.parameters(), num_data=2, total_steps=len(stream))
    for optimizer in (adamw, sampler):
        list(descend(model, optimizer, stream))


@torch.no_grad()
def logits(model: nn.Module, split: Split) -> Tensor:
    model.eval()
    return torch.cat([model(inputs) for inputs in split.inputs.split(TEST_BATCH)]).double()


def mixture(trace: Trace, split: Split) -> Tensor:
    """Return the class probabilities, averaged over the draws."""
    inputs = list(split.inputs.split(TEST_BATCH))
    mean, _ = trace.predict(inputs, transform=lambda outputs: outputs.double().softmax(-1))
    return mean


def score(probabilities: Tensor, test: Split) -> Scores:
    """Score the classes that the network knows. If there are others, add how it treats them."""
    probabilities = probabilities.flatten(0, -2)
    labels = test.labels.flatten()
    if not probabilities.isfinite().all():
        raise FloatingPointError("the predictions are not finite")
    known = labels < probabilities.shape[1]
    figures = {
        "nll": diagnostics.nll(probabilities[known], labels[known]),
        "accuracy": diagnostics.accuracy(probabilities[known], labels[known]),
        "ece": diagnostics.calibration_error(probabilities[known], labels[known]),
    }
    if not known.all():
        figures["sure"] = float((probabilities[~known].amax(1) > SURE).double().mean())
        figures["auroc"] = diagnostics.auroc(torch.special.entr(probabilities).sum(1), ~known)
    return figures


class Training:
    """A seed fixes the initial weights, the batches and their augmentation, whatever the optimizer."""

    def __init__(self, problem: Problem, data: Data, seed: int) -> None:
        torch.manual_seed(seed)
        self.problem = problem
        self.data = data
        self.seed = seed
        self.model = problem.make_model().train()

    def batches(self) -> Iterator[Split]:
        generator = torch.Generator().manual_seed(self.seed)
        augment = self.problem.augment
        for inputs, labels in batches(self.data.train, self.problem.batch, self.problem.steps, self.seed):
            yield Split(augment(inputs, generator) if augment else inputs, labels)

    def steps(self) -> Iterator[int]:
        raise NotImplementedError

    def probabilities(self, split: Split) -> Tensor:
        return logits(self.model, split).softmax(-1)

    def finish(self) -> "Training":
        list(self.steps())
        return self

    def scores(self, split: Split) -> Scores:
        return score(self.probabilities(split), split)

    def predictors(self) -> dict[str, Scores]:
        """Return the test scores of each predictor that the finished run gives."""
        raise NotImplementedError


class AdamW(Training):
    """Fused, with a cosine decay."""

    def __init__(self, problem: Problem, data: Data, seed: int, **setting: float) -> None:
        super().__init__(problem, data, seed)
        self.optimizer = torch.optim.AdamW(trained(self.model), fused=True, **setting)

    def steps(self) -> Iterator[int]:
        schedule = CosineAnnealingLR(self.optimizer, self.problem.steps)
        for step in descend(self.model, self.optimizer, self.batches()):
            schedule.step()
            yield step

    def predictors(self) -> dict[str, Scores]:
        return {"AdamW": self.scores(self.data.test)}


class AveragedAdamW(AdamW):
    """It also gives the mean of 20 late weights, with the logits' divisor fitted (Guo et al., 2017)."""

    def steps(self) -> Iterator[int]:
        self.average = AveragedModel(self.model, use_buffers=True)
        spacing = max(1, round(AVERAGED_FRACTION * self.problem.steps / DRAWS))
        averaged_steps = range(self.problem.steps, 0, -spacing)[:DRAWS]
        for step in super().steps():
            if step in averaged_steps:
                self.average.update_parameters(self.model)
            yield step

    def predictors(self) -> dict[str, Scores]:
        outputs = logits(self.average, self.data.validation).flatten(0, -2)
        labels = self.data.validation.labels.flatten()
        divisor = min(torch.logspace(-1, 1, 201).tolist(), key=lambda t: cross_entropy(outputs / t, labels))
        scaled = (logits(self.average, self.data.test) / divisor).softmax(-1)
        return {**super().predictors(), "averaged and scaled": score(scaled, self.data.test)}


class Ivon(Training):
    """It predicts by the mixture of 20 samples, after a linear warm-up and a cosine decay."""

    def __init__(self, problem: Problem, data: Data, seed: int, **setting: float) -> None:
        from ivon import IVON

        super().__init__(problem, data, seed)
        self.optimizer = IVON(trained(self.model), **setting)

    def steps(self) -> Iterator[int]:
        ramp = max(1, int(IVON_RAMP_FRACTION * self.problem.steps))

        def factor(step: int) -> float:
            return min(1, (step + 1) / ramp) * (1 + math.cos(math.pi * step / self.problem.steps)) / 2

        schedule = LambdaLR(self.optimizer, factor)
        for step, batch in enumerate(self.batches(), start=1):
            with self.optimizer.sampled_params(train=True):
                backward(self.model, self.optimizer, batch)
            self.optimizer.step()
            schedule.step()
            yield step

    def probabilities(self, split: Split) -> Tensor:
        samples = []
        for _ in range(DRAWS):
            with self.optimizer.sampled_params():
                samples.append(super().probabilities(split))
        return sum(samples) / DRAWS

    def predictors(self) -> dict[str, Scores]:
        return {"IVON": self.scores(self.data.test)}


class Fisher(Training):
    """It predicts by the mixture of its trace's draws. `recording` has the time that the trace takes."""

    def __init__(self, problem: Problem, data: Data, seed: int, **setting: Any) -> None:
        super().__init__(problem, data, seed)
        self.fit = copy.deepcopy(self.model)
        self.optimizer = FisherPNSGLD(
            trained(self.model), num_data=len(data.train.labels), total_steps=problem.steps, **setting
        )
        # The trace works in a hook of its own, which runs between these two.
        self.recording = Stopwatch()
        self.optimizer.register_step_post_hook(lambda *_: self.recording.start())
        self.trace = Trace(self.optimizer, self.model)
        self.optimizer.register_step_post_hook(lambda *_: self.recording.stop())

    def steps(self) -> Iterator[int]:
        fit_end = self.optimizer.warm_up_end
        for step in descend(self.model, self.optimizer, self.batches()):
            if step == fit_end:
                self.fit.load_state_dict(self.model.state_dict())
            yield step

    def probabilities(self, split: Split) -> Tensor:
        return mixture(self.trace, split)

    def predictors(self) -> dict[str, Scores]:
        test = self.data.test
        return {
            "the fit alone": score(logits(self.fit, test).softmax(-1), test),
            "FisherPNSGLD": self.scores(test),
        }
