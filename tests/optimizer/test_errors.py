import math
import pickle
import warnings

import pytest
import torch

from tests.helpers import both_paths, ignore_a_small_set, odd_tensors, set_random_gradients, slow_except
from tests.optimizer.cases import assert_identical, every_case, snapshot
from torch_pnsgld import PNSGLD, DivergenceError, constraints, skews


def leaf(*shape, **options):
    return torch.ones(shape, **options).requires_grad_()


BAD_GROUPS = [
    *[
        ({name: value}, name)
        for name in ("lr", "delta", "momentum", "weight_decay", "temperature")
        for value in (-1.0, math.nan, math.inf, "1")
    ],
    ({"delta": 0.0}, "delta"),
    ({"momentum": 1.0}, "momentum"),
    ({"constraint": constraints.L2Ball}, "constraint"),
    ({"skew": torch.zeros(3, 3)}, "skew"),
    ({"constraint": constraints.Box([0.0, 0.0])}, "lower has length 2, but x has 3"),
    ({"constraint": constraints.L2Ball(1.0, [0.0])}, "center has length 1"),
    ({"skew": skews.Dense(torch.zeros(2, 2))}, "3 x 3"),
    ({"params": [leaf(3)] * 2}, "duplicate"),
    ({"params": [leaf(3, dtype=torch.complex64)]}, "complex64"),
    ({"params": [torch.ones(3, dtype=torch.int64)]}, "int64"),
    ({"params": [torch.ones(1).expand(3).requires_grad_()]}, "expanded"),
    ({"params": [leaf(3), leaf(3, device="meta")]}, "group of its own"),
    ({"constraints": constraints.Box(0.0)}, "Give it as constraint="),
    ({"num_data": 5}, "num_data=5 cannot be set for one group"),
]


