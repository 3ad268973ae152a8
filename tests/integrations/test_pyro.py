"""`sample_model`, against conjugate posteriors and quadrature."""

import math

import pytest
import torch
from scipy import stats

from tests.helpers import slow_except, z_limit
from torch_pnsgld import SamplerWarning, Trace, constraints, sample

pyro = pytest.importorskip("pyro")
dist = pyro.distributions
pytestmark = pytest.mark.filterwarnings("ignore:.*so few draws")
COUNTS, Y = torch.tensor([3.0, 0.0, 2.0]), torch.tensor([0.5, 1.5, -0.2, 1.0])


def run(model, *args, **options):
    from torch_pnsgld.integrations.pyro import sample_model

    warmup = {} if "init" in options else {"warmup": 100}
    return sample_model(model, args, **{**warmup, "steps": 100, "seed": 0, "progress": False, **options})


def potential_of(model):
    """Return the potential as `sample` batches it, and the model's results."""
    from torch_pnsgld.integrations._pyro import Posterior, find_starts
    from torch_pnsgld.sampling._potential import Potential

    posterior = Posterior(model)
    starts = find_starts(posterior, 3, may_fail=False)
    start = {name: x[0] for name, x in starts.items()}
    posterior.settle(start)
    potential = Potential(posterior.potential, starts)
    potential(potential.start)
    assert potential.batched.is_plain_graph
    return potential, posterior.results(start, with_terms=True)


def assert_density(model, points, log_density):
    """Compare the potential of a model with one scalar site, and its gradient, with a formula."""
    x = torch.tensor(points, requires_grad=True)
    expected = -log_density(x)
    (slopes,) = torch.autograd.grad(expected.sum(), x)
    values, gradients = potential_of(model)[0](x.detach().unsqueeze(-1))
    inside = expected.isfinite()
    assert torch.equal(values.isfinite(), inside)
    torch.testing.assert_close(values[inside].diff().float(), expected[inside].diff().detach())
    torch.testing.assert_close(gradients[inside, 0], slopes[inside])


def error(draws, mean):
    """Return the worst error of a mean, as a share of what chance allows."""
    means = draws.double().mean(1)
    return float(((means.mean(0) - mean) / means.std(0)).abs().max()) * len(means) ** 0.5 / z_limit(8)


def conjugate(y):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.deterministic("square", (mean - Y.sum() / 5) ** 2)
    pyro.factor("nothing", 0 * mean)
    pyro.sample("picks", dist.Multinomial(5, weights), obs=COUNTS)
    with pyro.plate("rows", 3):
        pyro.sample("counts", dist.Poisson(rate), obs=COUNTS)
    with pyro.plate("more", len(y)):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


@pytest.mark.slow
def test_sites_have_their_own_values_and_are_exact_and_the_check_sees_five_percent():
    trace = run(conjugate, Y, chains=512, steps=150)
    draws, terms = trace.draws(), trace.to_arviz().log_likelihood
    assert list(draws) == ["rate", "weights", "mean", "square"] and set(terms) == {"picks", "counts", "y"}
    exact = {"rate": 7 / 4, "weights": (COUNTS + 1) / 8, "mean": Y.sum() / 5, "square": 1 / 5}
    assert max(error(draws[name], mean) for name, mean in exact.items()) < 1
    assert terms["y"].values == pytest.approx(stats.norm.logpdf(Y, draws["mean"].unsqueeze(-1)), abs=1e-5)
    assert error(draws["square"], 1 / 5 / 1.05) > 1


def test_a_support_may_depend_on_another_site():
    def model():
        pyro.sample("inner", dist.Uniform(0.0, pyro.sample("outer", dist.Uniform(0.0, 1.0))))

    draws = run(model).draws()
    assert error(draws["outer"], 1 / 2) < 1 and error(draws["inner"], 1 / 4) < 1


@pytest.mark.slow
def test_a_discrete_site_is_summed_out():
    def model():
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(pyro.sample("kind", dist.Bernoulli(share)), 0.5), obs=Y)

    grid = torch.linspace(0, 1, 1001).unsqueeze(-1)
    likelihood = (grid * (-2 * (Y - 1) ** 2).exp() + (1 - grid) * (-2 * Y**2).exp()).prod(1, keepdim=True)
    weights = likelihood * grid * (1 - grid)
    draws = run(model).draws()
    assert list(draws) == ["share"] and error(draws["share"], (weights * grid).sum() / weights.sum()) < 1


