import copy
import io
import itertools
import math

import pytest
import torch
from scipy import stats
from torch import nn

from tests.helpers import slow_except, z_limit
from tests.sampling.checks import half_square
from torch_pnsgld import PNSGLD, DivergenceError, Ensemble, Trace, constraints, schedules, skews, theory, tune


def gaussian(curvatures):
    axes = torch.linalg.qr(torch.randn(len(curvatures), len(curvatures), dtype=torch.float64))[0]
    root = axes * torch.tensor(curvatures, dtype=torch.float64).sqrt()
    return lambda x: half_square(x @ root.to(x)), (root @ root.T).inverse()


def prepared(potential, x, **options):
    x = x.clone().requires_grad_()
    sampler = PNSGLD([x], **{"lr": 1.0, "num_data": 1, "seed": 0, "fused": False, **options})

    def closure():
        sampler.zero_grad()
        loss = torch.vmap(potential, randomness="different")(x).sum() if "chains" in options else potential(x)
        loss.backward()
        return loss

    return x, sampler, closure


def chain_of(group, d):
    """Return J and eta."""
    identity = torch.eye(d, dtype=torch.float64)
    return group["skew"] and group["skew"](identity, identity).T, group["lr"] / group["num_data"]


def exact_bias(hessian, group, **options):
    reached = theory.stationary_covariance(hessian, *chain_of(group, len(hessian)), **options)
    return float((torch.linalg.eigvals(reached @ hessian).real.sqrt() - 1).abs().max())


@pytest.mark.parametrize("noise", slow_except(["euler", "averaged"], "euler"))
@pytest.mark.parametrize(
    ("tolerance", "scale"), slow_except([(0.05, 1.0), (0.01, 1e4), (0.05, 1e-6)], (0.05, 1.0))
)
def test_the_tolerance_is_met_and_used(noise, tolerance, scale, device):
    potential, covariance = gaussian([scale * c for c in (1, 2, 100, 400)])
    hessian = covariance.inverse()
    _, sampler, closure = prepared(potential, torch.full((4,), 30.0, device=device), noise=noise)
    report = tune(sampler, closure, 200, tolerance=tolerance)
    group = sampler.param_groups[0]
    assert 0.7 * tolerance < exact_bias(hessian, group, noise=noise) < 1.05 * tolerance
    assert report.bias == pytest.approx(exact_bias(hessian, group, noise=noise), rel=0.05)
    assert theory.autocorrelation_times(hessian, *chain_of(group, 4)).max() < 1.05 * report.steps_per_sample
    plain = tune(*prepared(potential, torch.zeros(4), noise=noise)[1:], 100, tolerance=tolerance, skew=None)
    assert report.gain == pytest.approx(plain.steps_per_sample / report.steps_per_sample, rel=0.05)
    assert report.gain > 1.5
    assert (report.lr, report.skew) == ([group["lr"]], [group["skew"]])


@pytest.mark.slow
def test_minibatch_noise_temperature_and_weight_decay_are_counted():
    potential, covariance = gaussian([1, 3, 200])
    root = 10 * torch.linalg.cholesky(covariance.inverse())

    def loss(x):
        return (potential(x) + x @ root @ torch.randn(3).double()) / 50

    _, sampler, closure = prepared(
        loss, torch.zeros(3).double(), num_data=50, weight_decay=0.02, temperature=0.25
    )
    report = tune(sampler, closure, 1500)
    bias = exact_bias(
        covariance.inverse() + torch.eye(3), sampler.param_groups[0], gradient_noise=root @ root.T / 0.25
    )
    assert 0.03 < bias < 0.07  # the noise's variance is known to 10%
    assert report.gain > 3


