import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.draws import trace_of
from tests.helpers import slow_except, z_limit
from torch_pnsgld import PNSGLD, Ensemble, Moments, Trace
from torch_pnsgld.trace.answers import _predict, _predictive


@pytest.mark.slow
def test_a_conjugate_regression_and_its_coverage():
    n = 24
    d = 4
    noise = 0.5
    chains = 2000
    x = torch.randn(n + 8, d)
    weights = torch.randn(d, 1)
    (x, new), (y, _) = x.split(n), (x @ weights + noise * torch.randn(n + 8, 1)).split(n)
    covariance = torch.linalg.inv(x.T @ x / noise**2 + torch.eye(d))
    center = covariance @ x.T @ y / noise**2
    new *= 3  # far out, so that the weights' uncertainty is over half of the variance
    exact = D.Normal(new @ center, (noise**2 + (new @ covariance * new).sum(1, keepdim=True)).sqrt())

    weight = torch.zeros(chains, 1, d, requires_grad=True)
    sampler = PNSGLD(
        [("weight", weight)], 0.005, num_data=1, chains=chains, noise="averaged", weight_decay=1, fused=False
    )
    trace, moments = (kind(sampler, burn_in=60, thin=40) for kind in (Trace, Moments))
    for _ in range(260):  # the slowest direction relaxes in about 5 steps, so these draws are independent
        weight.grad = (weight.detach() @ x.T - y.T) @ x / noise**2
        sampler.step()
    error = z_limit(100) / math.sqrt(5 * chains)
    sd = covariance.diag().sqrt()
    assert ((moments.mean["weight"] - center.T).abs() < error * sd).all()
    assert ((moments.std["weight"] / sd - 1).abs() < error / 2**0.5).all()

    options = {"likelihood": lambda output: D.Normal(output, noise), "model": nn.Linear(d, 1, bias=False)}
    predictive = trace.predictive(new, **options)
    q = torch.tensor([0.025, 0.5, 0.9])
    assert ((predictive.mean - exact.mean).abs() < error * exact.stddev).all()
    assert ((predictive.stddev / exact.stddev - 1).abs() < error / 2**0.5).all()
    # A plain sample quantile at 2.5% errs by 2.7 / sqrt(n) sd, and that of a mixture by less.
    assert ((predictive.quantile(q) - exact.icdf(q[:, None, None])).abs() < 2.7 * error * exact.stddev).all()
    targets = exact.mean + exact.stddev * torch.linspace(-1.5, 1.5, 8)[:, None]
    torch.testing.assert_close(predictive.log_prob(targets), exact.log_prob(targets), atol=2 * error, rtol=0)
    density = trace.log_predictive_density((new, targets), **options)
    assert density == pytest.approx(exact.log_prob(targets).mean().item(), abs=2 * error)

    # Each held-out point has its own weights from the posterior, so 95% is exact, to within 0.4%.
    held_out = 2 * torch.randn(3000, d)
    truths = D.MultivariateNormal(center[:, 0], covariance).sample([3000])
    observed = (held_out * truths).sum(1, keepdim=True) + noise * torch.randn(3000, 1)
    few = trace_of({"weight": trace.draws()["weight"][:100]})
    low, high = few.predictive(held_out, **options).quantile([0.025, 0.975])
    assert 0.93 < ((low < observed) & (observed < high)).double().mean() < 0.97


class Skewed(D.Distribution):
    """A user's own, whose constructor changes its argument, and which states no support."""

    def __init__(self, raw):
        self.rate = raw.exp()
        super().__init__(raw.shape, validate_args=False)

    def log_prob(self, value):
        return stats_like(self).log_prob(value)

    def cdf(self, value):
        return stats_like(self).cdf(value.clamp(min=0))

    def sample(self, sample_shape=()):
        return stats_like(self).sample(sample_shape)


def stats_like(skewed):
    return D.Exponential(skewed.rate, validate_args=False)


