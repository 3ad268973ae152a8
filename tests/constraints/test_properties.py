"""What every set must do."""

import copy
import io
import json
import math
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch._subclasses import FakeTensorMode

from tests.constraints.catalogue import CASES, NOT_SETS, both_dtypes, by_cvxpy, every_case
from tests.helpers import slow_except
from torch_pnsgld import PNSGLD, constraints
from torch_pnsgld.constraints._describe import describe, rebuild

CLOSED_FORM = [name for name, case in CASES.items() if not case.reads_values]
WITH_CODE = ("sublevel", "regularised", "log_sum_exp", "users_intersection")


def points(d, dtype=torch.float64, n=12):
    return (torch.randn(n, d, dtype=torch.float64) * torch.logspace(-1, 1, n).unsqueeze(-1)).to(dtype)


def holds_code(case):
    return any(case is CASES[name] for name in WITH_CODE)


def accuracy(dtype):
    return 1e-9 if dtype == torch.float64 else 2e-5


def test_catalogue_has_every_class():
    covered = {type(case.make(1.0)).__name__ for case in CASES.values()}
    assert covered == set(constraints.__all__) - NOT_SETS


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*pnorm")
@every_case
def test_matches_cvxpy(case):
    x = points(case.d, torch.float32, n=4)
    expected = torch.stack([by_cvxpy(case.conditions, row) for row in x])
    for dtype in (torch.float64, torch.float32):
        found = case.make(1.0).to(dtype).project(x.to(dtype))
        torch.testing.assert_close(
            found.double(), expected, atol=1e-4, rtol=0
        )  # the solver's accuracy on cones


@both_dtypes
@every_case
def test_is_a_projection(case, dtype, device):
    constraint, x = case.make(1.0).to(device, dtype), points(case.d, dtype, n=24).to(device)
    given_x = x.clone()
    y = constraint.project(x)
    assert y.dtype == dtype and y.data_ptr() != x.data_ptr() and torch.equal(x, given_x)
    assert constraint.contains(y).all()
    assert torch.equal(constraint.project(y), y)
    assert torch.equal(constraint.contains(x), (x == y).all(-1))
    torch.testing.assert_close(constraint.distance(x), (x - y).norm(dim=-1))

    x, y = x.double(), y.double()
    error = accuracy(dtype) * (1 + x.norm(dim=-1, keepdim=True))
    between = y.unsqueeze(0) - y.unsqueeze(1)
    assert (between.norm(dim=-1) <= (x.unsqueeze(0) - x.unsqueeze(1)).norm(dim=-1) + error + error.T).all()
    assert ((between * (x - y).unsqueeze(1)).sum(-1) <= error * (1 + between.norm(dim=-1))).all()


@both_dtypes
@every_case
def test_inside_points_come_back_bit_for_bit(case, dtype):
    exact = case.make(1.0)
    corners = exact.project(points(case.d))
    inner = ((corners[:8] + corners[4:]) / 2).to(dtype)
    mixed = torch.cat([inner, 5 * points(case.d, dtype, n=2)])
    assert torch.equal(exact.to(dtype).project(mixed)[:8], inner)


@every_case
def test_batch_equals_loop_and_history_does_not_matter(case):
    constraint, x = case.make(1.0), points(case.d, n=6)
    batch = constraint.project(x.reshape(2, 3, case.d))
    loop = torch.stack([constraint.project(row) for row in x])
    torch.testing.assert_close(batch, loop.reshape(2, 3, case.d), atol=1e-9, rtol=0)
    assert torch.equal(constraint.project(x.reshape(2, 3, case.d)), batch)
    assert constraint.contains(batch).shape == (2, 3) and constraint.contains(x[0]).shape == ()
    torch.testing.assert_close(constraint.project(x.T.contiguous().T), loop, atol=1e-9, rtol=0)
    assert constraint.project(x[:0]).shape == (0, case.d) and constraint.contains(x[:0]).shape == (0,)


@both_dtypes
@every_case
def test_far_points_land_inside(case, dtype):
    constraint = case.make(1.0).to(dtype)
    # From further away, log-sum-exp has edges at the scale of the rounding, and its solve takes seconds.
    distances = torch.logspace(2, 4, 4) if case is CASES["log_sum_exp"] else torch.logspace(4, 18, 4)
    x = torch.randn(4, case.d, dtype=dtype) * distances.unsqueeze(-1)
    y = constraint.project(x)
    assert constraint.contains(y).all()
    # No other point of the set is nearer, to the rounding of x.
    x, y, others = x.double(), y.double(), constraint.project(points(case.d, dtype, n=4)).double()
    between = others - y.unsqueeze(1)
    lean = (between * (x - y).unsqueeze(1)).sum(-1) / x.norm(dim=-1, keepdim=True)
    assert (lean <= 10 * accuracy(dtype) * (1 + between.norm(dim=-1))).all()


