"""A figure's values over seeds, as a cell. One value alone is shown with no spread."""

import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence


def mean_sd(values: Iterable[float], digits: int = 3) -> str:
    """Return "mean ± standard deviation"."""
    figures = [float(value) for value in values]
    mean = statistics.fmean(figures)
    if len(figures) == 1:
        return f"{mean:,.{digits}f}"
    variance = sum((figure - mean) ** 2 for figure in figures) / (len(figures) - 1)  # it passes NaN on
    return f"{mean:,.{digits}f} ± {variance**0.5:,.{digits}f}"


def value_range(values: Iterable[float], digits: int = 3) -> str:
    """Return "least to greatest"."""
    figures = [float(value) for value in values]
    return f"{min(figures):,.{digits}f} to {max(figures):,.{digits}f}"


def mean_range(values: Iterable[float], digits: int = 3) -> str:
    """Return "mean (least to greatest)"."""
    figures = [float(value) for value in values]
    mean = f"{statistics.fmean(figures):,.{digits}f}"
    return mean if len(figures) == 1 else f"{mean} ({value_range(figures, digits)})"


def by_column(
    runs: Sequence[Mapping[str, float]], summary: Callable[..., str] = mean_sd, digits: int = 3
) -> dict[str, str]:
    """Summarize each figure over the runs, which map a column's title to its figure."""
    return {column: summary([each[column] for each in runs], digits) for column in runs[0]}


def significant(value: float, digits: int = 3) -> str:
    """Round to significant digits, and write a large value with no exponent."""
    rounded = f"{value:.{digits}g}"
    return f"{float(rounded):,.0f}" if abs(float(rounded)) >= 10 ** (digits - 1) else rounded
