"""`FisherPNSGLD`'s default wall: its law against rejection sampling, and what scripts do to it."""

import copy
import pickle

import pytest
import torch
from torch import nn

from tests.helpers import slow_except, z_limit
from tests.optimizer.cases import assert_same_chain, network, through_a_file, train
from tests.simulated import simulated
from torch_pnsgld import PNSGLD, FisherPNSGLD, layer_groups, skews
from torch_pnsgld import constraints as c
from torch_pnsgld.step.walls import Map

CHAINS = 2000
MEAN = torch.tensor([0.5, -0.4, 0.2, 0.1])
ROOT = torch.tensor([[0.5, 0, 0, 0], [0.3, 0.4, 0, 0], [-0.1, 0.2, 0.3, 0], [0, 0.1, -0.2, 0.4]])


class Softplus(c.SmoothMap):
    def __init__(self, scale):
        self.scale = scale

    def forward(self, z):
        return self.scale * nn.functional.softplus(z / self.scale)

    def inverse(self, x):
        return x + self.scale * (-(-x / self.scale).expm1()).clamp(min=1e-12).log()

    def log_jacobian(self, z):
        return nn.functional.logsigmoid(z / self.scale).sum(-1)


class Positive(c.Constraint):
    def project(self, x):
        return x.clamp(min=0)

    def smooth_map(self, scale):
        return Softplus(scale)


SETS = {
    "lower": lambda: c.Box(lower=0.0),
    "two-sided": lambda: c.Box(-0.3, 0.4),
    "ball": lambda: c.L2Ball(0.6, 0.1),
    "l1": lambda: c.L1Ball(1.0),
    "simplex": c.Simplex,
    "monotone": c.Monotone,
    "rows": lambda: c.Rows(c.L2Ball(0.4), 2),
    "product": lambda: c.Product((c.Monotone(), 2), (None, 1), (c.Box(upper=0.0), 1)),
    "a user's": Positive,
}


def by_rejection(name):
    x = MEAN + torch.randn(400_000, 4) @ ROOT.T
    if name == "simplex":
        across = (ROOT @ ROOT.T).sum(0)
        x -= (x.sum(1, keepdim=True) - 1) * across / across.sum()
        return x[(x >= 0).all(1)]
    return x[SETS[name]().contains(x)]


def assert_has_the_law(name, device="cpu", steps=300, **options):
    """The gradient has no noise, so the sampler is a tenth too cold by design, which `temperature` undoes."""
    exact = by_rejection(name)
    x = exact[torch.randint(len(exact), (CHAINS,))].to(device).requires_grad_()
    mean = MEAN.to(device)
    precision = torch.cholesky_inverse(ROOT).to(device)
    options = {"prior_sd": 3.0, "fit_fraction": 0, "max_side": 0, "rank": 0, "seed": 0, **options}
    constraint = SETS[name]()
    sampler = FisherPNSGLD(
        [x],
        0.5,
        num_data=1,
        total_steps=100,
        temperature=1.1,
        constraint=constraint,
        chains=CHAINS,
        **options,
    )
    for _ in range(steps):
        x.grad = (x.detach() - mean) @ precision - x.detach() / 9
        sampler.step()
    assert constraint.contains(x.detach()).all()
    z = (x.detach().cpu() - exact.mean(0)) / exact.std(0)
    for values, target, bias in ((z, 0, 0.05), (z.square(), 1, 0.1)):
        error = values.std(0) * (1 / CHAINS + 1 / len(exact)) ** 0.5
        excess = ((values.mean(0) - target).abs() - bias) / error
        assert excess.max() < z_limit(200), values.mean(0)


@pytest.mark.parametrize("name", slow_except(SETS, "two-sided"))
def test_the_draws_match_rejection_sampling(name, device):
    assert_has_the_law(name, device)


@pytest.mark.slow
def test_a_skew_leaves_that_law():
    assert_has_the_law("lower", skew=skews.TanhCross(1.0))


@pytest.mark.parametrize("name", [name for name in SETS if name not in ("product", "rows")])
@pytest.mark.slow
def test_that_comparison_fails_without_the_jacobian(name, monkeypatch):
    enter = Map.enter
    monkeypatch.setattr(Map, "enter", lambda self, x, g, scale, weight: enter(self, x, g, scale, 0 * weight))
    with pytest.raises(AssertionError, match="tensor"):
        assert_has_the_law(name, steps=120)  # the chains start exact, so more steps would only add to it


LAYERS = {
    "box": lambda shape: c.Box(0.0, 0.3),
    "ball": lambda shape: c.L2Ball(0.5),
    "stochastic": lambda shape: c.Rows(c.Simplex(), shape[1]),
    "spectral": lambda shape: c.SpectralBall(0.5, shape),
}


def build(model, name, **options):
    options = {"num_data": 100, "total_steps": 12, "fit_fraction": 0.5, "max_side": 3, "rank": 2, **options}
    return FisherPNSGLD(layer_groups(model, {nn.Linear: LAYERS[name]}), 0.02, seed=0, **options)


