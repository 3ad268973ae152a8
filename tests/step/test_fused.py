"""What only the CPU kernel could get wrong: threads, forks, strides and its absence."""

import itertools
import os
import signal
import subprocess
import sys
import types

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from tests.helpers import flatten, ignore_a_small_set, odd_tensors, set_random_gradients, torch_threads
from torch_pnsgld import PNSGLD, constraints, skews
from torch_pnsgld.step import Group, _reference
from torch_pnsgld.step.kernels._cpu import _launch, _threads

pytestmark = ignore_a_small_set
PATTERNS = [skews.Block, skews.Tridiagonal, skews.Circulant, skews.TanhCross, skews.RadialCross]


def walk(params, fused=True, **options):
    options = {"constraint": constraints.L2Ball(3.0), "skew": skews.Circulant(1.0), **options}
    sampler = PNSGLD(params, lr=0.1, num_data=10, seed=0, fused=fused, **options)
    for _ in range(3):
        for param in params:
            param.grad = param.detach() * 0.5
        sampler.step()
    return sampler.iterates()[0]


def long_walk(**options):
    torch.manual_seed(0)
    return walk(odd_tensors(100_003), **options)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("keep_feasible", [False, True])
def test_the_kernel_takes_the_step_itself_whatever_the_threads(pattern, keep_feasible, monkeypatch):
    monkeypatch.delattr(_reference.ReferenceBackend, "propose")
    options = {"skew": pattern(1.0), "momentum": 0.5, "keep_feasible": keep_feasible}
    expected = long_walk(**options)
    with torch_threads(3):
        assert torch.equal(long_walk(**options), expected)
        monkeypatch.setattr(_threads, "_openmp", None)
        assert torch.equal(long_walk(**options), expected)


def test_it_follows_torchs_thread_count(monkeypatch):
    counts = set()
    run = _threads.run
    monkeypatch.setattr(_threads, "run", lambda *args: (counts.add(args[-1]), run(*args)))
    long_walk()
    assert not counts
    with torch_threads(3):
        long_walk()
    assert counts == {3}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_step_that_needs_few_threads_ends_none_of_torchs():
    x = torch.zeros(30_000, requires_grad=True)
    work = torch.ones(2**19)
    seen = []
    x.grad, sampler = torch.ones_like(x), PNSGLD([x], lr=1e-3, num_data=100, fused=True)
    with torch_threads(4):
        for _ in range(5):
            work.add_(1)  # on all four
            seen.append(set(os.listdir("/proc/self/task")))
            sampler.step()
    assert set.union(*seen) == seen[0]


def test_a_replaced_gradient_bound_or_state_is_read_where_it_now_is(monkeypatch):
    def run():
        torch.manual_seed(0)
        x = torch.randn(6, 6, requires_grad=True)
        box = constraints.Box(-0.5, 0.5)
        sampler = PNSGLD([x], lr=0.1, num_data=10, momentum=0.5, constraint=box, seed=0)
        for change in (
            lambda: None,
            lambda: setattr(x, "grad", x.grad.T),  # the same address
            lambda: setattr(x, "data", x.data.T),
            lambda: setattr(box, "upper", torch.rand(72)[::2]),
            lambda: sampler.state[x].update(momentum_buffer=torch.randn(6, 6).T),
            lambda: sampler.param_groups[0].update(lr=0.05, seed=1),
        ):
            x.grad = torch.randn(6, 6) if x.grad is None else x.grad
            change()
            sampler.step()
        return x

    with monkeypatch.context() as patch:
        patch.delattr(_reference.ReferenceBackend, "propose")
        fused = run()
    monkeypatch.setattr(Group, "kernel_obstacle", lambda *_: "the test says so")
    torch.testing.assert_close(fused, run())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_it_survives_dataloader_workers_and_runs_inside_them():
    with torch_threads(2):
        expected = long_walk()
        loader = DataLoader(
            range(2),
            num_workers=1,
            collate_fn=lambda _: long_walk(),
            multiprocessing_context="fork",
            timeout=120,
        )
        for from_worker in loader:
            assert torch.equal(from_worker, expected)
            assert torch.equal(long_walk(), expected)


@st.composite
def strided_tensors(draw):
    shape = draw(st.lists(st.sampled_from([1, 2, 3, 3, 5, 17]), max_size=4))
    order = draw(st.permutations(range(len(shape))))
    gaps = [draw(st.integers(1, 2)) for _ in shape]
    memory = torch.randn([shape[axis] * gap for axis, gap in zip(order, gaps, strict=True)])
    tensor = memory[tuple(slice(None, None, gap) for gap in gaps)]
    return tensor.permute([order.index(axis) for axis in range(len(shape))])


def assert_layout_does_not_matter(tensors, fused, **options):
    plain = [flatten(tensors, options.get("chains")).squeeze(0).requires_grad_()]
    assert torch.equal(
        walk([t.requires_grad_() for t in tensors], fused, **options), walk(plain, fused, **options)
    )


@given(st.lists(strided_tensors(), min_size=1, max_size=4), st.sampled_from(PATTERNS), st.booleans())
def test_results_do_not_depend_on_strides(tensors, pattern, fused):
    assert_layout_does_not_matter(tensors, fused, skew=pattern(1.0))


