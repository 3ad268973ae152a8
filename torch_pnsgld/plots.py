"""Pictures of draws and predictions. Each function returns a matplotlib `Figure`."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from . import diagnostics
from ._checks import integer, real, real_tensor
from ._extras import require
from .trace import Entries, GroupLayout, Predictive, Source, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["calibration", "draws_2d", "effect", "predictive_bands", "traces"]

_MOST_POINTS = 5000
_OUTLINE_DIRECTIONS = 360


def traces(
    trace: Trace, names: str | Sequence[str] | None = None, *, rows: int = 6, chains: int = 8
) -> "Figure":
    """Plot entries against the step, a line for each chain, beside each chain's histogram.

    Args:
        trace: the draws.
        names: tensors such as `"weight"`, or entries such as `"weight[0, 2]"`. By default, all.
        rows: the most entries to show; they are spread evenly over those named.
        chains: the most chains to show.

    Examples:
        >>> init = torch.randn(4, 2)
        >>> trace = sample(lambda x: x.square().sum(), init, warmup=200, steps=50, progress=False)
        >>> len(traces(trace, "x[1]").axes)
        2
    """
    chains = integer("chains", chains, at_least=1)
    entries = Entries(_source(trace), names, integer("rows", rows, at_least=1))
    count = len(entries.labels)
    figure = _pyplot().figure(figsize=(8, 0.7 + 1.3 * count), layout="constrained")
    grid = figure.subplots(count, 2, width_ratios=(5, 1), sharex="col", sharey="row", squeeze=False)
    marker = "." if len(trace) < 30 else ""
    for (left, right), label, values in zip(grid, entries.labels, entries.read().unbind(-1), strict=True):
        for chain in values[:chains].numpy():
            (line,) = left.plot(trace.steps, chain, linewidth=0.7, alpha=0.8, marker=marker)
            right.hist(chain, 25, orientation="horizontal", histtype="step", color=line.get_color())
        left.set_ylabel(label)
        right.set_xticks([])
    grid[-1, 0].set_xlabel("step")
    return figure


def draws_2d(
    trace: Trace, x: str | None = None, y: str | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """Scatter two entries of the draws over the constraint's outline, with the draws outside marked.

    If the group has more than two entries, the outline is the set's shadow on their plane, so a draw that is
    outside may lie within it. It is left out for entries of different groups, or a constraint not at hand.

    Args:
        trace: the draws, of which at most 5,000 are shown.
        x, y: entries such as `"weight[0, 2]"`. By default, the first two.
        ax: axes to draw on.

    Examples:
        >>> x = torch.zeros(4, 2, requires_grad=True)
        >>> sampler = PNSGLD([("x", x)], lr=0.1, num_data=1, constraint=constraints.L2Ball(1.0), chains=4)
        >>> trace = Trace(sampler)
        >>> for _ in range(50):
        ...     x.grad = x.detach().clone()
        ...     sampler.step()
        >>> draws_2d(trace).axes[0].get_xlabel()
        'x[0]'
    """
    source = _source(trace)
    entries = Entries.pair(source, x, y)
    points = entries.read().flatten(0, 1)
    inside = trace.inside().flatten()
    count = min(len(points), _MOST_POINTS)
    shown = torch.linspace(0, len(points) - 1, count, dtype=torch.float64, device="cpu").long()
    figure, ax = _axes(ax, (5, 4.6))
    for flags, label, color in ((inside, "inside", "tab:blue"), (~inside, "outside", "tab:orange")):
        if flags.any():
            label = f"{label} ({flags.double().mean():.0%})"
            across, up = points[shown][flags[shown]].T.numpy()
            ax.scatter(across, up, s=5, c=color, alpha=0.5, lw=0, label=label)
    (index, first), (other, second) = entries.places
    group = entries.layout.groups[index]
    if index == other and group.constraint is not None:
        start = source.read(source.keys[-1]).iterates[index][0]
        low, high = points.aminmax(dim=0)
        extent = float((high - low).max()) or 1.0
        outline = _shadow(group, start, [first, second], (low + high) / 2, extent)
        # The view takes in the walls that are near the draws, and none that are far.
        near = outline[((outline - (low + high) / 2).abs() <= (high - low) * 1.25).all(-1)]
        ax.update_datalim(near.numpy())
        ax.autoscale_view()
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.plot(*outline.T.numpy(), color="black", linewidth=1.2, label="constraint")
        ax.set(**limits)
    ax.set(xlabel=entries.labels[0], ylabel=entries.labels[1])
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, markerscale=3, frameon=False, columnspacing=1
    )
    return figure


def calibration(probabilities: Any, labels: Any, *, bins: int = 15, ax: "Axes | None" = None) -> "Figure":
    """Plot accuracy against confidence. A calibrated model follows the diagonal; below it, it is too sure.

    Args:
        probabilities: `[n, classes]` or `[n]`, or a dict of those to compare by name.
        labels: `[n]`.
        bins: as in `diagnostics.reliability`. Each has a bar of one standard error (Wilson's interval).
        ax: axes to draw on.

    Examples:
        >>> p = torch.rand(1000)
        >>> calibration({"posterior": p}, torch.rand(1000) < p).axes[0].get_ylabel()
        'accuracy'
    """
    named = probabilities if isinstance(probabilities, Mapping) else {"predictions": probabilities}
    tables = {name: diagnostics.reliability(p, labels, bins) for name, p in named.items()}
    figure, ax = _axes(ax, (4.6, 4.4))
    ax.plot([0, 1], [0, 1], color="gray", linestyle="--", linewidth=1)
    for name, (confidence, right, count) in tables.items():
        label = f"{name} (ECE {diagnostics.calibration_error(named[name], labels, bins):.3f})"
        (line,) = ax.plot(confidence.numpy(), right.numpy(), marker="o", markersize=4, label=label)
        middle = (right * count + 0.5) / (count + 1)
        half = (right * (1 - right) * count + 0.25).sqrt() / (count + 1)
        low = (middle - half).numpy()
        high = (middle + half).numpy()
        ax.vlines(confidence.numpy(), low, high, line.get_color(), lw=1)
    ax.set(xlabel="confidence", ylabel="accuracy", xlim=(0, 1.02), ylim=(0, 1.02), aspect="equal")
    ax.legend(loc="upper left", frameon=False)
    return figure


def predictive_bands(
    predictive: Predictive,
    x: Any,
    *,
    levels: float | Sequence[float] = (0.5, 0.95),
    observed: tuple[Any, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the median and the central intervals of a predictive distribution against one input.

    Args:
        predictive: from `Trace.predictive`, with one number for each of n inputs.
        x: the n positions on the horizontal axis, `[n]` or `[n, 1]`, in any order.
        levels: the probability that each band holds.
        observed: points `(x, y)` to scatter over the bands.
        ax: axes to draw on.

    Examples:
        >>> model, x = nn.Linear(1, 1), torch.randn(30, 1)
        >>> sampler = PNSGLD(model.parameters(), lr=0.1, num_data=30)
        >>> trace = Trace(sampler, model)
        >>> for _ in range(20):
        ...     sampler.zero_grad()
        ...     (model(x) - x).square().mean().backward()
        ...     sampler.step()
        >>> predictive = trace.predictive(x, lambda output: torch.distributions.Normal(output, 0.7))
        >>> bands, labels = predictive_bands(predictive, x).axes[0].get_legend_handles_labels()
        >>> ", ".join(labels)
        '95% interval, 50% interval, median'
    """
    if not isinstance(predictive, Predictive):
        raise TypeError(f"predictive must come from Trace.predictive, got a {type(predictive).__name__}.")
    x, order = _column("x", x).sort()
    shape = predictive.batch_shape + predictive.event_shape
    if shape.numel() != len(x):
        raise ValueError(
            f"predictive must have one number for each of the {len(x)} values of x, got shape "
            f"{tuple(shape)}. Pick one output in the likelihood."
        )
    masses = real_tensor("levels", levels, ndim=(0, 1)).reshape(-1).sort(descending=True).values
    if not ((masses > 0) & (masses < 1)).all():
        raise ValueError(f"levels must be above 0 and below 1, as in 0.95, got {reprlib.repr(levels)}.")
    points = None if observed is None else [_column("observed", values).numpy() for values in observed]
    if points is not None and (len(points) != 2 or len(points[0]) != len(points[1])):
        lengths = list(map(len, points))
        raise ValueError(f"observed must be a pair (x, y) of equal length, got lengths {lengths}.")
    q = torch.cat([(1 - masses) / 2, (1 + masses) / 2, masses.new_full([1], 0.5)])
    *edges, median = predictive.quantile(q).cpu().reshape(len(q), -1)[:, order].numpy()
    figure, ax = _axes(ax, (6, 3.8))
    for index, mass in enumerate(masses.tolist()):
        low = edges[index]
        high = edges[len(masses) + index]
        alpha = 0.15 + 0.25 * index / len(masses)
        label = f"{100 * mass:g}% interval"
        ax.fill_between(x.numpy(), low, high, color="tab:blue", alpha=alpha, lw=0, label=label)
    ax.plot(x.numpy(), median, color="tab:blue", label="median")
    if points is not None:
        ax.scatter(points[0], points[1], s=6, c="black", lw=0, label="observed")
    ax.legend(frameon=False)
    return figure


def effect(
    estimator: Any, X: Any, feature: str | int, *, level: float = 0.9, ax: "Axes | None" = None
) -> "Figure":
    """Plot how a fitted estimator's prediction depends on one column, with a band over its draws.

    The band is for the mean prediction over the rows of X, and not for a new observation. A classifier shows
    each class's probability, or of two classes the second's.

    Args:
        estimator: a `PosteriorRegressor` or a `PosteriorClassifier`.
        X, feature: as in its `effect_draws`.
        level: the share of the draws that the band holds.
        ax: axes to draw on.

    Examples:
        >>> X = torch.rand(50, 2).numpy()
        >>> y = X[:, 0] + torch.randn(50).numpy() / 4
        >>> model = estimators.PosteriorRegressor(monotonic_cst=[1, 0], random_state=0).fit(X, y)
        >>> effect(model, X, 0).axes[0].get_ylabel()
        'expected target'
    """
    if not hasattr(estimator, "effect_draws"):
        raise TypeError(
            f"estimator must be a PosteriorRegressor or a PosteriorClassifier, got a "
            f"{type(estimator).__name__}. Of a Pipeline, pass pipeline[-1] and pipeline[:-1].transform(X)."
        )
    level = real("level", level, above=0, below=1)
    grid, draws = estimator.effect_draws(X, feature)
    draws = torch.from_numpy(draws)
    curves = {"mean": draws}
    if draws.ndim == 3:
        pairs = list(zip(map(str, estimator.classes_), draws.unbind(-1), strict=True))
        curves = dict(pairs[1:] if len(pairs) == 2 else pairs)
    figure, ax = _axes(ax, (6, 3.8))
    for name, curve in curves.items():
        low, high = curve.quantile(curve.new_tensor([(1 - level) / 2, (1 + level) / 2]), dim=0).numpy()
        are_categories = grid.dtype == object
        label = f"{name}, with its {100 * level:g}% band"
        (line,) = ax.plot(grid, curve.mean(0).numpy(), "o" if are_categories else "-", label=label)
        if are_categories:
            ax.vlines(grid, low, high, line.get_color())
        else:
            ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.25, lw=0)
    is_position = feature not in list(getattr(X, "columns", ()))
    labels = getattr(X, "columns", [f"column {index}" for index in range(estimator.n_features_in_)])
    ax.set_xlabel(str(labels[int(feature)] if is_position else feature))
    ax.set_ylabel("probability" if draws.ndim == 3 else "expected target")
    ax.legend(frameon=False)
    return figure


