import math

import pytest
import torch
from torch.optim import lr_scheduler

from tests.helpers import both_paths
from tests.optimizer.cases import assert_same_chain, builder, network, through_a_file, train
from torch_pnsgld import PNSGLD
from torch_pnsgld.schedules import CyclicalCosine, PolynomialDecay


def free_walk(schedule, steps, **options):
    """Return each step's lr and the spread of its increments, for a flat loss."""
    x = torch.zeros(20_000, requires_grad=True)
    x.grad = torch.zeros_like(x)
    sampler = PNSGLD([x], lr=0.5, num_data=1, seed=0, **options)
    scheduler = schedule(sampler)
    history = []
    for _ in range(steps):
        before = x.detach().clone()
        lr = sampler.param_groups[0]["lr"]
        sampler.step()
        scheduler.step()
        history.append((lr, (x.detach() - before).std().item()))
    return history


def test_polynomial_decay_is_welling_and_tehs():
    a = 0.5 * 7**0.55
    b = 7
    gamma = 0.55
    rates = [lr for lr, _ in free_walk(lambda sampler: PolynomialDecay(sampler, b), 10)]
    assert rates == pytest.approx([a * (b + k) ** -gamma for k in range(10)])


@both_paths
def test_cycles_explore_without_noise_and_then_sample(fused):
    for k, (lr, spread) in enumerate(free_walk(lambda s: CyclicalCosine(s, 10, 0.6), 25, fused=fused)):
        assert lr == pytest.approx(0.5 * math.cos(math.pi * (k % 10) / 20) ** 2)
        assert spread == (0 if k % 10 < 6 else pytest.approx(math.sqrt(2 * lr), rel=5 / math.sqrt(40_000)))


@both_paths
def test_a_new_cycle_is_not_thrown_by_the_last_ones_momentum(fused):
    history = free_walk(lambda s: CyclicalCosine(s, 100), 101, momentum=0.9, fused=fused)
    assert history[99][1] > 0 == history[100][1]


def noisy_steps(schedule, steps):
    return "".join("n" if spread else "-" for _, spread in free_walk(schedule, steps))


def test_exploration_ends_and_begins_with_the_schedules_turn():
    def sequence(sampler, order, milestone):
        parts = [lr_scheduler.ConstantLR(sampler, 1.0), CyclicalCosine(sampler, 4, 0.5)]
        return lr_scheduler.SequentialLR(sampler, parts[::order], [milestone])

    def chained(sampler):
        return lr_scheduler.ChainedScheduler(
            [CyclicalCosine(sampler, 4, 0.5), lr_scheduler.ExponentialLR(sampler, 0.9)]
        )

    assert noisy_steps(lambda s: sequence(s, 1, 3), 9) == "nnn--nn--"
    assert noisy_steps(lambda s: sequence(s, -1, 6), 9) == "--nn--nnn"
    assert noisy_steps(chained, 9) == "--nn--nn-"


def test_a_checkpoint_loaded_without_its_schedule_samples():
    model = network()
    build = builder("plain", False)
    sampler = build(model.parameters())
    resumed = build(model.parameters())
    train(model, sampler, range(4), CyclicalCosine(sampler, 4, 0.5))
    resumed.load_state_dict(sampler.state_dict())
    assert sampler.param_groups[0]["exploring"] and not resumed.param_groups[0]["exploring"]


SCHEDULES = {
    "polynomial": lambda s: PolynomialDecay(s, 3),
    "cyclical": lambda s: CyclicalCosine(s, 4, 0.5),
    "after_warm_up": lambda s: lr_scheduler.SequentialLR(
        s, [lr_scheduler.LinearLR(s), CyclicalCosine(s, 4, 0.5)], [2]
    ),
}


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("stop", range(1, 9))
@pytest.mark.parametrize(
    "lr",
    [lambda: 0.05, pytest.param(lambda: torch.tensor(0.05), marks=pytest.mark.slow)],
    ids=["float", "tensor"],
)
def test_schedules_resume(name, stop, lr):
    if name == "after_warm_up" and torch.is_tensor(lr()) and torch.__version__ < "2.7":
        pytest.skip("this torch's SequentialLR does not resume a tensor lr")

    def start():
        model = network()
        return model, builder("momentum", False)(model.parameters(), lr=lr())

    model, sampler = start()
    scheduler = SCHEDULES[name](sampler)
    train(model, sampler, range(stop), scheduler)
    saved = through_a_file([part.state_dict() for part in (model, sampler, scheduler)])
    train(model, sampler, range(stop, 11), scheduler)
    for is_built_late in (False, True) if name != "after_warm_up" else (False,):
        fresh, resumed = start()
        schedule = None if is_built_late else SCHEDULES[name](resumed)
        fresh.load_state_dict(saved[0])
        resumed.load_state_dict(saved[1])
        schedule = schedule or SCHEDULES[name](resumed)
        schedule.load_state_dict(saved[2])
        assert_same_chain(train(fresh, resumed, range(stop, 11), schedule), sampler)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (lambda s: PolynomialDecay(s, 0), "offset"),
        (lambda s: PolynomialDecay(s, 1, gamma=-1), "gamma"),
        (lambda s: CyclicalCosine(s, 0), "cycle_steps"),
        (lambda s: CyclicalCosine(s, 10, 1.0), "exploration"),
        (lambda s: CyclicalCosine(s, 2), "no step for sampling"),
    ],
)
def test_bad_arguments(schedule, message):
    with pytest.raises(ValueError, match=message):
        free_walk(schedule, 0)