@pytest.mark.parametrize("channels", [3, 16, 37, 200])
def test_channels_last_filters(channels):
    filters = [torch.randn(4, channels, 3, 3).to(memory_format=torch.channels_last) for _ in range(2)]
    assert_layout_does_not_matter([torch.randn(5), filters[0]], True)
    assert_layout_does_not_matter([torch.randn(4, 2), filters[1]], True, chains=4)


@pytest.mark.parametrize(
    ("dtype", "options", "reason"),
    [
        (torch.float64, {}, "torch.float64"),
        (torch.float32, {"constraint": constraints.L1Ball(1.0)}, "L1Ball"),
        (torch.float32, {"skew": skews.Dense(torch.zeros(3, 3))}, "Dense"),
    ],
)
def test_fused_true_says_why_it_cannot(dtype, options, reason):
    with pytest.raises(ValueError, match=f"fused=True.*{reason}.*fused=None"):
        walk([torch.zeros(3, dtype=dtype, requires_grad=True)], **options)


@pytest.mark.parametrize("fused", [False, None])
def test_a_subclass_of_a_builtin_part_keeps_its_own_methods(fused):
    class Everything(constraints.L2Ball):
        def project(self, x):
            return x

    class Still(skews.Circulant):
        def forward(self, x, v):
            return torch.zeros_like(v)

    torch.testing.assert_close(
        long_walk(fused=fused, constraint=Everything(1.0), skew=Still(1.0)),
        long_walk(fused=fused, constraint=None, skew=None),
    )


def test_huge_finite_values_are_stepped_not_refused():
    x = torch.full((5,), 1e30, requires_grad=True)
    set_random_gradients([x])
    x.grad[0] = 1e30
    PNSGLD([x], lr=0.5, num_data=1, fused=True).step()
    torch.testing.assert_close(x.detach(), torch.tensor([5e29] + [1e30] * 4))


WITHOUT_EXTRAS = """
import sys
for name in ("numba", "numpy", "scipy", "sklearn", "arviz", "matplotlib", "safetensors", "pandas"):
    sys.modules[name] = None
import torch, torch_pnsgld as pn
x = torch.zeros(2000, requires_grad=True)
x.grad = torch.zeros(2000)
sampler = pn.PNSGLD([x], lr=0.5, num_data=1, constraint=pn.constraints.L2Ball(1.0), seed=0)
trace = pn.Trace(sampler)
sampler.step()
assert 0.9 < trace.draws()["0"].std() < 1.1
assert len(pn.sample(lambda x: x @ x, torch.zeros(4096, 2), warmup=20, steps=5, progress=False)) == 5
try:
    pn.PNSGLD([x], lr=0.5, num_data=1, fused=True)
except ImportError as error:
    print(error)
"""


@pytest.mark.slow
def test_everything_works_with_torch_and_tqdm_alone():
    result = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert "pip install numba" in result.stdout, result.stderr


def test_the_kernel_is_the_default(monkeypatch):
    monkeypatch.delattr(_reference.ReferenceBackend, "propose")
    assert torch.equal(long_walk(fused=None), long_walk(fused=True))


def test_groups_of_different_dtypes_can_share_a_set():
    params = [
        torch.full((2000,), 0.5, dtype=t, requires_grad=True) for t in (torch.float32, torch.float64) * 2
    ]
    box = constraints.Box(-torch.ones(2000), torch.ones(2000))
    sampler = PNSGLD(
        [{"params": [p]} for p in params[:3]], lr=0.1, num_data=1, constraint=box, temperature=0.0
    )
    for _ in range(10):
        for param in params:
            param.grad = torch.zeros_like(param)
        sampler.step()
    assert flatten(params).unique().tolist() == [0.5]


@pytest.mark.parametrize("interrupted_pass", [1, 2])
def test_ctrl_c_leaves_the_model_inside_its_set(interrupted_pass, monkeypatch, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    params = odd_tensors(5000)
    ball = constraints.L2Ball(3.0)
    passes = itertools.count()
    set_random_gradients(params)
    sampler = PNSGLD(params, lr=0.1, num_data=1, constraint=ball, keep_feasible=True)
    run = _launch.run

    def run_and_interrupt(*args):
        run(*args)
        if next(passes) == interrupted_pass:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_launch, "run", run_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        sampler.step()
    assert ball.contains(flatten(params)) and sampler.param_groups[0]["step"] == 1


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_is_replaced(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    passes = types.ModuleType("passes")
    build = _launch.kernel_of.__wrapped__
    build(passes)
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    assert [build(passes).cache_hits for _ in range(2)] == [0, 1]


@pytest.mark.slow
def test_a_broken_numba_gives_way_with_one_warning(tmp_path):
    script = """
import torch, torch_pnsgld as pn
x = torch.zeros(3, requires_grad=True)
x.grad = torch.ones(3)
for fused in (None, None, True):
    pn.PNSGLD([x], lr=0.1, num_data=1, fused=fused).step()
    print("stepped")
"""
    command = [sys.executable, "-Walways", "-c", script]
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.stdout.count("stepped") == 2 and result.stderr.count("reference step takes its place") == 1
    assert "RuntimeError: fused=True, but the CPU kernel does not work" in result.stderr
