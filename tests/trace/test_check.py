"""`check`, on draws whose law is known: they are set by hand after a sampler's steps."""

import math
import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal, Poisson

from torch_pnsgld import PNSGLD, AdaptivePNSGLD, Ensemble, FisherPNSGLD, SamplerWarning, Trace, constraints
from torch_pnsgld.trace.answers._mixing import ess_and_growth

from .test_moments import walk

N, D = 400, 6


def holding(weights, fit=None, constraint=None):
    """Return a trace of a linear model whose draws are `[chain, draw, outputs, D]`."""
    chains, _, outputs, _ = weights.shape
    model = Ensemble(lambda: nn.Linear(D, outputs, bias=False), chains)
    options = {"num_data": N, "chains": chains, "fused": False, "constraint": constraint}
    path = list(weights.unbind(1))
    if fit is None:
        sampler = PNSGLD(model.parameters(), 1e-3, **options)
    else:
        sampler = AdaptivePNSGLD(model.parameters(), adapt_steps=8, **options)
        path = [fit] * 8 + path
    sampler.register_step_post_hook(lambda *_: model.weight.data.copy_(path[sampler.step_count - 1]))
    trace = Trace(sampler, model)
    walk(sampler, len(path))
    return trace


def regression(noise=1.0):
    """Return the true weights, and held-out examples. The posterior is about N(truth, I / N)."""
    truth, x = torch.randn(1, D), torch.randn(600, D)
    return truth, (x, x @ truth.T + noise * torch.randn(600, 1))


def around(truth, scale=1.0, chains=1, draws=20):
    return truth + scale * torch.randn(chains, draws, *truth.shape) / math.sqrt(N)


def unit_normal(output):
    return Normal(output, 1.0)


def kinds(verdict):
    assert verdict.ok == (not verdict.problems)
    return [text.partition(":")[0] for text in verdict.problems]


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.8])
def test_the_effective_sample_size_of_an_autoregression(rho):
    x = torch.randn(50, 100, 40, dtype=torch.float64)
    for t in range(1, 100):
        x[:, t] = rho * x[:, t - 1] + math.sqrt(1 - rho**2) * x[:, t]
    lags = torch.arange(100)
    exact = 50 / float((rho ** (lags - lags[:, None]).abs()).mean())  # from the variance of a chain's mean
    effective, growth = ess_and_growth(x)
    assert effective == pytest.approx(exact, rel=0.1) and growth == pytest.approx(1, abs=0.03)
    assert ess_and_growth(torch.randn(50, 100, 40).cumsum(1))[1] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("chains", [1, 12])
def test_exact_draws_pass(chains):
    truth, (x, y) = regression()
    trace = holding(around(truth, chains=chains), fit=truth)
    verdict = trace.check(zip(x.split(50), y.split(50), strict=True), unit_normal)
    assert kinds(verdict) == kinds(trace.check()) == kinds(trace.check(x[:1])) == []
    assert verdict.draws == 20 * chains and verdict.effective_draws > 12 * chains and verdict.agreement > 0.99
    assert verdict.log_density == pytest.approx(trace.log_predictive_density((x, y), unit_normal))
    assert verdict.fit_log_density == pytest.approx(unit_normal(x @ truth.T).log_prob(y).mean().item())
    low, high = trace.predictive(x, unit_normal).quantile([0.1, 0.9])
    assert verdict.coverage == pytest.approx(((low < y) & (y < high)).double().mean().item(), abs=0.002)
    assert 1 < verdict.spread < 4  # the top eigenvalue of a sample covariance whose own are all 1
    assert "coverage" in str(verdict) and str(verdict).endswith("No problem found.")


@pytest.mark.parametrize("chains", [1, 30])
@pytest.mark.parametrize("call", ["predict", "predictions", "predictive", "log_predictive_density"])
def test_a_random_walk_is_reported_once_at_the_first_prediction(call, chains):
    truth, data = regression()
    trace = holding(truth + around(0 * truth, 0.2, chains).cumsum(1))
    arguments = {"predictive": (data[0], unit_normal), "log_predictive_density": (data, unit_normal)}
    with pytest.warns(UserWarning, match="Not mixed.*Run longer") as caught:
        for _ in range(2):
            getattr(trace, call)(*arguments.get(call, data[:1]))
    assert [warning.filename for warning in caught] == [__file__]
    assert kinds(trace.check()) == ["Not mixed"]


def test_a_run_that_is_too_short_is_told_to_mend_that_first():
    truth, data = regression()
    verdict = holding(3 + truth + 0.01 * torch.randn(1, 20, 1, D).cumsum(1)).check(data, unit_normal)
    assert kinds(verdict)[:2] == ["Not mixed", "Wrong coverage"] and "Do that first" in verdict.problems[0]


def test_draws_that_have_left_the_fit():
    truth, data = regression()
    trace = holding(around(truth.roll(1) - truth), fit=truth)
    with pytest.warns(UserWarning, match="Lost the fit.*prior"):
        trace.predict(data[0])
    assert kinds(trace.check(data, unit_normal))[:2] == ["Lost the fit", "Worse than the fit"]


@pytest.mark.parametrize(
    ("noise", "scale", "words"),
    [(2.0, 1.0, "Raise the likelihood"), (0.5, 1.0, "Lower the"), (1.0, 1 / 8, "not a sum")],
)
def test_a_wrong_noise_level_and_a_summed_loss(noise, scale, words):
    truth, data = regression(noise)
    assert words in holding(around(truth, scale)).check(data, unit_normal).problems[0]


