import math
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import calibration, metrics

from torch_pnsgld import diagnostics


def autoregression(coefficient, chains, draws):
    """The real part of z <- coefficient z + noise, and the exact effective share of its draws."""
    z, steps = torch.randn(chains, dtype=torch.complex128), []
    for _ in range(draws):
        z = coefficient * z + (1 - abs(coefficient) ** 2) ** 0.5 * torch.randn_like(z)
        steps.append(z.real)
    return torch.stack(steps, dim=1), 1 / ((1 + coefficient) / (1 - coefficient)).real


def test_ess_and_mcse_of_a_reversible_chain():
    draws, share = autoregression(0.6 + 0j, 200, 500)
    assert diagnostics.ess(draws) == pytest.approx(share * draws.numel(), rel=0.08)
    assert diagnostics.mcse(draws * 1e-20) * 1e20 == pytest.approx(
        (0.5 / share / draws.numel()) ** 0.5, rel=0.04
    )


def test_only_the_spread_of_chains_sees_what_a_rotation_gains():
    draws, share = autoregression(0.9 * np.exp(0.5j), 1000, 500)
    assert diagnostics.ess_between_chains(draws) == pytest.approx(
        share * draws.numel(), rel=4 * (2 / 1000) ** 0.5
    )
    assert diagnostics.ess(draws, "mean") < 0.5 * share * draws.numel()


def test_chains_that_stand_apart_count_as_one_draw_each():
    draws = torch.randn(50, 1) + 0.01 * torch.randn(50, 200)
    assert diagnostics.ess_between_chains(draws) == pytest.approx(50, rel=0.03)


def test_the_tail_ess_sees_tails_that_come_in_runs():
    """The sign is drawn afresh each time, so only the size is slow, and the median never is."""
    slow, _ = autoregression(0.98 + 0j, 8, 2000)
    draws = slow * torch.randn(slow.shape).sign()
    assert diagnostics.ess(draws, "bulk") > 0.8 * draws.numel()
    assert diagnostics.ess(draws, "tail") < 0.15 * draws.numel()


def split_rhat(draws):
    """Gelman et al.'s (2013), for `[pieces, length]`."""
    length = draws.shape[1]
    within = draws.var(1, ddof=1).mean()
    return math.sqrt((length - 1) / length + draws.mean(1).var(ddof=1) / within)


FLAWS = {
    "none": lambda second_half: second_half,
    "drift": lambda second_half: second_half + 1.5,
    "spread": lambda second_half: second_half * 4,
}


