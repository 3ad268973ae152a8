"""The look that the figures share."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._statistics import half_width
from .datasets import Array

# Methods often coincide, so each has its own dashes as well as its own colour.
STYLES = (("black", "-"), ("#0072B2", "--"), ("#D55E00", "-."), ("#009E73", ":"), ("#CC79A7", (0, (5, 3))))


def panels(rows: int, columns: int, width: float = 4.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, 3.0 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def curves(axes: Axes, x: Array, means: Array, names: Sequence[str], bands: Array | None = None) -> None:
    """Draw one line for each method. `means` and the half-widths `bands` are `[len(x), methods]`."""
    for method, (name, (colour, dashes)) in enumerate(zip(names, STYLES, strict=False)):
        mean = means[:, method]
        axes.plot(x, mean, color=colour, linestyle=dashes, linewidth=1.4, label=name)
        if bands is not None:
            axes.fill_between(
                x, mean - bands[:, method], mean + bands[:, method], color=colour, alpha=0.12, lw=0
            )


def mean_curves(axes: Axes, x: Array, values: Array, names: Sequence[str]) -> None:
    """Draw the means of `values` `[len(x), methods, repetitions]`, with pointwise 95% intervals."""
    curves(axes, x, values.mean(-1), names, half_width(values))
