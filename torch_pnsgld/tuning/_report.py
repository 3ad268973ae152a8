"""What a warm-up chose, and why."""

from dataclasses import dataclass, field

from ..skews import Skew


@dataclass(frozen=True)
class Report:
    """The result of `tune`, and the `report` of a trace from `sample`. Print it.

    Attributes:
        lr, delta, skew: the choices, one for each parameter group. Those of `sample` describe its own
            coordinates: `delta` is that of the softest wall, and `skew` is `None` unless it can be written
            in yours.
        gain: the predicted effective samples per gradient, as a multiple of those with no skew.
        steps_per_sample: the predicted steps per effective sample in the slowest direction, or `None` if
            that direction was not found.
        bias: the relative error of the standard deviation in the worst direction, as `tune` predicts it or
            as `sample` measured it.
        reasons: how each choice was made.
        warnings: why the draws may not be trustworthy.

    Example:
        >>> print(Report([0.1], [None], [None], 1.0, 20.0, 0.05, ["No skew helps."]))
        group 0: lr=0.1, delta=None, skew=None
        gain over no skew 1x, 20 steps per effective sample, bias 5.0%
        - No skew helps.
    """

    lr: list[float]
    delta: list[float | None]
    skew: list[Skew | None]
    gain: float
    steps_per_sample: float | None
    bias: float
    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [
            f"group {index}: lr={lr:.3g}, delta={delta and format(delta, '.3g')}, skew={skew}"
            for index, (lr, delta, skew) in enumerate(zip(self.lr, self.delta, self.skew, strict=True))
        ]
        speed = "unknown" if self.steps_per_sample is None else f"{self.steps_per_sample:,.0f}"
        lines.append(
            f"gain over no skew {self.gain:.3g}x, {speed} steps per effective sample, bias {self.bias:.1%}"
        )
        lines += [f"- {reason}" for reason in self.reasons]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])
