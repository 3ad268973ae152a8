"""One run of each optimizer. A run returns the figures of each predictor that it gives."""

import copy
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR
from torch.optim.swa_utils import AveragedModel

import torch_pnsgld
from torch_pnsgld import Trace, diagnostics

from .data import Data, Split
from .problems import Problem

DRAWS = 20
AVERAGED_FRACTION = 0.3
IVON_RAMP_FRACTION = 0.05
TEST_BATCH = 125
SURE = 0.9

Run = dict[str, dict[str, float]]  # predictor -> figure -> value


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


def trained(model: nn.Module) -> list[nn.Parameter]:
    return [param for param in model.parameters() if param.requires_grad]


def start(problem: Problem, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return problem.make_model().train()


@torch.no_grad()
def logits(model: nn.Module, split: Split) -> Tensor:
    model.eval()
    return torch.cat([model(inputs) for inputs in split.inputs.split(TEST_BATCH)]).double()


def score(probabilities: Tensor, test: Split) -> dict[str, float]:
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


def fit_temperature(model: nn.Module, validation: Split) -> float:
    """Return the divisor of the logits that suits the validation set best (Guo et al., 2017)."""
    outputs = logits(model, validation).flatten(0, -2)
    labels = validation.labels.flatten()
    return min(torch.logspace(-1, 1, 201).tolist(), key=lambda t: cross_entropy(outputs / t, labels))


def adamw(problem: Problem, data: Data, seed: int, *, lr: float, steps: int | None = None) -> Run:
    """Give the last weights, and the mean of 20 late ones with its temperature scaled."""
    steps = steps or problem.steps
    model = start(problem, seed)
    average = AveragedModel(model, use_buffers=True)
    spacing = max(1, round(AVERAGED_FRACTION * steps / DRAWS))
    averaged_steps = range(steps, 0, -spacing)[:DRAWS]
    began = time.process_time()
    averaging = 0.0
    optimizer = torch.optim.AdamW(trained(model), lr, fused=True)
    schedule = CosineAnnealingLR(optimizer, steps)
    for step, batch in enumerate(batches(data.train, problem.batch, steps, seed), start=1):
        backward(model, optimizer, batch)
        optimizer.step()
        schedule.step()
        if step in averaged_steps:
            paused = time.process_time()
            average.update_parameters(model)
            averaging += time.process_time() - paused
    seconds = time.process_time() - began
    temperature = fit_temperature(average, data.validation)
    last = score(logits(model, data.test).softmax(-1), data.test)
    scaled = score((logits(average, data.test) / temperature).softmax(-1), data.test)
    return {
        "adamw": {**last, "seconds": seconds - averaging},
        "scaled": {**scaled, "seconds": seconds, "temperature": temperature},
    }


def ivon(problem: Problem, data: Data, seed: int, **setting: float) -> Run:
    """Give the mixture of 20 samples, after a linear warm-up and a cosine decay."""
    from ivon import IVON

    model = start(problem, seed)
    began = time.process_time()
    optimizer = IVON(trained(model), **setting)
    ramp = max(1, int(IVON_RAMP_FRACTION * problem.steps))
    schedule = LambdaLR(
        optimizer, lambda step: min(1, (step + 1) / ramp) * (1 + math.cos(math.pi * step / problem.steps)) / 2
    )
    for batch in batches(data.train, problem.batch, problem.steps, seed):
        with optimizer.sampled_params(train=True):
            backward(model, optimizer, batch)
        optimizer.step()
        schedule.step()
    seconds = time.process_time() - began
    samples = []
    for _ in range(DRAWS):
        with optimizer.sampled_params():
            samples.append(logits(model, data.test).softmax(-1))
    return {"ivon": {**score(sum(samples) / DRAWS, data.test), "seconds": seconds}}


def fisher(problem: Problem, data: Data, seed: int, **setting: Any) -> Run:
    """Give the mixture of the trace's draws, and the weights at the end of the fit."""
    model = start(problem, seed)
    fit = copy.deepcopy(model)
    fit_seconds = None
    began = time.process_time()
    optimizer = torch_pnsgld.FisherPNSGLD(
        trained(model), num_data=len(data.train.labels), total_steps=problem.steps, **setting
    )
    trace = Trace(optimizer, model)
    for batch in batches(data.train, problem.batch, problem.steps, seed):
        backward(model, optimizer, batch)
        optimizer.step()
        if fit_seconds is None and not optimizer.warming_up:
            fit_seconds = time.process_time() - began
            fit.load_state_dict(model.state_dict())
    seconds = time.process_time() - began
    inputs = list(data.test.inputs.split(TEST_BATCH))
    mixture, _ = trace.predict(inputs, transform=lambda outputs: outputs.double().softmax(-1))
    return {
        "fisher": {**score(mixture, data.test), "seconds": seconds, "draws": len(trace)},
        "fit": {**score(logits(fit, data.test).softmax(-1), data.test), "seconds": fit_seconds},
    }


METHODS = {"adamw": adamw, "ivon": ivon, "fisher": fisher}
