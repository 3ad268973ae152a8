"""What both callbacks do alike."""

import functools
import itertools
import math
import shutil
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.helpers import z_limit
from tests.simulated import simulated
from torch_pnsgld import AdaptivePNSGLD, FisherPNSGLD, SamplerWarning, Trace, constraints
from torch_pnsgld.integrations._recording import Recording

from .runs import (
    DECAY,
    EXAMPLES,
    LANGEVIN,
    Mean,
    data,
    flat,
    ignore_lightnings_advice,
    in_lightning,
    in_transformers,
)

pytestmark = ignore_lightnings_advice
both = pytest.mark.parametrize("fit", [in_lightning, in_transformers])
ADAPTIVE = functools.partial(
    AdaptivePNSGLD, lr=0.05, num_data=EXAMPLES, weight_decay=DECAY, momentum=0.85, seed=0, fused=False
)
FISHER = functools.partial(FisherPNSGLD, lr=0.05, num_data=EXAMPLES, seed=0)


def crossed(settings, quick, *slow):
    """Give `quick` every framework and setting. Each of `slow` meets all of those, but not each pair."""
    fits = (in_lightning, in_transformers)
    rows = [(pair, quick, ()) for pair in itertools.product(fits, settings)]
    for case, order in zip(slow, (settings, settings[::-1]), strict=True):
        rows += [(pair, case, pytest.mark.slow) for pair in zip(fits, order, strict=True)]
    return [
        pytest.param(fit, setting, *values, id=f"{name}-{setting}-{fit.__name__}", marks=marks)
        for (fit, setting), (name, *values), marks in rows
    ]