@pytest.mark.parametrize("scale", slow_except([2.0**-30, 2.0**30], 2.0**-30), ids=["tiny", "huge"])
@both_dtypes
@every_case
def test_scaling_the_set_scales_the_projection(case, dtype, scale):
    if case is CASES["users_intersection"] and scale < 1:
        pytest.skip("the inherited `contains` is documented for sets that are not much smaller than 1")
    x, scaled = points(case.d, dtype, n=4), case.make(scale).to(dtype)
    y = scaled.project(x * scale)
    assert scaled.contains(y).all()
    torch.testing.assert_close(y / scale, case.make(1.0).to(dtype).project(x), atol=accuracy(dtype), rtol=0)


@pytest.mark.slow
@every_case
@settings(max_examples=5)
@given(data=st.data())
def test_ties_and_zeros(case, data):
    entries = st.sampled_from([0.0, -0.0, 1.0, -1.0, 0.5, 3.0, -1e3, 2.0**-100])
    x = torch.from_numpy(data.draw(arrays("float32", (2, case.d), elements=entries)))
    constraint = case.make(1.0).float()
    y = constraint.project(x)
    assert constraint.contains(y).all() and torch.equal(constraint.project(y), y)


@every_case
def test_non_finite_points_are_outside_and_leave_the_others_alone(case):
    constraint, x = case.make(1.0), points(case.d, n=5)
    expected = constraint.project(x[3:])
    x[0, 0], x[1, -1], x[2, :2] = math.nan, math.inf, -math.inf
    assert not constraint.contains(x)[:3].any()
    torch.testing.assert_close(constraint.project(x)[3:], expected, atol=1e-9, rtol=0)


@every_case
def test_grad_modes_and_autocast_change_nothing(case):
    x = points(case.d, torch.float32, n=3)
    constraint = case.make(1.0).float()
    expected = constraint.project(x)
    with torch.inference_mode():
        assert torch.equal(case.make(1.0).float().project(x.clone()), expected)
    assert torch.equal(constraint.project(x.clone().requires_grad_()), expected)
    if case is not CASES["users_intersection"]:  # a user's own matrix product does follow autocast
        with torch.autocast("cpu"):
            assert torch.equal(constraint.project(x), expected)


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_closed_forms_read_nothing_back(name):
    case = CASES[name]
    constraint, x = case.make(1.0).to("meta", torch.float32), torch.empty(2, 3, case.d, device="meta")
    assert constraint.project(x).shape == x.shape and constraint.contains(x).shape == (2, 3)
    constraint = case.make(1.0)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert constraint.project(torch.empty(3, case.d)).shape == (3, case.d)
    assert constraint.contains(constraint.project(points(case.d))).all()


@pytest.mark.parametrize("name", CLOSED_FORM)
def test_the_path_without_branches_gives_the_same_points(name, monkeypatch):
    case = CASES[name]
    constraint, x = case.make(1.0), points(case.d)
    x[0] = constraint.project(x[-1])
    expected = constraint.project(x)
    for module in (
        "_builtin.can_branch",
        "_builtin.has_values",
        "_ellipsoid.can_branch",
        "_monotone.has_values",
    ):
        monkeypatch.setattr(f"torch_pnsgld.constraints.{module}", lambda x: False)
    torch.testing.assert_close(constraint.project(x), expected, atol=1e-12, rtol=0)
    assert torch.equal(constraint.project(x)[0], x[0])


@pytest.mark.parametrize("name", ["l1", "ellipsoid", "monotone", "spectral", "nuclear", "semidefinite"])
def test_off_the_cpu_a_point_inside_skips_a_costly_projection(name, monkeypatch):
    constraint = CASES[name].make(1.0)
    x = constraint.project(points(CASES[name].d))
    monkeypatch.setattr("torch_pnsgld.constraints._builtin.can_branch", lambda x: False)
    monkeypatch.setattr(constraint, "_nearest", None)
    assert torch.equal(constraint.project(x), x)


@every_case
def test_a_sampler_resumes_exactly(case):
    def build(x, scale):
        x = x.detach().clone().requires_grad_()
        x.grad = torch.ones_like(x)
        return x, PNSGLD([x], lr=0.05, num_data=1, constraint=case.make(scale), chains=2, seed=1, fused=False)

    x, sampler = build(points(case.d, torch.float32, n=2), 1.0)
    sampler.step()
    assert all(buffer.dtype == torch.float32 for buffer in sampler.param_groups[0]["constraint"].buffers())
    torch.save(sampler.state_dict(), file := io.BytesIO())
    file.seek(0)
    resumed_x, resumed = build(x, 1.0 if holds_code(case) else 3.0)  # the checkpoint brings the set's values
    resumed.load_state_dict(torch.load(file, weights_only=True))
    sampler.step()
    resumed.step()
    assert torch.equal(resumed_x, x)


@both_dtypes
@every_case
def test_description_rebuilds_the_set(case, dtype):
    original = case.make(1.0).to(dtype)
    description, tensors = describe(original)
    rebuilt = rebuild(json.loads(json.dumps(description)), tensors)
    assert description["kind"] == type(original).__name__
    if holds_code(case):
        assert rebuilt is None
        return
    x = points(case.d, dtype, n=3)
    torch.testing.assert_close(rebuilt.to(dtype).state_dict(), original.state_dict(), atol=0, rtol=0)
    for twin in (rebuilt, copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        assert torch.equal(twin.project(x), original.project(x))
