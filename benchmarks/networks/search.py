"""Searches for a learning rate, alone or with a weight decay."""

from collections.abc import Callable
from typing import NamedTuple

RATES = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
EDGE_GAIN = 0.02  # a best lr at the edge that beats its neighbour's loss by this share extends the grid
FIRST_FACTOR = 3  # between neighbouring settings of a compass search


class Setting(NamedTuple):
    lr: float
    weight_decay: float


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


def compass_search(loss: Callable[[Setting], float], start: Setting, trials: int) -> Setting:
    """Move to a better neighbour, and halve the stride when there is none (Kolda, Lewis and Torczon, 2003).

    The axes are the logs of lr and of lr times the decay, since that product is what shrinks the weights.
    """

    def at(place: tuple[float, float]) -> Setting:
        lr_power, shrinkage_power = place
        lr = start.lr * FIRST_FACTOR**lr_power
        return Setting(lr, start.weight_decay * FIRST_FACTOR ** (shrinkage_power - lr_power))

    moves = [(-1, 0), (1, 0), (0, 1), (0, -1)]
    stride = 1.0
    best = (0.0, 0.0)
    losses = {best: loss(start)}
    while len(losses) < trials:
        places = {move: (best[0] + stride * move[0], best[1] + stride * move[1]) for move in moves}
        move = next((move for move in moves if places[move] not in losses), None)
        if move is None:
            stride /= 2
            continue
        losses[places[move]] = loss(at(places[move]))
        if losses[places[move]] < losses[best]:
            best = places[move]
            moves.insert(0, move)  # go on in the direction that helped
    return at(best)
