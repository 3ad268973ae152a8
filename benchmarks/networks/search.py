"""The search for a baseline's learning rate."""

from collections.abc import Callable

RATES = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
EDGE_GAIN = 0.02  # a best lr at the edge that beats its neighbour's loss by this share extends the grid


def best_lr(loss: Callable[[float], float], middle: float) -> float:
    """Try `middle` and its two neighbours, and go on while the best is at an edge and still improving."""
    centre = RATES.index(middle)
    trials = {index: loss(RATES[index]) for index in (centre, centre - 1, centre + 1)}
    while True:
        best = min(trials, key=trials.get)
        outward = (best == max(trials)) - (best == min(trials))  # 0 inside the grid
        is_falling = trials[best] < (1 - EDGE_GAIN) * trials[best - outward]
        if not is_falling or not 0 <= best + outward < len(RATES):
            return RATES[best]
        trials[best + outward] = loss(RATES[best + outward])
