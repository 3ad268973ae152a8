"""What real runs do to `AdaptivePNSGLD`: outliers, the start of the noise, and forces that move nothing.

`test_triton.py` shows that the GPU kernel takes the CPU kernel's steps in each of these.
"""

import functools
import math
from pathlib import Path

import pytest
import torch

from tests.helpers import both_paths, both_paths_reference_slow, z_limit
from tests.step.test_adaptive import walk
from tests.step.test_stationary import errors
from torch_pnsgld import AdaptivePNSGLD, constraints


@functools.cache
def adapted(fused, outlier=0.0, when=0, entries=4):
    """Return the step size and the scales, after an outlier in the first `entries` of one gradient."""
    torch.manual_seed(0)
    x = torch.zeros(4, requires_grad=True)
    sampler = AdaptivePNSGLD([x], num_data=1, adapt_steps=200, fused=fused)
    for step in range(200):
        x.grad = 1e3 * torch.randn(4).sign()
        x.grad[:entries] += outlier * (step == when)
        sampler.step()
    return torch.cat([sampler.step_sizes()[0], sampler.state[x]["scale"]])


@both_paths_reference_slow
@pytest.mark.parametrize("when", [0, 150, 199])
@pytest.mark.parametrize("entries", [4, 1], ids=["all", "one"])
def test_one_batch_cannot_freeze_a_short_step(when, entries, fused):
    shares = adapted(fused, 1e11, when, entries) / adapted(fused)
    assert shares.min() > 0.7 and shares.max() < 1.2


@both_paths
@pytest.mark.parametrize("start", ["adaptation", "temperature", "first step"])
def test_the_noise_starts_without_throwing_the_chain_uphill(start, fused):
    """A descent's velocity lies along the one stiff entry, and has the energy of all 2,000."""
    x = torch.zeros(8, 2000, requires_grad=True)
    stiffness = torch.zeros(2000)
    x.data[:, 0], stiffness[0] = (1e3 if start == "first step" else 0.5), 1.0
    options = {"adapt_steps": 60 * (start == "adaptation"), "temperature": float(start != "temperature")}
    sampler = AdaptivePNSGLD([x], 0.03, num_data=1, chains=8, fused=fused, **options)
    if start != "first step":
        walk(sampler, x, lambda x: x * stiffness, 30)
    sampler.param_groups[0]["temperature"] = 1.0
    walk(sampler, x, lambda x: x * stiffness, 1)
    energy = 2002 * sampler.state[x]["velocity"].square()
    assert (energy[:, 0] / energy.mean(1)).max() < z_limit(8) ** 2


class Centred(constraints.Constraint):
    def project(self, x):
        return x - x.mean(-1, keepdim=True) + 1 / 3


ONES = torch.ones(6)
FIRST = torch.eye(6)[0]
EQUALITIES = {
    "simplex": (lambda: constraints.Simplex(2.0), ONES),
    "rows": (lambda: constraints.Rows(constraints.Simplex(), 3), torch.tensor([1.0, 1, 1, -2, -2, -2])),
    "affine": (lambda: constraints.Affine(torch.arange(6.0), 5.0), torch.arange(6.0)),
    "a user's": (Centred, ONES),
    "box": (lambda: constraints.Box(FIRST / 3, 1 - FIRST + FIRST / 3), FIRST),
}


@pytest.mark.parametrize("wall", ["reflect", "penalty"])
@pytest.mark.parametrize(("name", "fused"), [*((name, False) for name in EQUALITIES), ("box", True)])
def test_a_force_across_an_equality_changes_nothing(name, fused, wall):
    def run(force):
        x = torch.full((5, 6), 1 / 3, requires_grad=True)
        options = {"constraint": EQUALITIES[name][0](), "wall": wall, "seed": 0, "fused": fused}
        sampler = AdaptivePNSGLD([x], 0.01, num_data=1, adapt_steps=12, chains=5, **options)
        walk(sampler, x, lambda x: 50 * (x - torch.linspace(0, 1, 6)) + force * EQUALITIES[name][1], 15)
        return x, sampler.step_sizes()

    torch.testing.assert_close(run(200.0), run(0.0), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_a_dirichlet_under_such_a_force_has_its_means_and_gives_no_warning():
    x = torch.full((400, 3), 1 / 3, requires_grad=True)
    counts = torch.tensor([12.0, 3.0, 1.0])
    options = {"constraint": constraints.Simplex(), "wall": "reflect", "fused": False, "momentum": 0.9}
    sampler = AdaptivePNSGLD([x], 0.02, num_data=1, adapt_steps=200, chains=len(x), **options)
    draws = walk(sampler, x, lambda x: 200 - counts / x.clamp(min=1e-9), 300)
    assert errors(draws, (counts.numpy() + 1) / 19).max() < z_limit(3)
    assert errors(draws, counts.numpy() / 16).max() > z_limit(3)


def test_equalities_follow_a_set_that_is_loaded_anew():
    x = torch.zeros(2, requires_grad=True)
    plane = constraints.Affine([1.0, 0.0], 0.0)
    sampler = AdaptivePNSGLD([x], num_data=1, constraint=plane, wall="reflect", temperature=0.0, fused=False)
    walk(sampler, x, torch.zeros_like, 1)
    plane.load_state_dict(constraints.Affine([0.0, 1.0], 0.0).state_dict())
    assert walk(sampler, x, torch.ones_like, 3)[0] < 0


@both_paths
@pytest.mark.parametrize("phase", ["descent", "adapting", "frozen"])
def test_a_checkpoint_of_the_second_release_goes_on_as_it_did(phase, fused):
    """Each holds a run's state, and where three more steps took x in that release."""
    saved = torch.load(Path(__file__).with_name("adaptive_v2.pt"), weights_only=True)[f"{phase}, {fused}"]
    x = saved["x"].requires_grad_()
    options = {"constraint": constraints.L2Ball(1.0), "chains": 2, "fused": fused}
    sampler = AdaptivePNSGLD([x], 0.05, num_data=3, adapt_steps=100, **options)
    sampler.load_state_dict(saved["sampler"])
    walk(sampler, x, lambda x: 4 * (x - 1) + math.sin(sampler.step_count), 3)
    torch.testing.assert_close(x.detach(), saved["later"])