@pytest.mark.parametrize(
    ("fit", "accumulate", "build", "burn_in"),
    crossed(
        (1, 2),
        ("PNSGLD", functools.partial(LANGEVIN, noise="averaged"), 20),
        ("adaptive", functools.partial(ADAPTIVE, adapt_steps=40), 100),
        (
            "Fisher",
            functools.partial(FISHER, total_steps=420, fit_fraction=0.2, prior_sd=(EXAMPLES * DECAY) ** -0.5),
            400,
        ),
    ),
)
def test_the_draws_are_the_exact_gaussian_posterior(fit, build, burn_in, accumulate, tmp_path):
    size = 4000
    options = {"size": size, "batch": EXAMPLES // accumulate, "accumulate": accumulate}
    run = fit(tmp_path, burn_in + 20, build, burn_in=burn_in, thin=5, **options)
    center = torch.stack([example["rows"] for example in data(size)]).mean(0) / (1 + DECAY)
    z = (flat(run.trace) - center) * math.sqrt(EXAMPLES * (1 + DECAY))
    error = z_limit(24) / math.sqrt(size)  # of one draw, whose entries are independent
    assert run.trace.steps == [burn_in + 5 * k for k in (1, 2, 3, 4)]
    assert abs(z.mean()) < error and abs(z.square().mean() - 1) < error * 2**0.5
    # The temperature x.g is z (z + center / sd).
    spread = math.sqrt(2 + EXAMPLES * (1 + DECAY) * center.square().mean())
    assert run.logs[-1]["trace/temperature"] == pytest.approx(1, abs=error * spread)


@both
def test_the_logger_gets_the_draws_the_share_outside_and_the_temperature(fit, tmp_path):
    build = functools.partial(LANGEVIN, constraint=constraints.Box(lower=0.3))
    run = fit(tmp_path, 40, build, burn_in=7, max_draws=16)
    first, last = run.logs[0], run.logs[-1]
    assert first["trace/draws"] == 0 and "trace/outside_fraction" not in first
    assert first["trace/temperature"] == 0  # x.g at the start, x = 0
    assert last["trace/draws"] == len(run.trace) == 9
    outside = float((flat(run.trace) < 0.3).any(1).float().mean())
    assert 0 < outside < 1 and last["trace/outside_fraction"] == pytest.approx(outside)


@pytest.mark.parametrize(
    ("fit", "on_disk", "build"),
    crossed(
        (False, True),
        ("PNSGLD", LANGEVIN),
        ("adaptive", functools.partial(ADAPTIVE, adapt_steps=8, prior_mean="initial")),
        ("Fisher", functools.partial(FISHER, total_steps=24, fit_fraction=0.3)),
    ),
)
def test_a_resumed_run_has_the_draws_of_an_unbroken_one(fit, build, on_disk, tmp_path):
    options = {"batch": 4, "burn_in": 5, "thin": 2}
    whole = fit(tmp_path / "whole", 24, build, **options)
    for step in (4, 12):  # within the burn-in, and after some draws; the killed run had gone further
        folder = tmp_path / str(step)
        options["directory"] = folder / "draws" if on_disk else None
        killed = fit(folder / "first", 24, build, save=4, stop=14, **options)
        moved = shutil.move(killed.checkpoints[step], folder)
        shutil.rmtree(folder / "first")
        run = fit(folder / "second", 24, functools.partial(build, seed=9), resume=moved, **options)
        for trace in (run.trace, Trace.load(folder / "draws")) if on_disk else (run.trace,):
            assert trace.steps == whole.trace.steps and torch.equal(flat(trace), flat(whole.trace))
        assert run.logs[-1]["trace/temperature"] == whole.logs[-1]["trace/temperature"]


@pytest.mark.slow
@both
def test_with_no_argument_a_planned_run_gives_about_20_draws_and_may_go_on(fit, tmp_path):
    build = functools.partial(FISHER, total_steps=200)
    run = fit(tmp_path, 200, build, save=200)
    assert run.trace.steps == list(range(143, 201, 3))
    assert fit(tmp_path, 230, build, resume=run.checkpoints[200]).trace.steps == list(range(143, 231, 3))


@both
@pytest.mark.parametrize("steps", [32, 60])
def test_a_total_steps_that_is_not_the_runs_length(fit, steps, tmp_path):
    with pytest.warns(SamplerWarning, match=f"total_steps=40.*Pass total_steps={steps}, or change max_steps"):
        fit(tmp_path, steps, functools.partial(FISHER, total_steps=40))


@both
def test_a_run_that_stops_in_the_fit(fit, tmp_path):
    with pytest.warns(SamplerWarning, match="ended at step 5 with no draws, 24 steps before"):
        fit(tmp_path, 40, functools.partial(FISHER, total_steps=40), stop=5)


@both
def test_resuming_a_finished_run_gives_its_draws(fit, tmp_path):
    first = fit(tmp_path, 6, save=6, thin=2)
    assert torch.equal(flat(fit(tmp_path, 6, resume=first.checkpoints[6], thin=2).trace), flat(first.trace))


@both
def test_draws_in_a_directory_are_not_dropped_in_silence(fit, tmp_path):
    first = fit(tmp_path, 4, save=4, directory=tmp_path / "draws")
    with pytest.raises(ValueError, match="directory="):
        fit(tmp_path, 6, resume=first.checkpoints[4])


@both
@pytest.mark.parametrize("num_data", [1, EXAMPLES // 2, 100 * EXAMPLES])
def test_a_num_data_that_is_not_the_datas_size(fit, num_data, tmp_path):
    with pytest.warns(UserWarning, match=f"num_data={num_data}, but .*train_data.* holds 8 examples"):
        fit(tmp_path, 1, functools.partial(LANGEVIN, num_data=num_data))


class Tagger(nn.Module):
    def __init__(self, reduction):
        super().__init__()
        self.logits, self.reduction = nn.Embedding.from_pretrained(torch.zeros(9, 9), freeze=False), reduction

    def forward(self, words, labels):
        loss = cross_entropy(self.logits(words).mT, labels, reduction=self.reduction)
        return {"loss": loss if self.reduction == "mean" else loss / len(words)}


@both
def test_a_mean_over_tokens_needs_their_number(fit, tmp_path):
    words = torch.randint(9, (EXAMPLES, 6))
    dataset = [{"words": row, "labels": row.where(torch.arange(6) < 4, -100)} for row in words]
    with pytest.warns(SamplerWarning, match="each has about 4.*about num_data=32"):
        fit(tmp_path, 1, model=Tagger("mean"), dataset=dataset)
    fit(tmp_path, 1, functools.partial(LANGEVIN, num_data=32), model=Tagger("mean"), dataset=dataset)
    fit(tmp_path, 1, model=Tagger("sum"), dataset=dataset)  # a mean over examples


@both
def test_a_run_that_is_stopped_before_its_first_draw(fit, tmp_path):
    assert fit(tmp_path, 20, burn_in=5, stop=6).trace.steps == [6]
    with pytest.warns(SamplerWarning, match="ended at step 4 with no draws, 2 steps before.*early stopping"):
        fit(tmp_path, 20, burn_in=5, stop=4)


class Scripted(Mean):
    """Its losses are given, plus noise. Its gradient is that of `Mean`."""

    def __init__(self, losses, noise=0.1):
        super().__init__(4)
        self.losses = iter(torch.tensor(losses) + noise * torch.randn(len(losses)))

    def forward(self, rows, labels):
        loss = super().forward(rows)["loss"]
        return {"loss": loss - loss.detach() + next(self.losses)}


@pytest.mark.slow
@both
@pytest.mark.parametrize("accumulate", [1, 2])
def test_a_lost_fit_is_reported_once_and_across_a_checkpoint(fit, accumulate, tmp_path):
    options = {"burn_in": 50, "batch": EXAMPLES // accumulate, "accumulate": accumulate}
    losses = torch.tensor([1.4] * 5 + [0.3] * 45 + [1.3] * 160).repeat_interleave(accumulate).tolist()
    first = fit(tmp_path, 52, save=52, model=Scripted(losses, 0), **options)
    with pytest.warns(SamplerWarning, match=r"lost the fit.* from 1.4 to 0.3, and is 1.3 ") as caught:
        rest = Scripted(losses[52 * accumulate :], 0)
        fit(tmp_path, 210, resume=first.checkpoints[52], model=rest, **options)
    assert sum(warning.category is SamplerWarning for warning in caught) == 1


def watch(losses, burn_in, **options):
    model = Mean(4)
    sampler, recording = LANGEVIN(model.parameters(), **options), Recording(burn_in, 1, 2, None)
    recording.begin(sampler, model, None, rank=0, resumes=False)
    model(torch.ones(1, 4))["loss"].backward()
    for loss in losses:
        sampler.step()
        recording.add_loss(loss)
    recording.end()


@pytest.mark.parametrize(
    ("losses", "noise"),
    [
        ([1.4] * 5 + [0.0] * 95 + [0.5] * 200, 0.05),  # the draws give up some of an overfit
        ([1.4] * 5 + [0.3] * 55 + [9.0] * 30 + [0.4] * 210, 0.05),  # a leap within the burn-in
        ([1.4] * 5 + [0.3] * 275 + [1e6, math.nan, math.inf] + [0.3] * 17, 0.05),  # outlying batches
        ([3.0] * 300, 1.0),  # small batches, from the best weights
        ([3.0] * 100 + [3.2] * 200, 0.0),  # the heat of the posterior, from the best weights
    ],
)
def test_a_fit_that_holds_is_quiet(losses, noise):
    watch(torch.tensor(losses) + noise * torch.randn(300), burn_in=100)


def test_a_rise_from_the_best_weights_that_few_weights_cannot_explain():
    with pytest.warns(SamplerWarning, match="lost the fit"):
        watch(torch.tensor([3.0] * 100 + [3.2] * 200), burn_in=100, num_data=1000)


def test_watching_a_run_seldom_waits_for_the_device():
    with simulated() as simulation:
        model = nn.Sequential(*[nn.Linear(2, 2) for _ in range(4)]).to("cuda")
        sampler, recording = LANGEVIN(model.parameters(), check_finite=False), Recording(1000, 1, None, None)
        recording.begin(sampler, model, None, rank=0, resumes=False)
        loss = model(torch.ones(1, 2, device="cuda")).sum()
        loss.backward()
        sampler.step()
        simulation.waits.clear()
        for _ in range(100):
            recording.measure_temperature()
            sampler.step()
            recording.add_loss(loss)
    assert len(simulation.waits) == 10 + 1  # the temperatures, and the losses


@both
def test_a_run_that_ends_before_its_first_draw(fit, tmp_path):
    build = functools.partial(ADAPTIVE, adapt_steps=4)
    assert fit(tmp_path, 5, build, burn_in=2, thin=3).trace.steps == [5]
    with pytest.warns(UserWarning, match="ends in 4 steps, but the first draw comes in 5.*max_steps"):
        fit(tmp_path, 4, build, burn_in=2, thin=3)


@both
def test_groups_that_are_meant_are_quiet_and_others_are_not(fit, tmp_path):
    def grouped(first, second, **options):
        return lambda params: LANGEVIN(
            [{"params": [p], **own} for p, own in zip(params, (first, second), strict=True)], **options
        )

    ball = {"constraint": constraints.L2Ball(3.0)}
    fit(tmp_path, 1, grouped(ball, {**ball, "weight_decay": 0.1}))
    fit(tmp_path, 1, grouped({}, {}, constraint=constraints.Box(0.0)))
    with pytest.warns(UserWarning, match="L2Ball holds for each of 2 parameter groups alone.*optimizers"):
        fit(tmp_path, 1, grouped({}, {}, **ball))
    with pytest.warns(UserWarning, match=r"weight_decay=0.5.*override that with \[0, 0\].*optimizers"):
        fit(tmp_path, 1, grouped({"weight_decay": 0}, {"weight_decay": 0}))


@both
def test_bad_arguments_are_refused(fit, tmp_path):
    with pytest.raises(TypeError, match=r"exactly one PNSGLD.*\['AdamW'\]"):
        fit(tmp_path, 1, torch.optim.AdamW)
    with pytest.raises(ValueError, match="thin"):
        fit(tmp_path, 1, thin=0)
    with pytest.raises(TypeError, match="directory"):
        fit(tmp_path, 1, directory=3)


@pytest.mark.slow
def test_each_framework_is_imported_only_by_its_own_module():
    script = """
import sys, torch_pnsgld
assert not {"lightning", "transformers", "accelerate"} & sys.modules.keys()
for name in ("lightning", "transformers"):
    sys.modules[name] = None
    try:
        getattr(torch_pnsgld.integrations, name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert "pip install lightning" in printed and "pip install transformers" in printed