FAMILIES = {
    "narrow normal": (lambda m: D.Normal(m, 0.01), lambda m: stats.norm(m, 0.01)),
    "student": (lambda m: D.StudentT(3.0, m, 0.5), lambda m: stats.t(3, m, 0.5)),
    "cauchy": (lambda m: D.Cauchy(m, 2.0), lambda m: stats.cauchy(m, 2)),
    "laplace": (lambda m: D.Laplace(m, 1.0), lambda m: stats.laplace(m)),
    "uniform": (lambda m: D.Uniform(m - 3, m + 3), lambda m: stats.uniform(m - 3, 6)),
    "lognormal": (lambda m: D.LogNormal(m, 1.5), lambda m: stats.lognorm(1.5, scale=np.exp(m))),
    "gamma": (lambda m: D.Gamma(0.5, m.exp()), lambda m: stats.gamma(0.5, scale=np.exp(-m))),
    "weibull": (lambda m: D.Weibull(m.exp(), 2.0), lambda m: stats.weibull_min(2, scale=np.exp(m))),
    "beta": (lambda m: D.Beta(m.exp(), 2.0), lambda m: stats.beta(np.exp(m), 2)),
    "poisson": (lambda m: D.Poisson(40 * m.exp()), lambda m: stats.poisson(40 * np.exp(m))),
    "bernoulli": (lambda m: D.Bernoulli(logits=m), lambda m: stats.bernoulli(1 / (1 + np.exp(-m)))),
    "binomial": (lambda m: D.Binomial(9, logits=m), lambda m: stats.binom(9, 1 / (1 + np.exp(-m)))),
    "geometric": (lambda m: D.Geometric(logits=m), lambda m: stats.geom(1 / (1 + np.exp(-m)), loc=-1)),
    "negative binomial": (
        lambda m: D.NegativeBinomial(3, logits=m),
        lambda m: stats.nbinom(3, 1 / (1 + np.exp(m))),
    ),
    "mirrored": (
        lambda m: D.TransformedDistribution(D.Exponential(torch.ones_like(m)), D.AffineTransform(m, -2.0)),
        lambda m: stats.weibull_max(1, m, 2),
    ),
    "own": (Skewed, lambda m: stats.expon(scale=np.exp(-m))),
}


def lines(outputs=1, draws=7):
    weights = torch.randn(1, draws, outputs, 2, dtype=torch.float64) / 2
    x = torch.randn(5, 2, dtype=torch.float64)
    trace = trace_of({"weight": weights})
    trace._model = nn.Linear(2, outputs, bias=False).double()
    return trace, x, x @ weights[0].mT


@pytest.mark.parametrize("family", slow_except(FAMILIES, "narrow normal", "poisson", "mirrored", "own"))
def test_mixtures_agree_with_scipy(family, monkeypatch):
    monkeypatch.setattr(_predictive, "_ENTRIES", 20)
    (trace, x, outputs), (make, reference) = lines(), FAMILIES[family]
    predictive = trace.predictive(DataLoader(x, batch_size=3), lambda output: make(output[:, 0]))
    law = reference(outputs[..., 0].numpy())
    levels = [1e-4, 0.3, 0.975]
    is_discrete = hasattr(law, "pmf")
    for level, found in zip(levels, predictive.quantile(levels).numpy(), strict=True):
        if is_discrete:
            assert (law.cdf(found).mean(0) >= level).all() and (law.cdf(found - 1).mean(0) < level).all()
        else:
            np.testing.assert_allclose(law.cdf(found).mean(0), level, rtol=1e-6)
    samples = predictive.sample([2000])
    middle = predictive.quantile(0.3)
    expected = law.cdf(middle.numpy()).mean(0)
    np.testing.assert_allclose(predictive.cdf(middle), expected, rtol=1e-6)
    np.testing.assert_allclose(
        (samples <= middle).double().mean(0), expected, atol=z_limit(80) * 0.5 / 2000**0.5
    )
    if family != "mirrored":  # torch gives it no support
        density = (law.pmf if is_discrete else law.pdf)(samples[:2, None].numpy()).mean(1)
        np.testing.assert_allclose(predictive.log_prob(samples[:2]).exp(), density, rtol=1e-5)
    if family not in ("cauchy", "mirrored", "own"):
        np.testing.assert_allclose(predictive.mean, law.mean().mean(0), rtol=1e-6)
        np.testing.assert_allclose(predictive.variance, law.var().mean(0) + law.mean().var(0), rtol=1e-6)


