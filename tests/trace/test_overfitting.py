"""The warning for a noise scale that the fit has overfitted."""

import warnings

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from torch_pnsgld import FisherPNSGLD, Trace

STEPS = 1000


def likelihood(output):
    return Normal(output[:, 0], nn.functional.softplus(output[:, 1]) + 1e-6)


def rows(count, features):
    x = torch.randn(count, features)
    return x, x[:, 0] + 0.5 * torch.randn(count)


def coverage_and_warnings(count, features, **options):
    x, y = rows(count, features)
    model = nn.Sequential(nn.Linear(features, 32), nn.ReLU(), nn.Linear(32, 2))
    sampler = FisherPNSGLD(model.parameters(), 0.02, num_data=count, total_steps=STEPS, seed=0, **options)
    trace = Trace(sampler, model)
    for _ in range(STEPS):
        batch = torch.randint(count, (64,))
        sampler.zero_grad()
        (-likelihood(model(x[batch])).log_prob(y[batch]).mean()).backward()
        sampler.step()
    new_x, new_y = rows(500, features)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        below = trace.predictive(new_x, likelihood).cdf(new_y)
        trace.log_predictive_density((new_x, new_y), likelihood)
    found = [each for each in caught if str(each.message).startswith("Overfitted noise")]
    return float(((below > 0.05) & (below < 0.95)).float().mean()), len(found)


@pytest.mark.slow
def test_a_fit_that_has_memorized_its_rows_gets_one_warning():
    coverage, count = coverage_and_warnings(200, 8)
    assert coverage < 0.75 and count == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options"), [(4000, {}), (200, {"prior_sd": 0.3, "fit_fraction": 0.1})], ids=["rows", "prior"]
)
def test_a_run_that_covers_stays_quiet(size, options):
    coverage, count = coverage_and_warnings(size, 8, **options)
    assert coverage > 0.85 and count == 0
