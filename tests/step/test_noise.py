"""The noise of both paths, read from the increments of a sampler with no drift."""

import itertools
import math
import types

import numba
import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import (
    both_paths,
    both_paths_reference_slow,
    flatten,
    odd_tensors,
    slow_except,
    torch_threads,
    z_limit,
)
from torch_pnsgld import PNSGLD
from torch_pnsgld.step import _noise
from torch_pnsgld.step._noise import Stream, _generator, philox_key
from torch_pnsgld.step.kernels._cpu import _philox

philox = numba.njit(lambda *words: _philox.philox(*words))


def increments(groups, fused, *, steps=1, seed=0, **options):
    """Return xi for each step and group. With lr = 1/2 and num_data = 1, 2 eta T = 1."""
    sampler = PNSGLD([{"params": g} for g in groups], lr=0.5, num_data=1, seed=seed, fused=fused, **options)
    result = []
    for _ in range(steps):
        for param in sum(groups, []):  # noqa: RUF017
            param.grad = torch.zeros_like(param)
            param.data.zero_()
        sampler.step()
        result.append([x.double().cpu().numpy() for x in sampler.iterates()])
    return result


def noise(n, fused, dtype=torch.float32, device="cpu", **options):
    x = torch.zeros(n, dtype=dtype, device=device, requires_grad=True)
    return np.stack([groups[0][0] for groups in increments([[x]], fused, **options)])


def assert_independent(first, second):
    """No correlation of the values or of their squares at any shift, so neither is a shifted copy either."""
    n = len(first)
    for a, b in ((first, second), ((first**2 - 1) / math.sqrt(2), (second**2 - 1) / math.sqrt(2))):
        z = np.fft.irfft(np.fft.rfft(a) * np.fft.rfft(b).conj(), n) / math.sqrt(n)
        assert np.abs(z[1:] if first is second else z).max() < z_limit(100 * n)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Random123's known answers for philox4x32_10
        ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_matches_its_published_vectors(counter, key, expected):
    pairs = (counter[:2], counter[2:], key)
    assert philox(*(np.uint64(low | high << 32) for low, high in pairs)) == expected


def exact_box_muller(first, second):
    radius = np.sqrt(-2 * np.log((first + 0.5) / 2**32))
    angle = 2 * np.pi * second / 2**32
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def test_the_kernels_noise_is_box_muller_of_philox():
    key = np.int64(philox_key(Stream(seed=3, group=0, shard=0))).view(np.uint64)
    words = np.array([philox(np.uint64(i), np.uint64(1), key) for i in range(1000)], dtype=float)
    expected = exact_box_muller(words[:, 0::2], words[:, 1::2]).ravel()
    np.testing.assert_allclose(noise(4000, True, steps=2, seed=3)[1], expected, rtol=0, atol=5e-6)


def test_box_muller_is_accurate_at_the_ends_of_its_range():
    transform = numba.njit(lambda first, second: _philox.box_muller(first, second))
    edges = [0, 1, 1000, *(k * 2**30 + shift for k in (1, 2, 3) for shift in (-1, 0, 1)), 2**32 - 1]
    for first in edges:
        for second in edges:
            # Next to the largest word, float32 rounds a radius of under 3e-4 to 0.
            tolerance = 3e-4 if first == edges[-1] else 3e-6
            actual = transform(np.uint32(first), np.uint32(second))
            np.testing.assert_allclose(actual, exact_box_muller(first, second), rtol=0, atol=tolerance)


@both_paths
@pytest.mark.parametrize("dtype", slow_except([torch.float32, torch.float64], torch.float32))
def test_distribution(fused, dtype, device):
    xi = noise(1_000_000, fused, dtype, device)[0]
    assert stats.kstest(xi, "norm").pvalue > 1e-4
    for power in range(1, 7):
        mean = stats.norm.moment(power)
        variance = stats.norm.moment(2 * power) - stats.norm.moment(power) ** 2
        assert abs(np.mean(xi**power) - mean) < z_limit(6) * math.sqrt(variance / len(xi))


@both_paths_reference_slow
def test_tails(fused):
    xi = noise(2_000_000, fused, steps=8).ravel()
    for threshold in (2.0, 3.0, 4.0, 4.5):
        for count in ((xi > threshold).sum(), (xi < -threshold).sum()):
            assert stats.binomtest(count, len(xi), stats.norm.sf(threshold)).pvalue > 1e-4 / 8


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_entries_and_steps_are_independent(fused, dtype, device):
    first, second, third = noise(300_000, fused, dtype, device, steps=3)
    for pair in ((first, first), (first, second), (first, third)):
        assert_independent(*pair)