@pytest.mark.slow
def test_a_seed_repeats_a_set_holds_and_a_saved_run_goes_on(tmp_path):
    state, options = torch.get_rng_state(), {"chains": 4, "warmup": 20, "steps": 10}
    options["constraint"] = {"mean": constraints.Box(upper=0.0)}
    first = run(conjugate, Y, **options)
    again = run(conjugate, Y, log_likelihood=None, **options)
    assert torch.equal(first.draws()["rate"], again.draws()["rate"])
    assert "log_likelihood" not in again.to_arviz()
    assert torch.equal(state, torch.get_rng_state())
    first.save(tmp_path / "run")
    del options["warmup"]
    with pytest.warns(SamplerWarning, match="no use for chains=9"):
        more = run(conjugate, Y, init=Trace.load(tmp_path / "run"), **{**options, "chains": 9})
    assert more.steps[0] == 11 and more.draws()["mean"].max() < 0
    with pytest.raises(ValueError, match="Pass the constraint"):
        run(conjugate, Y, init=first)


@pytest.mark.parametrize("seed", slow_except(range(24), 0, 1))
def test_a_random_model_has_pyros_potential_and_gradient(seed):
    from .pyro_models import compare

    compare(seed)


@pytest.mark.slow
def test_the_random_models_see_a_density_that_goes_beyond_its_support(monkeypatch):
    from .pyro_models import compare

    monkeypatch.setattr("torch_pnsgld.integrations._pyro._supports._Site._check", lambda *_: None)
    with pytest.raises(AssertionError):
        for seed in range(24):
            compare(seed)