@pytest.mark.parametrize("in_a_loop", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda m: D.Independent(D.Normal(m, 0.5), 1),
        lambda m: D.MultivariateNormal(m, torch.eye(5).double() + m.square().mean()),
        lambda m: D.LowRankMultivariateNormal(m, m[:2].T, m[0].exp()),
        lambda m: D.Dirichlet(m.exp()),
        lambda m: D.Categorical(logits=m),
        lambda m: D.MixtureSameFamily(D.Categorical(logits=-m), D.Normal(m, 1.0)),
    ],
)
def test_likelihoods_with_several_outputs(make, in_a_loop, monkeypatch):
    monkeypatch.setattr(_predict, "_ACTIVATIONS", 60 if in_a_loop else 2**20)
    trace, x, outputs = lines(outputs=5, draws=5)  # equal lengths, so that a wrong broadcast would not raise
    each = [make(output) for output in outputs]
    predictive = pickle.loads(pickle.dumps(trace.predictive(x, make)))
    y = predictive.sample()
    assert (predictive.batch_shape, predictive.event_shape) == (each[0].batch_shape, each[0].event_shape)
    expected = torch.stack([law.log_prob(y) for law in each]).exp().mean(0).log()
    torch.testing.assert_close(predictive.log_prob(y), expected)
    assert trace.log_predictive_density((x, y), make) == pytest.approx(expected.mean().item())
    if isinstance(each[0], D.Categorical):
        torch.testing.assert_close(predictive.probs, outputs.softmax(-1).mean(0))
        assert torch.equal(predictive.quantile(0.5), (predictive.probs.cumsum(-1) < 0.5).sum(-1).double())
    elif isinstance(each[0], D.MultivariateNormal):
        means, sds = (torch.stack([getattr(law, name)[1, 2] for law in each]) for name in ("mean", "stddev"))
        root = optimize.brentq(lambda y: stats.norm(means, sds).cdf(y).mean() - 0.9, -99, 99)
        assert predictive.quantile(0.9)[1, 2].item() == pytest.approx(root)
    else:
        torch.testing.assert_close(predictive.cdf(predictive.quantile(0.9)), torch.full_like(y, 0.9))


@pytest.mark.parametrize("chains", [None, 3])
@pytest.mark.parametrize("held", ["read from the model", "captured", "outside the model"])
def test_the_likelihood_sees_each_draws_noise_scale(chains, held, device):
    def make():
        model = nn.Linear(2, 1)
        if held != "outside the model":
            model.log_noise = nn.Parameter(torch.zeros(()))
        return model

    model = (Ensemble(make, chains) if chains else make()).to(device)
    log_noise = getattr(
        model, "log_noise", torch.zeros([chains] if chains else [], device=device, requires_grad=True)
    )
    named = {**dict(model.named_parameters()), "log_noise": log_noise}
    sampler = PNSGLD(named.items(), 0.1, num_data=1, chains=chains, fused=False)
    trace = Trace(sampler, model)
    x = torch.randn(6, 2)
    y = torch.randn(6, 1)
    for _ in range(4):
        for param in named.values():
            param.grad = param.detach().clone()
        sampler.step()

    def likelihood(output):
        return D.Normal(output, (model.log_noise if held == "read from the model" else log_noise).exp())

    draws = trace.feasible()
    each = D.Normal(x @ draws["weight"].mT + draws["bias"][:, None], draws["log_noise"].exp()[:, None, None])
    expected = each.log_prob(y).exp().mean(0).log()
    torch.testing.assert_close(trace.predictive(x, likelihood).log_prob(y), expected)
    loader = DataLoader(TensorDataset(x, y[:, 0]), batch_size=5)  # the last batch is short, and y is flat
    assert trace.log_predictive_density(loader, likelihood) == pytest.approx(expected.mean().item(), rel=1e-5)
    torch.testing.assert_close(
        trace.predictions(x, transform=lambda output: likelihood(output).scale), each.scale
    )