@pytest.mark.slow
def test_the_papers_quadratic_with_a_skew_that_is_found():
    center, target = torch.tensor([1.0, 0.0]), torch.diag(torch.tensor([1, 1 / 4001]))
    options = {"constraint": constraints.Affine([[0.0, 1.0]], [0.0]), "delta": 0.0005, "lr": 1e-4}
    _, sampler, closure = prepared(
        lambda x: half_square(x - center) + x @ torch.randn(2) / 8**0.5, 2 * center, **options
    )
    assert tune(sampler, closure).delta == [0.0005]
    hessian, skew = target.inverse(), chain_of(sampler.param_groups[0], 2)[0]
    eta = 0.0313 * theory.max_stable_step(hessian, skew)
    laws = [
        theory.euler_moments(hessian, skew, eta, k, center, target, gradient_noise=torch.eye(2) / 8)
        for k in range(101)
    ]
    assert min(theory.gaussian_w2(*law, [0, 0], target) for law in laws) <= 0.05


@pytest.mark.parametrize(
    ("curvatures", "reason"),
    [([1, 1.5, 2], "No skew"), ([0, 1, 500], "flat"), ([1] * 100 + [500] * 100, "No few")],
)
def test_no_skew_where_none_helps(curvatures, reason):
    curvatures = torch.tensor(curvatures, dtype=torch.float32)
    _, sampler, closure = prepared(
        lambda x: curvatures @ x.square() / 2, torch.ones(len(curvatures)), skew=skews.Block(1.0)
    )
    report = tune(sampler, closure)
    assert sampler.param_groups[0]["skew"] is None
    assert reason in str(report)
    assert report.lr[0] * curvatures.max() == pytest.approx(2 - 2 / 1.05**2, rel=0.1)


def test_a_large_group_gets_a_few_planes_from_products():
    potential, covariance = gaussian([1, 2, *torch.linspace(200, 400, 298).tolist()])
    _, sampler, closure = prepared(potential, torch.zeros(300).double())
    report, hessian, group = tune(sampler, closure), covariance.inverse(), sampler.param_groups[0]
    assert group["skew"].slow.shape == (2, 300)
    assert theory.spectral_rate(hessian, chain_of(group, 300)[0]) > 20
    assert exact_bias(hessian, group) < 0.06
    assert report.gain > 10


def test_one_stiff_direction_serves_several_slow_ones():
    potential, covariance = gaussian([1] * 3 + [3000])
    _, sampler, closure = prepared(potential, torch.zeros(4))
    tune(sampler, closure)
    assert theory.spectral_rate(covariance.inverse(), chain_of(sampler.param_groups[0], 4)[0]) > 50


@pytest.mark.slow
def test_under_keep_feasible_the_skew_stays_within_an_equality():
    potential, _ = gaussian([1, 2, 100, 400])

    def guarded(x):
        assert x.sum().item() == pytest.approx(3)
        return potential(x)

    plane = constraints.Affine([[1.0] * 4], [3.0])
    _, sampler, closure = prepared(guarded, torch.zeros(4).double(), constraint=plane, keep_feasible=True)
    tune(sampler, closure)
    skew = chain_of(sampler.param_groups[0], 4)[0]
    assert skew.norm() > 1
    assert skew.sum(0).abs().max() < 1e-9


def share_inside(delta):
    """Of the density exp(-100 x - min(x, 0)^2 / delta), which is an exponential with a soft wall."""
    a = 100 * math.sqrt(delta / 2)
    return 1 / (1 + a * stats.norm.cdf(a) / stats.norm.pdf(a))


@pytest.mark.parametrize(
    "options", slow_except([{}, {"momentum": 0.8}, {"keep_feasible": True, "noise": "averaged"}], {}), ids=str
)
def test_walls_set_the_step_where_there_is_no_curvature(options):
    chains = 4000
    box = constraints.Box(lower=0.0)
    _, sampler, closure = prepared(
        lambda x: 100 * x.sum(), -torch.ones(chains, 1), constraint=box, chains=chains, **options
    )
    (delta,) = tune(sampler, closure, 200).delta
    # The wall is made as soft as lets 0.7 draws cross it for each inside, at the density that probes find
    # there. Those see 0.8 of the true 100, as it falls along them, and over 20 seeds their sd is 7.4.
    density = 0.7 * math.sqrt(4 / (math.pi * delta))
    assert density > 80 - z_limit(1) * 7.4
    assert share_inside(delta) < 0.8

    for _ in range(150):
        sampler.step(closure)
    x = sampler.iterates()[0]
    inside = x[x >= 0]
    error = z_limit(2) * math.sqrt(1 / len(inside) - 1 / chains)
    assert len(inside) / chains == pytest.approx(share_inside(delta), rel=0.05 + error)
    assert 100 * inside.mean() == pytest.approx(1, abs=0.05 + z_limit(2) / math.sqrt(len(inside)))