def flat(name="x", support=dist.constraints.real):
    return pyro.sample(name, dist.ImproperUniform(support, (), ()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not finite", "ignore:.*stuck")
def test_a_delay_stays_below_every_observation_and_a_start_is_found_far_away():
    def model():
        delay = pyro.sample("delay", dist.Normal(0.0, 1e3))
        pyro.sample("y", dist.Exponential(1.0).expand([4]).to_event(1), obs=Y - 50 - delay)

    draws = run(model, warmup=300, steps=400).draws()["delay"]  # its distance from the bound is exponential
    assert draws.max() <= Y.min() - 50 and error(draws, Y.min() - 50 - 1 / 4) < 1


@pytest.mark.parametrize("validates", [True, False])
@pytest.mark.parametrize("way", ["enumeration", "mixture"])
def test_a_component_whose_support_misses_an_observation_leaves_it_to_the_others(way, validates):
    def model():
        scales = flat() * torch.tensor([1.0, 3.0])
        kind = dist.Categorical(torch.ones(2))
        if way == "mixture":
            law = dist.MixtureSameFamily(kind, dist.Pareto(scales, 2.0))
        else:
            law = dist.Pareto(scales[pyro.sample("kind", kind)], 2.0)
        pyro.sample("y", law, obs=torch.tensor(2.0))

    with pyro.validation_enabled(validates):
        assert_density(model, [0.5, 1.5, 2.5], lambda x: (x**2 * ((x < 2) + 9 * (3 * x < 2))).log())


def test_the_weights_of_a_mixture_cannot_be_negative():
    def model():
        share = flat()
        weights = dist.Categorical(torch.stack([share, 1 - share]))
        pyro.sample("y", dist.MixtureSameFamily(weights, dist.Exponential(Y[:2])), obs=torch.tensor(0.0))

    assert_density(model, [-0.5, 0.2, 0.7, 1.2], lambda x: (1.5 - x).log().where(x * (1 - x) > 0, -math.inf))


def test_a_law_that_makes_another_keeps_the_others_support():
    class Delayed(dist.TorchDistribution):
        def __init__(self, delay):
            super().__init__(validate_args=False)
            self.delay = delay

        def log_prob(self, value):
            return dist.Exponential(1.0).log_prob(value - self.delay)

    def model():
        pyro.sample("y", Delayed(flat()), obs=torch.tensor(1.0))

    assert_density(model, [-1.0, 0.5, 1.5], lambda x: x.where(x < 1, -math.inf))


def test_data_outside_a_fixed_support_pass_only_where_validation_is_off():
    def model(validates):
        pyro.sample("y", dist.Poisson(flat(), validate_args=validates), obs=torch.tensor(2.5))

    assert_density(lambda: model(False), [1.0, 2.0, -1.0], lambda x: 2.5 * x.log() - x)
    with pytest.raises(ValueError, match=r"no density.*\['y'\].*support"):
        run(model, True)


def test_a_support_may_depend_on_a_discrete_site():
    def model():
        width = 1 + pyro.sample("wide", dist.Bernoulli(flat().sigmoid()))
        pyro.sample("y", dist.Normal(pyro.sample("inner", dist.Uniform(0.0, width)), 1.0), obs=Y[0])

    potential, results = potential_of(model)
    values = potential(torch.tensor([[0.0, 0.0], [0.0, 1.0], [2.0, 1.0]]))[0]
    chance, share = torch.tensor([[0.0, 0.0, 2.0], [0.0, 1.0, 1.0]]).sigmoid()
    narrow, wide = (dist.Normal(width * share, 1.0).log_prob(Y[0]).exp() for width in (1, 2))
    expected = -(((1 - chance) * narrow + chance * wide) * share * (1 - share)).log()
    torch.testing.assert_close(values.float(), expected)
    assert list(results) == ["shown/x"]


SEEN = torch.tensor([True, False, True])


@pytest.mark.slow
def test_missing_data_leave_the_rate_to_the_rest_and_are_imputed_under_a_flat_prior():
    def model():
        rate = flat("rate", dist.constraints.positive)
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Exponential(rate), obs=torch.tensor([0.5, math.nan, 1.5]), obs_mask=SEEN)

    draws = run(model, steps=200).draws()  # the rate is Gamma(3, 2), so a new y has the median 2^(4/3) - 2
    assert error(draws["rate"], 3 / 2) < 1 and error(draws["y"][..., 1] < 2 ** (4 / 3) - 2, 1 / 2) < 1


def test_a_missing_count_drops_out_unless_something_depends_on_it():
    def model(is_used=False):
        rate = flat().exp()
        with pyro.plate("rows", 3):
            counts = pyro.sample("n", dist.Poisson(rate), obs=COUNTS, obs_mask=SEEN)
            if is_used:
                pyro.sample("y", dist.Normal((counts > 5).float(), 1.0), obs=Y[:3])

    assert_density(model, [-1.0, 0.0, 1.0], lambda x: 5 * x - 2 * x.exp())
    assert list(potential_of(model)[1]) == ["shown/x", "n_observed"]
    with pytest.raises(ValueError, match="'n_unobserved' is discrete"):
        run(model, True)


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 3, 4)], ids=["enumerated", "not enumerable"])
def test_a_missing_binomial_drops_out(counts):
    def model():
        law = dist.Binomial(torch.tensor(counts), logits=flat())
        with pyro.plate("rows", 3):
            pyro.sample("y", law, obs=torch.tensor([1.0, math.nan, 0.0]), obs_mask=SEEN)

    assert_density(model, [-1.0, 0.5, 2.0], lambda x: x - (counts[0] + counts[2]) * x.exp().log1p())


def test_a_site_is_summed_out_whatever_way_it_asks_for():
    def model():
        kind = pyro.sample("kind", dist.Bernoulli(logits=flat()), infer={"enumerate": "sequential"})
        pyro.factor("weight", kind)

    assert_density(model, [-1.0, 0.5, 2.0], lambda x: (1 + (math.e - 1) * x.sigmoid()).log())


def test_a_reparametrised_site_is_a_draw_and_no_observation():
    from pyro.infer.reparam import LocScaleReparam

    config = {"x": LocScaleReparam(0.0)}
    _, results = potential_of(pyro.poutine.reparam(lambda: pyro.sample("x", dist.Normal(1.0, 2.0)), config))
    assert list(results) == ["shown/x_decentered", "shown/x"]
    torch.testing.assert_close(results["shown/x"], 1 + 2 * results["shown/x_decentered"])


@pytest.mark.filterwarnings("ignore:.*(not finite|mixed)")
def test_supports_and_masks_hold_on_the_models_device(device):
    y = torch.tensor([2.0, math.nan, 3.0], device=device)
    one = torch.ones((), device=device)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(one, one))
        with pyro.plate("rows", 3, device=device):
            pyro.sample("y", dist.Pareto(scale, one), obs=y, obs_mask=SEEN.to(device))

    assert 1 < run(model, chains=8, warmup=40, steps=20).draws()["scale"].max() <= 2