def assert_inside(sampler):
    for group in sampler.param_groups:
        if group["constraint"] is not None:
            assert group["constraint"].contains(group["params"][0].detach().flatten())


@pytest.mark.parametrize("name", LAYERS)
def test_weights_are_inside_from_the_start_and_after_an_edit(name):
    model = network()
    sampler = build(model, name)
    for step in range(14):
        assert_inside(sampler)
        if step in (0, 3, 10):
            model.load_state_dict(network(seed=step + 1).state_dict())
        edited = model[0].weight.detach().flatten().clone()
        train(model, sampler, [step])
        nearest = sampler.param_groups[0]["constraint"].project(edited)
        assert (model[0].weight.flatten() - nearest).abs().max() < 0.15


@pytest.mark.parametrize("name", ["box", "stochastic"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resume_is_exact(name, dtype):
    model = network().to(dtype)
    sampler = train(model, build(model, name), range(9))
    fresh = network(seed=3).to(dtype)
    resumed = build(fresh, name)
    fresh.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    copied = pickle.loads(pickle.dumps((model, sampler)))
    train(model, sampler, range(9, 14))
    assert_same_chain(train(fresh, resumed, range(9, 14)), sampler)
    assert_same_chain(train(*copied, range(9, 14)), sampler)
    assert_inside(sampler)


def test_a_checkpoint_keeps_the_wall_that_it_stored():
    model = network()
    saved = train(model, build(model, "box", wall="penalty"), range(8)).state_dict()
    sampler = build(model, "box")
    sampler.load_state_dict(saved)
    assert {group["wall"] for group in sampler.param_groups} == {"penalty"}
    with pytest.raises(ValueError, match="wall"):
        build(model, "box", wall="reflect").load_state_dict(saved)
    with pytest.raises(ValueError, match="wall"):
        PNSGLD(model.parameters(), 0.1, num_data=1, wall=None)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_map_of_rows_does_not_wait_for_the_device(kind):
    with simulated(kind) as simulation:
        x = torch.ones(6, 4, device=simulation.device, requires_grad=True)
        x.grad = torch.ones_like(x)
        rows = c.Rows(c.L2Ball(1.0), 4)
        sampler = FisherPNSGLD([x], num_data=9, total_steps=4, constraint=rows, check_finite=False)
        for step in range(7):
            if step == 4:
                simulation.waits.clear()
            sampler.step()
        assert not simulation.waits


@pytest.mark.parametrize("wall", [None, "reflect", "penalty"])
def test_a_local_prior_does_not_lift_the_weights_that_the_fit_left_on_the_wall(wall):
    """The data leave after the fit. A normal prior, cut at the wall, would lift the mean by 0.6 of its sd."""
    x = torch.full((40, 40), 0.1, requires_grad=True)
    target = 0.1 * torch.randn(40, 40)
    options = {"constraint": c.Box(lower=0.0), "wall": wall, "fit_fraction": 0.25, "seed": 0}
    sampler = FisherPNSGLD([x], 0.02, num_data=100, total_steps=200, rank=0, max_side=0, **options)
    for step in range(200):
        if step == 50:
            fit = x.detach().clone()
        x.grad = (x.detach() - target) * (step < 50)
        sampler.step()
    sd = sampler.state[x]["prior_sd"].item()
    moved = (x.detach() - fit) / sd
    assert 0.4 < (fit == 0).float().mean() < 0.6
    assert abs(moved.mean()) < 0.05 + z_limit(3) * moved.std() / 40
    assert moved[fit > 2 * sd].std() > 0.6  # clear of the wall, it is as wide as ever


def test_a_users_box_is_fused_and_steps_as_ours():
    class Nonnegative(c.Constraint):
        def __init__(self):
            super().__init__()
            self.register_buffer("limits", torch.tensor([0.0, torch.inf]))

        def project(self, x):
            return x.clamp(min=0)

        def closed_form(self):
            return c.BoxForm(*self.limits)

    builders = (
        lambda params, box: PNSGLD(
            params, 0.01, num_data=9, constraint=box, wall="reflect", fused=True, seed=0
        ),
        lambda params, box: FisherPNSGLD(params, num_data=9, total_steps=6, constraint=box, seed=0),
    )
    for make in builders:
        model = network()
        twin = copy.deepcopy(model)
        ours = train(model, make(model.parameters(), c.Box(lower=0.0)), range(8))
        assert_same_chain(train(twin, make(twin.parameters(), Nonnegative()), range(8)), ours)


def test_a_large_set_keeps_its_equalities_out_of_the_metric():
    """Unless the step is symmetric, the mirrors take it for an overshoot, and shrink it without end."""
    x = torch.eye(33).requires_grad_()
    options = {"constraint": c.PositiveSemidefinite(33), "prior_sd": 0.01, "prior_mean": "initial"}
    sampler = FisherPNSGLD([x], num_data=1, total_steps=8, fit_fraction=0, **options)
    for _ in range(8):
        x.grad = torch.zeros_like(x)
        sampler.step()
    assert sampler.state[x]["wall_reach"] == 1
