import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

from tests.draws import trace_of
from torch_pnsgld import constraints, diagnostics, plots

matplotlib.use("agg")


def test_traces_show_each_chain_against_the_step():
    x = torch.randn(3, 10, 40)
    figure = plots.traces(trace_of({"x": x}, steps=range(5, 55, 5)), rows=2, chains=2)
    figure.canvas.draw()
    ax = figure.axes[2]
    assert ax.get_ylabel() == "x[20]" and len(ax.lines) == 2
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [range(5, 55, 5), x[1, :, 20].tolist()])


@pytest.mark.parametrize(
    ("constraint", "d", "gauge"),
    [
        (constraints.L2Ball(1.5), 2, lambda x, y: np.hypot(x, y) / 1.5),
        (constraints.L2Ball(1.5), 5, lambda x, y: np.hypot(x, y) / 1.5),
        (constraints.L1Ball(2.0), 3, lambda x, y: (abs(x) + abs(y)) / 2),
        (constraints.Box([-1, -9, -2], [1, 9, 2]), 3, lambda x, y: np.maximum(abs(x) / 2, abs(y))),
        (constraints.Sublevel(lambda x: (x**4).sum(-1), 1.0), 2, lambda x, y: x**4 + y**4),
    ],
)
def test_draws_2d_outlines_the_shadow_of_the_set(constraint, d, gauge):
    x = torch.randn(2, 50, d)
    (ax,) = plots.draws_2d(trace_of({"x": x}, constraint), f"x[{d - 1}]", "x[0]").axes
    outline = ax.lines[0].get_xydata()
    np.testing.assert_allclose(gauge(*outline.T), 1, atol=2e-3)
    np.testing.assert_allclose(outline.min(0), -outline.max(0), atol=0.01)
    for dots, shown in zip(ax.collections, (constraint.contains(x), ~constraint.contains(x)), strict=True):
        np.testing.assert_array_equal(dots.get_offsets(), x[shown][:, [d - 1, 0]])


def test_draws_2d_stays_near_the_draws_of_an_unbounded_set():
    _, ax = pyplot.subplots()
    trace = trace_of({"a": torch.rand(1, 99), "b": torch.rand(1, 99, 1)}, constraints.Box(0.0))
    assert plots.draws_2d(trace, ax=ax) is ax.figure
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b[0]") and -1 < ax.get_xlim()[0] < 0 < ax.get_xlim()[
        1
    ] < 3
    for names in [("a", "a"), ("a", None)]:
        with pytest.raises(ValueError, match="two different entries"):
            plots.draws_2d(trace, *names)
    with pytest.raises(TypeError, match="must be a Trace"):
        plots.traces(trace.draws())


def test_calibration_plots_the_reliability_of_each_model():
    p = torch.rand(500)
    labels = torch.rand(500) < p
    (ax,) = plots.calibration({"good": p, "too sure": p.round()}, labels, bins=8).axes
    np.testing.assert_allclose(
        ax.lines[1].get_xydata().T, torch.stack(diagnostics.reliability(p, labels, 8)[:2])
    )
    assert (
        ax.get_legend().texts[1].get_text() == f"too sure (ECE {(p.round() != labels).double().mean():.3f})"
    )


def test_predictive_bands_lie_at_the_quantiles():
    x, trace = torch.tensor([[2.0], [0.0], [1.0]]), trace_of({"weight": torch.ones(1, 2, 1, 1)})
    model = torch.nn.Linear(1, 1, bias=False)
    predictive = trace.predictive(x, lambda output: torch.distributions.Normal(output, 1.0), model=model)
    (ax,) = plots.predictive_bands(predictive, x, levels=0.95, observed=(x, -x[:, 0].numpy())).axes
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [1, 1], [2, 2]], atol=1e-6)
    band, points = ax.collections
    np.testing.assert_allclose(np.abs(np.diff(band.get_paths()[0].vertices)), 1.959964, rtol=1e-5)
    assert points.get_offsets().tolist() == [[2, -2], [0, 0], [1, -1]]
    for options, words in [
        ({"x": x[:2]}, "each of the 2"),
        ({"levels": 95}, "below 1"),
        ({"x": x.T}, "one column"),
    ]:
        with pytest.raises(ValueError, match=words):
            plots.predictive_bands(predictive, **{"x": x, **options})