def test_a_dirichlet_site_prints_nothing(capfd):
    potential_of(lambda: pyro.sample("x", dist.Dirichlet(torch.ones(3))))
    assert not capfd.readouterr().err


def test_a_hidden_markov_model_is_one_graph():
    moves = torch.tensor([[0.8, 0.2], [0.3, 0.7]])

    def model():
        level, state = flat(), 0
        for t in pyro.markov(range(4)):
            state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y_{t}", dist.Normal(level * state, 1.0), obs=Y[t])

    def forward(x):
        chances = torch.tensor([1.0, 0.0])
        for y in Y:
            chances = chances @ moves * (-((x.unsqueeze(-1) * torch.arange(2) - y) ** 2) / 2).exp()
        return chances.sum(-1).log()

    assert_density(model, [-1.0, 0.5, 2.0], forward)


@pytest.mark.filterwarnings("ignore:.*slow loop")
@pytest.mark.parametrize(
    "extra",
    [
        lambda gate: gate > 2.2 and pyro.sample("extra", dist.Normal(0.0, 1.0)),
        lambda gate: gate < 2.2 and pyro.sample("extra", dist.Normal(0.0, 1.0)),
        lambda gate: gate > 2.2 and pyro.sample("extra", dist.Bernoulli(0.5)),
        lambda gate: pyro.sample("extra", dist.Normal(torch.zeros(1 + int(gate > 2.2)), 1.0).to_event(1)),
    ],
    ids=["comes", "goes", "discrete", "grows"],
)
def test_a_latent_site_on_a_branch_that_no_start_takes_is_named(extra):
    with pytest.raises(ValueError, match="'extra' is reached"):
        run(lambda: extra(pyro.sample("gate", dist.Normal(3.0, 1.0))), chains=4)


@pytest.mark.filterwarnings("ignore:.*slow loop", "ignore:.*mixed")
def test_a_result_on_a_branch_is_reported():
    def model():
        if pyro.sample("gate", dist.Normal(0.0, 1.0)) < 0.1:
            pyro.deterministic("low", torch.ones(()))

    with pytest.warns(SamplerWarning, match=r"Only a branch reaches.*'low'"):
        draws = run(model, chains=2, warmup=20, steps=20).draws()
    assert torch.equal(draws["low"].isnan(), draws["gate"] >= 0.1)


@pytest.mark.filterwarnings("ignore:.*mixed")
def test_only_a_run_of_the_same_sites_goes_on():
    def model(*sizes):
        for name, size in zip(("level", "slope"), sizes, strict=False):
            pyro.sample(name, dist.Normal(torch.zeros(size), 1.0).to_event(1))

    short = {"chains": 2, "warmup": 20, "steps": 1}
    for before, after in [((1,), (1, 1)), ((1, 1), (1,)), ((1, 1), (1, 2))]:
        with pytest.raises(ValueError, match=r"init is a run of another model.*\['slope'\]"):
            run(model, *after, init=run(model, *before, **short))
    with pytest.raises(ValueError, match="init is a Trace of sample"):
        run(model, 1, init=sample(lambda x: x @ x, torch.zeros(2, 1), warmup=20, steps=1, progress=False))


def subsampled():
    with pyro.plate("rows", 10, subsample_size=2):
        pyro.sample("x", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (3, {}, "model must"),
        (flat, {"kwargs": [1]}, "kwargs must"),
        (flat, {"chains": 10**13}, "GB.*fewer chains"),
        (lambda: pyro.sample("v", dist.ProjectedNormal(torch.ones(3))), {}, "'v' has the support"),
        (subsampled, {}, "subsamples"),
        (lambda: pyro.sample("n", dist.Poisson(1.0)), {}, "discrete"),
        (lambda: None, {}, "no continuous latent"),
        (lambda: conjugate(Y), {"constraint": {"rate": constraints.Box(1.0)}}, r"\['mean'\]"),
        (lambda: conjugate(Y), {"draws": 3}, "draws"),
        (lambda: conjugate(Y * torch.nan), {}, "support"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(model, **options)
