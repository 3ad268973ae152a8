"""The constants of the warm-up. They decide only its speed, as the step is exact for any tuning."""

from typing import NamedTuple


class Settings(NamedTuple):
    """Those without a source were chosen on the posteriors that docs/evidence/sample.md calls tuned on."""

    # Windows, in steps or as shares of the warm-up.
    shortest_window: int = 10
    search_share: float = 0.3
    settling_shares: tuple[float, ...] = (0.05, 0.08, 0.14, 0.3)
    last_share: float = 0.1
    most_records: int = 100  # steps that a window keeps
    most_entries: int = 2**22  # in one of its tensors
    rows: int = 256  # steps times chains that it keeps instead, beyond `largest_dense`

    # The step.
    acceptance: float = 0.8  # Stan's
    longest_step: float = 1.5  # in posterior widths; on a flat potential, longer ones only bounce more
    bounce_share: float = 0.1  # of a flight's limit, which is the most that a step should take on average
    search_gain: float = 2.0  # of a chain's log step size, for an error of 1 in its acceptance
    settling_gain: float = 0.3
    kick_margin: float = 3.0  # kicks are cut this far above their median, which is 4 sd on a Gaussian

    # The friction.
    friction: float = 0.7  # for a direction of unit width
    search_friction: float = 2.0  # critical damping, which carries off the kinetic energy of a far start
    widest: float = 30.0  # the friction is lowered for no wider a direction, in the metric's units

    # The metric.
    largest_dense: int = 400  # dimensions; beyond, time and memory are linear in d
    search_growth: float = 30.0  # the most that the metric may exceed the covariance seen
    settling_growth: float = 2.0
    weak_correlation: float = 5.0  # the ratio of widths up to which a diagonal metric is considered
    negligible: float = 1.3  # a ratio of widths that does not repay a dense metric
    outlying: float = 2.0  # a chain counts for at most this many times the median chain's spread
    wall_weight: float = 0.7  # of a wall's impulse, beside the potential's force
    cutoff: float = 2.0  # nutpie's: a low rank keeps the eigenvalues outside [1 / cutoff, cutoff]
    largest_rank: int = 128
    stiff: float = 5.0  # an eigenvalue of the forces, over their upper quartile, that chance cannot reach
    ridge: float = 0.1  # draws the directions that a window has not seen toward the last metric
    clearance: float = 4.0  # in sd; an entry that is nearer to its bound bounces often
    most_bouncing: int = 20  # with more such entries, they are left out of a low rank

    # The chart.
    tilt_weight: float = 2.0  # with `free_tilt`, it maps an exponential entry, but not a few half-normal ones
    free_tilt: float = 0.3
    switch_ratio: float = 1.5  # with `switch_margin`, it changes only for a clear gain
    switch_margin: float = 0.02
    heavy_tails: float = 1.5  # the sd over what the quartiles suggest: Student's t with 3 degrees of freedom
    coarsest_map: float = 1e-3  # the rounding that a map may add, in sd

    # Starts and lost chains.
    scatters: tuple[float, ...] = (1.0, 0.03, 1e-3)  # half widths that coinciding starts try, in this order
    patience: int = 8  # windows before a chain in a neck is restarted
    lost_margin: float = 15.0  # in log mass, so a share of 3e-7; four roots of the dimension are added


SETTINGS = Settings()
