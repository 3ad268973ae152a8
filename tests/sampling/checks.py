"""Running `sample` briefly, and comparing its draws with known moments."""

import math

import torch

from tests.helpers import z_limit
from torch_pnsgld import Trace, constraints, sample


class Projected(constraints.Constraint):
    """A user's set: it has only `project`."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def project(self, x):
        return self.inner.project(x)


def run(potential, init, **options):
    warmup = {} if isinstance(init, Trace) else {"warmup": 300}
    return sample(potential, init, **{**warmup, "steps": 200, "seed": 0, "progress": False, **options})


def half_square(x):
    return x.square().sum() / 2


def flat(trace):
    return torch.cat([x.unsqueeze(-1).flatten(2) for x in trace.draws().values()], 2).double()


def assert_moments(trace, mean, sd):
    """Compare the first two moments, with standard errors from the spread of the chains, and no allowance."""
    z = (flat(trace) - torch.as_tensor(mean)) / torch.as_tensor(sd)
    errors = torch.cat([z, (z.square() - 1) / 2], dim=-1).mean(1)
    standard_errors = errors.std(0) / math.sqrt(len(errors))
    assert standard_errors.max() < 0.05
    assert (errors.mean(0).abs() < z_limit(errors.shape[1]) * standard_errors).all(), errors.mean(0)
    assert not trace.report.warnings