@both_paths
@pytest.mark.parametrize("other", [1, 2**32, 2**64, -1])
def test_seeds_are_independent_at_any_offset_in_steps(fused, other):
    ours, theirs = (noise(20_000, fused, steps=2, seed=seed) for seed in (0, other))
    assert_independent(ours.ravel(), theirs.ravel())


@both_paths
def test_chains_and_groups_are_independent(fused):
    groups = [[torch.zeros(2, 20_001, requires_grad=True)] for _ in range(2)]
    (first, second), (later, _) = increments(groups, fused, steps=2, chains=2)
    ((next_seed, _),) = increments(groups, fused, chains=2, seed=1)
    for pair in (
        (first[0], first[1]),
        (first[0], second[0]),
        (later[0], second[0]),
        (next_seed[0], second[0]),
    ):
        assert_independent(*pair)


@both_paths
@pytest.mark.parametrize("chains", [None, 3])
def test_noise_depends_on_neither_layout_nor_threads(fused, chains):
    d = 150_001
    whole = torch.zeros((d,) if chains is None else (chains, d), requires_grad=True)
    expected = increments([[whole]], fused, chains=chains)[0][0]
    for threads in (1, 2, 5):
        with torch_threads(threads):
            assert np.array_equal(increments([odd_tensors(d, chains)], fused, chains=chains)[0][0], expected)


def test_groups_that_the_kernel_cannot_step_still_get_its_noise():
    assert np.array_equal(noise(300_000, None, torch.float64), noise(300_000, True))


@both_paths
def test_the_global_generator_is_read_once_and_only_without_a_seed(fused):
    def run(global_seed, seed):
        x = torch.zeros(9, requires_grad=True)
        x.grad = torch.zeros(9)
        start = torch.manual_seed(global_seed).get_state()
        sampler = PNSGLD([x], lr=0.1, num_data=1, seed=seed, fused=fused)
        built = torch.get_rng_state()
        sampler.step()
        assert torch.equal(built, torch.get_rng_state())
        assert torch.equal(start, built) == (seed is not None)
        return flatten([x])

    assert torch.equal(run(1, None), run(1, None))
    assert not torch.equal(run(1, None), run(2, None))
    assert torch.equal(run(1, 7), run(2, 7))


def test_two_steps_whose_seeds_share_32_bits_get_other_noise_from_torchs_cpu_generator():
    """`manual_seed` would keep only those bits."""
    stream = Stream(0, 0, 0)
    step_of_seed = {}
    for step in itertools.count():
        earlier = step_of_seed.setdefault(stream.integer(8, step) % 2**32, step)
        if earlier != step:
            break
    generators = [_generator(torch.device("cpu"), stream, each) for each in (earlier, step)]
    assert not torch.equal(*(torch.randn(4, generator=generator) for generator in generators))


def test_an_accelerators_generator_gets_a_new_seed_for_each_stream_and_step(monkeypatch):
    monkeypatch.setattr(
        torch, "Generator", lambda device: types.SimpleNamespace(manual_seed=lambda seed: seed)
    )
    keys = itertools.product(range(4), repeat=4)
    assert len({_generator(torch.device("cuda"), Stream(*key[:3]), key[3]) for key in keys}) == 4**4


def test_the_lanes_of_torchs_noise_are_independent_whatever_the_threads():
    xi = noise(2**21, False)[0]
    assert_independent(xi, xi)
    with torch_threads(2):
        assert np.array_equal(noise(2**21, False)[0], xi)


@pytest.mark.parametrize("change", ["size", "order"])
def test_torchs_noise_survives_a_new_layout_of_its_generator(change, monkeypatch):
    assert _noise._CAN_SET_TWISTER
    if change == "size":
        monkeypatch.setattr(_noise, "_TWISTER_STATE_BYTES", 5064)
    else:
        monkeypatch.setattr(_noise, "_TWISTER_HEADER", _noise._TWISTER_HEADER + bytes(8))
    assert not _noise._twister_layout_is_known()
    monkeypatch.setattr(_noise, "_CAN_SET_TWISTER", False)
    first, second = noise(20_000, False, steps=2)
    assert np.array_equal(noise(20_000, False)[0], first) and stats.kstest(first, "norm").pvalue > 1e-4
    assert_independent(first, second)