def flawed(flaw, chains):
    draws = torch.randn(chains, 1600 // chains, dtype=torch.float64)
    first_half, second_half = draws.chunk(2, 1)
    return torch.cat([first_half, FLAWS[flaw](second_half)], 1)


@pytest.mark.parametrize("chains", [1, 8])
@pytest.mark.parametrize("flaw", FLAWS)
def test_rhat_is_the_worse_of_the_ranks_and_the_folded_ranks(flaw, chains):
    draws = flawed(flaw, chains)
    pieces = draws.numpy().reshape(4 if chains == 1 else 2 * chains, -1)

    def of_ranks(x):
        ranks = stats.rankdata(x).reshape(x.shape)
        return split_rhat(stats.norm.ppf((ranks - 3 / 8) / (x.size + 1 / 4)))

    expected = max(of_ranks(pieces), of_ranks(abs(pieces - np.median(pieces))))
    # The two draws beside the median are equally far from it, and rounding may break that tie.
    assert diagnostics.rhat(draws) == pytest.approx(expected, rel=1e-3)
    assert (expected > 1.05) == (flaw != "none")


@pytest.mark.parametrize("chains", [1, 8])
@pytest.mark.parametrize("flaw", FLAWS)
def test_the_rhat_of_samples_warning_is_the_worse_of_the_draws_and_the_folded_draws(flaw, chains):
    draws = flawed(flaw, chains)
    low, median, high = np.quantile(draws, [0.01, 0.5, 0.99])
    pieces = draws.numpy().clip(low, high).reshape(16, -1)
    expected = max(split_rhat(pieces), split_rhat(abs(pieces - median)))
    rhat, limit, _ = diagnostics.mixing(draws.unsqueeze(-1), torch.tensor([True]))
    assert rhat.item() == pytest.approx(expected, rel=0.01)  # its quantiles are those of half of the draws
    assert (rhat.item() > limit) == (flaw != "none")


def test_rhat_keeps_the_shape_and_finds_the_odd_entry():
    draws = torch.randn(4, 500, 2, 3)
    draws[0, :, 1, 2] += 2
    draws[:, :, 0, 0] = 5
    values = diagnostics.rhat(draws)
    assert values[0, 0].isnan() and (values > 1.01).nonzero().tolist() == [[1, 2]]
    assert diagnostics.rhat(draws[:, :3]).isnan().all()


@pytest.mark.parametrize("shape", [(500, 4), (500,)], ids=["classes", "binary"])
def test_scores_agree_with_scikit_learn(shape, device):
    p = torch.randn(shape, dtype=torch.float64)
    p = p.softmax(-1) if p.ndim == 2 else p.sigmoid()
    table = p if p.ndim == 2 else torch.stack([1 - p, p], dim=1)
    labels = table.square().multinomial(1)[:, 0]
    confidence, predicted = table.max(-1)
    right, sure = calibration.calibration_curve(
        predicted == labels, confidence, n_bins=15, strategy="uniform"
    )
    counts = np.histogram(confidence, 15, (0, 1))[0]
    expected = {
        "accuracy": metrics.accuracy_score(labels, predicted),
        "nll": metrics.log_loss(labels, p),
        "brier": sum(
            metrics.brier_score_loss(labels == k, table[:, k]) for k in range(p.ndim == 1, table.shape[1])
        ),
        "calibration_error": np.average(abs(right - sure), weights=counts[counts > 0]),
        "auroc": metrics.roc_auc_score(labels, p, multi_class="ovr"),
    }
    for name, value in expected.items():
        assert getattr(diagnostics, name)(p.to(device).requires_grad_(), labels.to(device)) == pytest.approx(
            value
        )
        assert getattr(diagnostics, name)(p.detach().numpy()[::-1], labels.tolist()[::-1]) == pytest.approx(
            value
        )


def test_sure_predictions():
    assert diagnostics.nll([[1.0, 0.0]], [1]) == math.inf and diagnostics.nll([[1.0, 0.0]], [0]) == 0
    assert diagnostics.calibration_error([1.0, 0.0], [True, True]) == 0.5


def test_entropy_split_is_the_mutual_information():
    p = (3 * torch.randn(7, 5, 4, dtype=torch.float64)).softmax(-1)
    split = diagnostics.entropy_split(p)
    np.testing.assert_allclose(split.total, stats.entropy(p.mean(0), axis=-1))
    np.testing.assert_allclose(split.noise, stats.entropy(p, axis=-1).mean(0))
    np.testing.assert_allclose(split.model, stats.entropy(p, p.mean(0).expand_as(p), axis=-1).mean(0))
    assert diagnostics.entropy_split(torch.full((3, 1), 0.5)).noise == pytest.approx(math.log(2))


@pytest.mark.parametrize(
    ("name", "arguments", "error", "words"),
    [
        ("nll", ([[2.0, -1.0]], [0]), ValueError, "softmax"),
        ("nll", ([[0.2, 0.2]], [0]), ValueError, "sum to 1"),
        ("nll", ([[0.5], [0.5]], [0, 1]), ValueError, "two classes"),
        ("nll", ([math.nan], [0]), ValueError, "finite"),
        ("brier", ([0.5], [-1]), ValueError, "from 0 to 1"),
        ("brier", ([0.5, 0.5], [[0], [1]]), ValueError, r"shape \(2,\)"),
        ("accuracy", ([], []), ValueError, "not empty"),
        ("accuracy", ([0.5], ["cat"]), TypeError, "labels"),
        ("auroc", ([0.1, 0.2], [1, 1]), ValueError, "class 0"),
        ("calibration_error", ([0.5], [1], 0), ValueError, "bins"),
        ("ess", ([1.0, 2.0],), ValueError, "For one chain"),
        ("ess", ([[1.0]], "best"), ValueError, "method"),
        ("ess_between_chains", ([[1.0, 2.0]],), ValueError, "2 chains"),
    ],
)
def test_bad_arguments(name, arguments, error, words):
    with pytest.raises(error, match=words):
        getattr(diagnostics, name)(*arguments)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"torch_pnsgld\[diagnostics\]"):
        diagnostics.rhat(torch.randn(2, 9))


def test_results_do_not_depend_on_the_default_device():
    draws, p, labels = torch.randn(2, 20, 3), torch.rand(9), torch.arange(9) % 2

    def results():
        scores = [getattr(diagnostics, name)(p, labels) for name in ("brier", "calibration_error", "auroc")]
        return diagnostics.rhat(draws), diagnostics.mcse(draws), diagnostics.entropy_split(p[None]), scores

    expected = results()
    with torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, expected)


def test_cases_labelled_minus_100_are_left_out():
    probabilities, labels = [[0.9, 0.1], [0.6, 0.4], [0.2, 0.8]], [0, -100, 1]
    assert diagnostics.accuracy(probabilities, labels) == diagnostics.auroc([0.1, 9.0, 0.8], labels) == 1
