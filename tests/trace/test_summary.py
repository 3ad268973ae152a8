import types

import numpy as np
import pytest
import torch
from scipy import stats

from tests.draws import trace_of
from torch_pnsgld import constraints
from torch_pnsgld._extras import require_arviz

arviz = require_arviz("These tests")


def summary_of(x, constraint=None, **options):
    return trace_of({"x": x}, constraint).summary(show=False, **options)


def test_the_table_agrees_with_numpy_and_arviz(capsys):
    x = torch.randn(4, 400, 2, 2, dtype=torch.float64) * 3 + 1e4
    summary = trace_of({"x": x, "s": x[..., 0, 0] * 1e-12}).summary()
    assert summary.names == ["x[0, 0]", "x[0, 1]", "x[1, 0]", "x[1, 1]", "s"] and not summary.warnings
    entry = x[..., 1, 0].numpy()
    expected = {
        "mean": entry.mean(),
        "sd": entry.std(ddof=1),
        **{f"{q}%": np.percentile(entry, q) for q in (5, 50, 95)},
        "r_hat": arviz.rhat(entry),
        "ess": arviz.ess(entry),
        "ess_tail": arviz.ess(entry, method="tail", prob=(0.05, 0.95)),
        "mcse": arviz.mcse(entry),
    }
    assert list(summary.columns) == list(expected)
    for name, value in expected.items():
        # Beside a mean of 1e4, a relative tolerance would let a location be off by a third of an sd.
        is_location = name == "mean" or name.endswith("%")
        tolerance = {"abs": 1e-8} if is_location else {"rel": 1e-4}
        assert summary.columns[name][2] == pytest.approx(np.asarray(value).item(), **tolerance), name
    printed = capsys.readouterr().out
    assert printed == f"{summary}\n" and f"{entry.mean():.2f}" in printed
    assert float(printed.splitlines()[-1].split()[1]) == pytest.approx(
        x[..., 0, 0].mean().item() * 1e-12, abs=1e-14
    )


@pytest.mark.slow
def test_the_error_after_dropping_matches_the_spread_of_many_runs():
    runs = 200
    x = torch.randn(2, 203, runs).unfold(1, 4, 1).sum(-1) / 2  # standard normal, and correlated
    means = []
    errors = []
    for entry in x.unbind(-1):
        columns = summary_of(entry, constraints.Box(0.0), feasible="drop").columns
        means += columns["mean"]
        errors += columns["mcse"]
    assert np.mean(means) == pytest.approx(stats.halfnorm.mean(), abs=4 * np.std(means) / runs**0.5)
    assert np.mean(errors) / np.std(means) == pytest.approx(1, abs=4 / (2 * runs) ** 0.5)


def rotation_over_drift():
    phase = torch.arange(1000) * 0.8 + 7 * torch.rand(16, 1)
    return phase.sin() + 0.1 * torch.randn(16, 1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: torch.randn(4, 300) + torch.arange(4.0)[:, None], "chains disagree"),
        (lambda: torch.randn(1, 900) + torch.linspace(0, 3, 900), "chain still drifts"),
        (lambda: torch.randn(1, 900), "One chain"),
        (lambda: torch.randn(4, 40), "too few effective"),
        (lambda: torch.randn(1, 1), "too few to judge"),
        (lambda: torch.randn(2, 7), "too few to judge"),
        (lambda: torch.ones(4, 40), "never moved"),
        (rotation_over_drift, "ESS is too high"),
    ],
)
def test_warnings_in_plain_words(make, words):
    summary = summary_of(make())
    assert any(words in text for text in summary.warnings) and "Warning: " in str(summary)


def test_draws_outside_and_the_reports_warnings_are_mentioned():
    x = torch.randn(4, 300, 30)
    box = constraints.Box(0.0)
    summary = summary_of(x[..., 0], box)
    assert (
        f"{(x[..., 0] < 0).double().mean():.1%} outside" in str(summary)
        and "Use 'drop'" in summary.warnings[-1]
    )
    assert "Use 'reflect'" in summary_of(x, box, max_entries=1).warnings[-1]
    assert summary_of(x[..., 0], box, feasible="reflect").columns["mean"] == pytest.approx(
        [x[..., 0].abs().mean().item()]
    )
    trace = trace_of({"x": x[..., 0]}, report=types.SimpleNamespace(warnings=["From the warm-up."]))
    assert trace.summary(show=False).warnings == ["From the warm-up."]


def test_choosing_entries():
    draws = {"big": torch.randn(2, 50, 30, 4), "small": torch.randn(2, 50, 2)}
    draws["big"][0, :, 14, 1] += 9
    trace = trace_of(draws)
    summary = trace.summary(max_entries=6, show=False)
    assert (
        summary.names[-3:] == ["big[22, 2]", "small[0]", "small[1]"] and "6 of 122 entries" in summary.title
    )
    summary = trace.summary(["big[-1]", "small[1]"], show=False)
    means = [*draws["big"][:, :, -1].mean((0, 1)).tolist(), draws["small"][..., 1].mean().item()]
    assert summary.columns["mean"] == pytest.approx(means, abs=1e-6)
    text = str(trace.summary("big", show=False))
    assert "\nbig[14, 1]" in text and text.count("\nbig") <= 22
    for names, words in [("bag", "It has: big, small"), ("big[30]", "out of range"), ([], "at least one")]:
        with pytest.raises(ValueError, match=words):
            trace.summary(names)
    with pytest.raises(ValueError, match=r"Chain 1 has diverged: x is not finite at step 2"):
        summary_of(torch.tensor([[0, 0], [0, torch.inf]]))


def test_to_arviz():
    draws = {"0.weight": torch.randn(8, 6, 2, 3), "draw": torch.randn(8, 6), "a/b": torch.randn(8, 6)}
    trace = trace_of(draws, constraints.Box(-2.0), steps=range(10, 16))
    data = trace.to_arviz()
    assert data.posterior["0.weight"].dims[:2] == ("chain", "draw")
    for name, x in zip(["0.weight", "draw_", "a.b"], draws.values(), strict=True):
        np.testing.assert_array_equal(data.posterior[name], x)
    np.testing.assert_array_equal(data.sample_stats["inside"], trace.inside())
    assert data.sample_stats["step"].values[3].tolist() == trace.steps
    assert data.posterior["a.b"].where(data.sample_stats["inside"]).count() == len(trace.feasible()["a/b"])
    assert trace.to_arviz(feasible="project").posterior["0.weight"].min() == -2
    assert len(arviz.summary(data)) == 8
    with pytest.raises(ValueError, match="unequal length"):
        trace.to_arviz(feasible="drop")


def test_an_entry_that_the_set_fixes_is_not_called_stuck():
    x = torch.randn(4, 400, 2) * torch.tensor([1.0, 0.0]) + 2
    assert not summary_of(x, constraints.Box([-9.0, 2.0], [9.0, 2.0])).warnings
    assert not summary_of(x, constraints.Affine([[0.0, 1.0]], [2.0])).warnings
    assert "never moved, such as x[1]" in summary_of(x, constraints.Box([-9.0, 2.0])).warnings[0]
