"""What a warm-up chose, and why."""

from dataclasses import dataclass, field

from ..skews import Skew


@dataclass(frozen=True)
class Report:
    """The result of `tune`, and the `report` of a trace from `sample`. Print it.

    Attributes:
        lr, delta, skew: the choices, one for each parameter group. For `sample`, `lr` is the Langevin step
            `step_size`^2 / 2, `delta` is `None` as its walls are hard, and `skew` is the one that was given.
        gain: the effective samples per gradient that `tune` predicts, as a multiple of those with no skew.
            For `sample` it is 1, or NaN under a given skew, whose gain is not measured.
        steps_per_sample: the steps per effective sample, which `tune` predicts for the slowest direction and
            `sample` measures for the slowest entry; `None` if that was not possible.
        bias: the relative error of the standard deviation in the worst direction, as `tune` predicts it. It
            is 0 for `sample`, whose Metropolis test leaves the step none.
        reasons: how each choice was made.
        warnings: why the draws may not be trustworthy.
        acceptance: the mean probability with which `sample` accepted a step. `None` for `tune`, as are:
        step_size: the time of one step, in units in which the posterior is about 1 wide.
        failed_steps: how many steps were rejected because they had no finite energy, over all chains.

    Examples:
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
    acceptance: float | None = None
    step_size: float | None = None
    failed_steps: int | None = None

    def __str__(self) -> str:
        speed = "unknown" if self.steps_per_sample is None else f"{self.steps_per_sample:,.0f}"
        speed += " steps per effective sample"
        if self.acceptance is None:
            lines = []
            for index, (lr, delta, skew) in enumerate(zip(self.lr, self.delta, self.skew, strict=True)):
                shown_delta = format(delta, ".3g") if delta else delta
                lines.append(f"group {index}: lr={lr:.3g}, delta={shown_delta}, skew={skew}")
            lines.append(f"gain over no skew {self.gain:.3g}x, {speed}, bias {self.bias:.1%}")
        else:
            step = f"step size {self.step_size:.3g}, acceptance {self.acceptance:.0%}"
            lines = [f"{step}, {self.failed_steps:,} failed steps, {speed}"]
        lines += [f"- {reason}" for reason in self.reasons]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])