def test_each_group_gets_its_own_step_and_a_resting_one_none():
    wide, narrow, resting = (torch.ones(2, requires_grad=True) for _ in range(3))
    groups = [
        {"params": [wide]},
        {"params": [resting], "lr": 0.0},
        {"params": [narrow], "lr": torch.tensor(1.0)},
    ]
    sampler = PNSGLD(groups, 1.0, num_data=1, fused=False)
    report = tune(sampler, lambda: (half_square(wide) + half_square(100 * narrow) + resting.sum()).backward())
    assert report.lr == pytest.approx([0.186, 0, 0.186e-4], rel=0.05)
    assert isinstance(sampler.param_groups[2]["lr"], torch.Tensor)
    assert resting.tolist() == [1, 1]


@pytest.mark.slow
def test_coupled_groups_stay_within_the_tolerance():
    parts = [torch.ones(1, requires_grad=True) for _ in range(4)]
    hessian = torch.ones(4, 4).double() + 0.1 * torch.eye(4)
    sampler = PNSGLD([{"params": [part]} for part in parts], 1.0, num_data=1, fused=False)
    report = tune(sampler, lambda: (torch.cat(parts) @ hessian.float() @ torch.cat(parts) / 2).backward())
    assert exact_bias(hessian, {"skew": None, "lr": max(report.lr), "num_data": 1}) < 0.06


def test_the_trial_takes_the_samplers_own_steps():
    seen = []

    def potential(x):
        seen.append(x.detach().clone())
        return half_square(x) / 10

    _, sampler, closure = prepared(potential, torch.zeros(2000).double(), num_data=10)
    eta = tune(sampler, closure, 100).lr[0] / 10
    noise = seen[-1] - (1 - eta) * seen[-2]
    assert noise.var() == pytest.approx(2 * eta, rel=4 * math.sqrt(2 / 2000))


@pytest.mark.slow
def test_it_backs_off_when_a_trial_diverges():
    _, sampler, closure = prepared(half_square, torch.zeros(2))
    calm, calls = tune(sampler, closure).lr[0], itertools.count()
    _, sampler, closure = prepared(
        lambda x: half_square(x) * (math.nan if next(calls) == 480 else 1), torch.zeros(2)
    )
    report = tune(sampler, closure)
    assert report.lr[0] == pytest.approx(calm / 3)
    assert "1 trial(s) diverged" in str(report)


def network(**options):
    ensemble = Ensemble(lambda: nn.Sequential(nn.Linear(3, 20), nn.Tanh(), nn.Linear(20, 1)), 2)
    sampler = PNSGLD(
        ensemble.parameters(), 0.01, num_data=500, chains=2, constraint=constraints.L2Ball(3.0), **options
    )

    def closure():
        sampler.zero_grad()
        x = torch.randn(32, 3)
        ensemble.loss(nn.functional.mse_loss, x, x[:, :1].sin()).backward()

    return ensemble, sampler, closure


def snapshot(ensemble, sampler):
    state = copy.deepcopy(sampler.state_dict())
    options = [{k: v for k, v in group.items() if k != "constraint"} for group in state["param_groups"]]
    return (
        copy.deepcopy(ensemble.state_dict()),
        state["state"],
        [p.grad.clone() for p in ensemble.parameters()],
    ), options


@pytest.mark.parametrize("failing_call", [0, 30, 70, 99])
def test_an_interrupt_leaves_everything_as_it_was(failing_call):
    ensemble, sampler, closure = network(momentum=0.9, keep_feasible=True)
    sampler.step(closure)
    (tensors, options), calls = snapshot(ensemble, sampler), itertools.count()

    def interrupted():
        closure()
        if next(calls) == failing_call:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tune(sampler, interrupted, 100)
    torch.testing.assert_close(snapshot(ensemble, sampler)[0], tensors, rtol=0, atol=0)
    assert snapshot(ensemble, sampler)[1] == options


