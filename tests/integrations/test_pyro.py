"""`sample_model`, against conjugate posteriors and quadrature."""

import pytest
import torch
from scipy import stats

from tests.helpers import z_limit
from torch_pnsgld import Trace, constraints

pyro = pytest.importorskip("pyro")
dist = pyro.distributions
pytestmark = pytest.mark.filterwarnings("ignore:.*so few draws")
COUNTS, Y = torch.tensor([3.0, 0.0, 2.0]), torch.tensor([0.5, 1.5, -0.2, 1.0])


def run(model, *args, **options):
    from torch_pnsgld.integrations.pyro import sample_model

    return sample_model(model, args, **{"warmup": 150, "steps": 200, "seed": 0, "progress": False, **options})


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
    trace = run(conjugate, Y, chains=512)
    draws, terms = trace.draws(), trace.to_arviz().log_likelihood
    assert list(draws) == ["rate", "weights", "mean", "square"] and set(terms) == {"picks", "counts", "y"}
    exact = {"rate": 7 / 4, "weights": (COUNTS + 1) / 8, "mean": Y.sum() / 5, "square": 1 / 5}
    assert max(error(draws[name], mean) for name, mean in exact.items()) < 1
    assert terms["y"].values == pytest.approx(stats.norm.logpdf(Y, draws["mean"].unsqueeze(-1)), abs=1e-5)
    scaled = run(pyro.poutine.scale(conjugate, scale=1.05), Y, chains=512, log_likelihood=None)
    assert error(scaled.draws()["square"], 1 / 5) > 1 and "log_likelihood" not in scaled.to_arviz()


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
    assert torch.equal(first.draws()["rate"], run(conjugate, Y, **options).draws()["rate"])
    assert torch.equal(state, torch.get_rng_state())
    first.save(tmp_path / "run")
    more = run(conjugate, Y, init=Trace.load(tmp_path / "run"), **options)
    assert more.steps[0] == 11 and more.draws()["mean"].max() < 0
    with pytest.raises(ValueError, match="Pass the constraint"):
        run(conjugate, Y, init=first)


def subsampled():
    with pyro.plate("rows", 10, subsample_size=2):
        pyro.sample("x", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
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