def test_a_target_with_several_entries_counts_once():
    trace, x, outputs = lines(outputs=3)
    y = torch.randn(5, 3, dtype=torch.float64)
    expected = D.Normal(outputs, 1.0).log_prob(y).sum(-1).exp().mean(0).log().mean().item()
    for loader in ((x, y), [[x[:2], y[:2]], [x[2:], y[2:]]], {"input": x, "labels": y}):
        assert trace.log_predictive_density(loader, lambda m: D.Normal(m, 1.0)) == pytest.approx(expected)


def test_all_the_inputs_of_a_sample_share_one_draw():
    trace, x, outputs = lines()
    samples = trace.predictive(list(x.split(2)), lambda m: D.Normal(m, 1e-9)).sample([4, 5])
    assert samples.shape == (4, 5, 5, 1)
    assert ((samples[:, :, None] - outputs).abs().amax((-1, -2)).amin(-1) < 1e-6).all()


def normal(output):
    return D.Normal(output, 1.0)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda t, x: t.predictive(x), TypeError, "must return a torch.distributions"),
        (lambda t, x: t.predictive(x, D.Normal(0.0, 1.0)), TypeError, "must be a function"),
        (lambda t, x: t.predictive(x, normal).quantile(95), ValueError, "below 1"),
        (lambda t, x: t.predictive(x, normal).log_prob(x[:, 0]), ValueError, r"shape \(5,\).*\(5, 1\)"),
        (
            lambda t, x: t.predictive(x, lambda m: D.VonMises(m, 1.0)).quantile(0.5),
            NotImplementedError,
            "sample",
        ),
        (lambda t, x: t.log_predictive_density(x, normal), TypeError, "followed by the target"),
        (lambda t, x: t.log_predictive_density((x, x[:3, 0]), normal), ValueError, "targets have shape"),
        (
            lambda t, x: t.log_predictive_density((x, x[:, 0]), lambda m: D.Independent(normal(m), 2)),
            ValueError,
            "first axis",
        ),
        (
            lambda t, x: t.log_predictive_density((x, x[:, 0]), lambda m: D.Poisson(m.exp())),
            UserWarning,
            "support",
        ),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call(*lines()[:2])


@pytest.mark.parametrize("axes", [0, 1])
def test_labels_of_minus_100_are_left_out(axes):
    weights = torch.randn(1, 3, 5, 4)
    tokens = torch.tensor([[1, 2, 0], [3, 0, 0], [4, 4, 4]])
    labels = torch.tensor([[0, 2, -100], [1, -100, -100], [-100] * 3])
    model = nn.Embedding(5, 4)
    trace = trace_of({"weight": weights})
    losses = [nn.functional.cross_entropy(w[tokens].mT, labels, reduction="none").sum(1) for w in weights[0]]
    expected = torch.stack(losses).neg().exp().mean(0).log()[:2].mean()

    def density(labels):
        def likelihood(logits):
            return torch.distributions.Independent(torch.distributions.Categorical(logits=logits), axes)

        return trace.log_predictive_density({"input": tokens, "labels": labels}, likelihood, model=model)

    assert density(labels) == pytest.approx(expected.item(), rel=1e-5)
    with pytest.warns(UserWarning, match="outside the likelihood's support"):
        assert density(labels.where(labels != 1, 4)) == -torch.inf
    with pytest.raises(ValueError, match="Every target is -100"):
        density(torch.full_like(labels, -100))


@pytest.mark.skipif(not hasattr(torch.distributions, "GeneralizedPareto"), reason="torch lacks it")
def test_a_likelihood_whose_cdf_fails_in_float64():
    predictive = trace_of({"weight": torch.ones(1, 2, 1, 1)}).predictive(
        torch.tensor([[2.0]]),
        lambda scale: torch.distributions.GeneralizedPareto(0.0, scale, 0.2),
        model=nn.Linear(1, 1, bias=False),
    )
    assert predictive.quantile(0.9).item() == pytest.approx(2 * (0.1**-0.2 - 1) / 0.2, rel=1e-5)