@pytest.mark.slow
def test_a_trace_and_the_step_count_miss_the_warm_up_and_nothing_adapts_later():
    ensemble, sampler, closure = network(seed=3)
    trace, calls = Trace(sampler, ensemble), []
    report = tune(sampler, lambda: calls.append(closure()), 200)
    group = sampler.param_groups[0]
    assert (len(calls), len(trace), sampler.step_count, group["step"], group["seed"]) == (200, 0, 0, 0, 3)
    for _ in range(50):
        sampler.step(closure)
    assert (len(trace), [group["lr"]], [group["delta"]]) == (50, report.lr, report.delta)
    assert tune(sampler, closure, 200, tolerance=0.005).delta[0] < report.delta[0] / 2


def test_a_scheduler_made_before_is_reported():
    _, sampler, closure = prepared(half_square, torch.zeros(2))
    schedules.CyclicalCosine(sampler, 10)
    with pytest.warns(UserWarning, match="scheduler"):
        report = tune(sampler, closure, 100)
    assert schedules.CyclicalCosine(sampler, 10).get_last_lr() == report.lr


def test_a_tuned_checkpoint_resumes_in_a_sampler_that_was_never_tuned():
    curvatures = torch.tensor([1.0, 900.0])

    def build(start):
        return prepared(lambda x: curvatures @ x.square() / 2, start, constraint=constraints.L2Ball(2.0))

    x, sampler, closure = build(torch.ones(2))
    assert tune(sampler, closure, 100).skew[0] is not None
    file = io.BytesIO()
    torch.save(sampler.state_dict(), file)
    file.seek(0)
    resumed_x, resumed, resumed_closure = build(x.detach())
    resumed.load_state_dict(torch.load(file, weights_only=True))
    for _ in range(20):
        sampler.step(closure)
        resumed.step(resumed_closure)
    assert torch.equal(resumed_x, x)


def test_bad_input():
    x, sampler, closure = prepared(half_square, torch.ones(2))
    for call, error, message in [
        (lambda: tune(torch.optim.SGD([x], 0.1), closure), TypeError, "PNSGLD"),
        (lambda: tune(sampler, None), TypeError, "closure"),
        (lambda: tune(sampler, lambda: half_square(x)), ValueError, "backward"),
        (lambda: tune(sampler, lambda: (x.sum() * math.nan).backward()), DivergenceError, "not finite"),
        (lambda: tune(sampler, closure, 0), ValueError, "steps"),
        (lambda: tune(sampler, closure, tolerance=0), ValueError, "tolerance"),
        (lambda: tune(sampler, closure, skew=skews.Block(1.0)), ValueError, "skew"),
        (lambda: tune(*prepared(half_square, x.detach(), temperature=0.0)[1:]), ValueError, "temperature"),
        (lambda: tune(*prepared(half_square, x.detach(), lr=0.0)[1:]), ValueError, "lr > 0"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert (x.tolist(), sampler.param_groups[0]["lr"]) == ([1, 1], 1.0)


@pytest.mark.parametrize("framework", ["accelerate", "lightning"])
def test_a_wrapped_sampler_is_tuned_as_the_bare_one(framework):
    module = pytest.importorskip(framework)
    reports = []
    for wrapped in (False, True):
        x = torch.zeros(2, requires_grad=True)
        sampler = handle = PNSGLD([x], lr=1.0, num_data=1, seed=0)
        if wrapped and framework == "accelerate":
            handle = module.Accelerator(cpu=True).prepare(sampler)
        elif wrapped:
            handle = module.pytorch.core.optimizer.LightningOptimizer(sampler)
        reports.append(tune(handle, lambda x=x: half_square(3 * x).backward(), 60))
        assert sampler.param_groups[0]["lr"] == reports[-1].lr[0] < 1
    assert reports[0].lr == reports[1].lr