@pytest.mark.parametrize("temperature", [1, 20])
def test_a_plain_squared_error_is_named(temperature):
    """With a noise of sd s, it samples at a temperature of 1 / (2 s^2)."""
    truth, data = regression()
    problems = holding(around(truth, math.sqrt(temperature), chains=4)).check(data, unit_normal).problems
    found = [
        float(text.split("about ")[1].split()[0]) for text in problems if "plain mse_loss is not" in text
    ]
    assert found == ([pytest.approx(temperature, rel=0.4)] if temperature > 1 else [])


def test_exact_draws_pass_where_the_training_set_covers_a_direction_thinly():
    """So it is in any network. Here the held-out inputs have 9 times the variance along one axis."""
    truth, (x, _) = regression()
    x[:, 0] *= 3
    data = (x, x @ truth.T + torch.randn(len(x), 1))
    assert kinds(holding(around(truth, chains=4)).check(data, unit_normal)) == []


@pytest.mark.parametrize(("room", "expected"), [(100.0, ["Too narrow"]), (0.02, [])])
def test_only_a_wall_that_is_near_excuses_narrow_draws(room, expected):
    truth, data = regression()
    box = constraints.Box(truth[0] - room, truth[0] + room)
    draws = around(truth, 1 / 8).clamp(truth - room / 2, truth + room / 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplerWarning)  # the sampler finds the box small
        assert kinds(holding(draws, constraint=box).check(data, unit_normal)) == expected


@pytest.mark.parametrize("way", ["save", "state_dict", "directory", "resumed before a draw"])
def test_the_fit_is_stored_with_the_draws(way, tmp_path):
    model, (_, data) = nn.Linear(D, 1), regression()
    sampler = FisherPNSGLD(model.parameters(), num_data=N, total_steps=12, fit_fraction=0.5)
    whole, trace = (Trace(sampler, model, thin=2, directory=path) for path in (None, tmp_path / "a"))
    walk(sampler, 6)
    if way == "resumed before a draw":
        trace = Trace(sampler, model, thin=2, directory=tmp_path / "b")
        trace.load_state_dict(whole.state_dict())
    walk(sampler, 6)
    if way == "state_dict":
        trace = Trace(sampler, model)
        trace.load_state_dict(whole.state_dict())
    else:
        whole.save(tmp_path / "c")
        trace = Trace.load(tmp_path / {"directory": "a", "save": "c"}.get(way, "b"), model)
    verdict = whole.check(data, unit_normal)
    assert verdict.fit_log_density is not None and str(trace.check(data, unit_normal)) == str(verdict)


@pytest.mark.parametrize(
    ("factor", "expected"),
    [(1.0, []), (5.0, ["Overconfident"]), (0.3, ["Underconfident"]), (0.0, ["At chance"])],
)
def test_a_classifier(factor, expected):
    truth, x = 0.6 * torch.randn(4, D), torch.randn(2000, D)
    y = Categorical(logits=x @ truth.T).sample()
    y[::5] = -100
    verdict = holding(around(factor * truth, 2.0)).check((x, y), lambda logits: Categorical(logits=logits))
    assert kinds(verdict)[:1] == expected and verdict.coverage is None


def test_counts_are_covered_at_the_nominal_rate():
    truth, x = 0.2 * torch.randn(1, D), torch.randn(2000, D)
    verdict = holding(around(truth)).check(
        (x, torch.poisson((x @ truth.T).exp())), lambda out: Poisson(out.exp())
    )
    assert verdict.coverage == pytest.approx(0.8, abs=4 * math.sqrt(0.16 / 2000))


def test_dropped_draws_leave_chains_of_unequal_length():
    truth, data = regression()
    wall = torch.full([D], -9.0).index_fill(0, torch.tensor(0), truth[0, 0])
    trace = holding(around(truth, chains=3, draws=90), constraint=constraints.Box(wall))
    for verdict in (trace.check(data, unit_normal, feasible="drop"), trace.check(feasible="drop")):
        assert verdict.ok and verdict.draws == trace.inside().sum()
    with pytest.raises(ValueError, match="held-out"):
        trace.check(likelihood=unit_normal)


@pytest.mark.parametrize(("total", "resumed_at"), [(200, None), (333, 30), (333, 300)])
def test_a_planned_run_gives_about_twenty_even_draws_up_to_its_end(tmp_path, total, resumed_at):
    sampler = FisherPNSGLD([torch.zeros(2, requires_grad=True)], num_data=10, total_steps=total)
    trace, thinned = Trace(sampler, directory=tmp_path), Trace(sampler, thin=1)
    walk(sampler, resumed_at or 30)
    if resumed_at:
        trace = Trace(sampler, directory=tmp_path)
    if sampler.step_count == 30:
        with pytest.raises(ValueError, match=r"no draws.*total_steps"):
            trace.draws()
    following = sampler.step_count + trace._recorder.steps_to_next_draw()
    walk(sampler, total - sampler.step_count)
    assert 18 <= len(trace) <= 22 and trace.steps[-1] == total and following in trace.steps
    assert len(set(torch.tensor(trace.steps).diff().tolist())) == 1
    assert thinned.steps == list(sampler.sampling_steps())