@pytest.mark.parametrize(("group", "message"), BAD_GROUPS)
def test_a_bad_group_is_refused_and_changes_nothing(group, message):
    outside = leaf(3)
    good = {"params": [outside], "constraint": constraints.L2Ball(0.1)}
    bad = {"params": [leaf(3)], **group}
    options = {"lr": 0.1, "num_data": 1, "keep_feasible": True}
    with pytest.raises((ValueError, TypeError), match=message):
        PNSGLD([good, bad], **options)
    assert outside.tolist() == [1, 1, 1]
    sampler = PNSGLD([good], **options)
    before = snapshot(sampler)
    with pytest.raises((ValueError, TypeError), match=message):
        sampler.add_param_group(bad)
    assert_identical(snapshot(sampler), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"num_data": value}, "num_data") for value in (0, -1, math.nan, None)],
        *[({"chains": value}, "chains") for value in (0, 1.5, True)],
        ({"chains": 2}, r"shape \(3,\).*leading axis"),
        ({"noise": "heun"}, "noise.*heun"),
        ({"noise": "averaged", "momentum": 0.5}, "momentum=0"),
        ({"seed": 0.5}, "seed"),
        ({"fused": "yes"}, "fused"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PNSGLD([leaf(3)], **{"lr": 0.1, "num_data": 1, **options})


def test_num_data_is_required():
    with pytest.raises(TypeError, match="num_data"):
        PNSGLD([leaf(3)], lr=0.1)


@pytest.mark.parametrize(
    ("name", "value"), [("lr", math.nan), ("temperature", -1.0), ("momentum", 0.9), ("delta", 0.0)]
)
def test_an_option_that_turns_bad_later_is_refused_at_the_step(name, value):
    x = leaf(3)
    x.grad = torch.ones(3)
    sampler = PNSGLD([x], lr=0.1, num_data=1, noise="averaged")
    sampler.param_groups[0][name] = value
    with pytest.raises(ValueError, match=name):
        sampler.step()
    assert x.tolist() == [1, 1, 1]


def test_a_delta_below_eta_warns_once():
    x = leaf(3)
    options = {"lr": 0.3, "num_data": 3, "constraint": constraints.Box(0.0)}
    x.grad = torch.ones(3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        PNSGLD([x], delta=0.1, **options).step()
        assert not caught
        sampler = PNSGLD([x], delta=0.09, **options)
        sampler.step()
        sampler.step()
    assert ["overshoots" in str(warning.message) for warning in caught] == [True]


@ignore_a_small_set
@every_case
@pytest.mark.parametrize("value", slow_except([math.nan, math.inf, -math.inf], math.nan))
@pytest.mark.parametrize("what", ["gradient", "iterate"])
def test_a_divergence_is_located_before_any_group_changes(build, value, what, device):
    first = odd_tensors(9, 3, device=device)
    second = odd_tensors(4000, 3, device=device)
    groups = [
        {"params": [(f"{name}{i}", p) for i, p in enumerate(params)]}
        for name, params in (("a", first), ("b", second))
    ]
    sampler = build(groups, chains=3)
    set_random_gradients(first + second)
    sampler.step()
    (second[3].grad if what == "gradient" else second[3].data)[2, 4, 1] = value
    before = snapshot(sampler)
    with pytest.raises(
        DivergenceError, match=f"{what} of tensor b3 .* chain 2 at step 1.*smaller lr"
    ) as caught:
        sampler.step()
    assert_identical(snapshot(sampler), before)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.tensor, error.chain, error.step) == ("b3", 2, 1)


@both_paths
@pytest.mark.parametrize("momentum", [0.0, 0.9])
def test_an_unstable_run_stops_at_its_last_finite_iterate(momentum, fused):
    x = leaf(5)
    sampler = PNSGLD([x], lr=1e4, num_data=1, momentum=momentum, fused=fused)
    with pytest.raises(DivergenceError, match="next iterate"):
        for _ in range(100):
            x.grad = x.detach().clone()
            sampler.step()
    assert x.isfinite().all()


@both_paths
def test_without_the_check_a_nan_stays_in_its_own_chain(fused):
    x = leaf(2, 4)
    x.grad = torch.tensor([[math.nan] * 4, [0.0] * 4])
    parts = {"constraint": constraints.L2Ball(1.0), "skew": skews.Circulant(1.0)}
    PNSGLD([x], lr=0.1, num_data=1, chains=2, check_finite=False, fused=fused, **parts).step()
    assert x.isnan().tolist() == [[True] * 4, [False] * 4]


@both_paths
def test_one_step_that_overflows_is_a_divergence(fused):
    x = leaf(5)
    x.grad = torch.full((5,), 1e15)
    with pytest.raises(DivergenceError, match="next iterate"):
        PNSGLD([x], lr=1e25, num_data=1, fused=fused).step()
    assert x.tolist() == [1] * 5


@both_paths
def test_an_lr_that_decays_to_nothing_is_no_divergence(fused):
    x = leaf(5)
    x.grad = torch.ones(5)
    sampler = PNSGLD([x], lr=0.1, num_data=1, constraint=constraints.Box(-1, 1), momentum=0.5, fused=fused)
    for exponent in range(1, 330):
        sampler.param_groups[0]["lr"] = 10.0**-exponent
        sampler.step()
    assert x.abs().max() < 5


def beyond_two_walls(momentum, gamma, delta):
    """Return where a chain is after 1,000 noiseless steps in a plane of J, and the warnings."""
    x = leaf(2, dtype=torch.float64)
    x.grad = torch.zeros_like(x)
    parts = {"constraint": constraints.Box(0.0, 0.0), "skew": skews.Block(gamma), "delta": delta}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sampler = PNSGLD([x], lr=0.01, num_data=1, momentum=momentum, temperature=0.0, **parts)
        for _ in range(1000):
            sampler.step()
    return x.detach(), [str(warning.message) for warning in caught]


@pytest.mark.slow
@pytest.mark.parametrize(("momentum", "gamma"), [(0.5, 1.0), (0.8, 1.0), (0.9, 1.0), (0.9, 0.1), (0.99, 0.2)])
def test_the_default_wall_is_softened_exactly_where_the_formulas_is_unstable(momentum, gamma):
    given, said = beyond_two_walls(momentum, gamma, 4 * 0.01 * (1 + gamma**2))
    is_unstable = given.norm() > 1
    assert ["spirals" in message for message in said] == ([True] if is_unstable else [])
    default, said = beyond_two_walls(momentum, gamma, None)
    assert not said and default.norm() < 0.1
    assert torch.allclose(default, given, rtol=1e-6, atol=0) != is_unstable