def _column(name: str, values: Any) -> Tensor:
    tensor = real_tensor(name, values, ndim=(1, 2))
    if tensor.numel() != len(tensor):
        raise ValueError(f"{name} must be [n] or [n, 1], got shape {tuple(tensor.shape)}. Pass one column.")
    return tensor.flatten()


def _source(trace: Trace) -> Source:
    if not isinstance(trace, Trace):
        raise TypeError(f"trace must be a Trace, got a {type(trace).__name__}.")
    return trace._recorded()


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plots", "Plotting")


def _axes(ax: Any, size: tuple[float, float]) -> tuple["Figure", "Axes"]:
    pyplot = _pyplot()
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")
    if not isinstance(ax, pyplot.Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {reprlib.repr(ax)}.")
    return ax.figure, ax


def _shadow(group: GroupLayout, start: Tensor, plane: list[int], center: Tensor, extent: float) -> Tensor:
    """Return a closed path, `[n, 2]`, round the set's shadow on two coordinates.

    A far ring in the plane is projected onto the set. Alternating between the set and the ring's fixed two
    coordinates frees the other ones, and tends to the shadow's nearest point.
    """
    directions = _OUTLINE_DIRECTIONS if len(start) < 10_000 else 24
    angles = torch.linspace(0, 2 * math.pi, directions + 1, dtype=torch.float64, device="cpu")
    ring = center + 30 * extent * torch.stack([angles.cos(), angles.sin()], dim=-1)

    def nearest(targets: Tensor) -> Tensor:
        points = start.repeat(len(targets), 1)
        for _ in range(1 if len(start) == 2 else 8):
            points[:, plane] = targets.to(points)
            points = group.project(points)
        return points[:, plane].double()

    return torch.cat([nearest(arc) for arc in ring.split(max(2**22 // len(start), 1))])
