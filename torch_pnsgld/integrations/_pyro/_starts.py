"""Random starts, of which the first lies inside every support."""

import itertools
from collections.abc import Iterator

import torch

from ...sampling import ModelError
from ._latents import Position
from ._posterior import INVALID, Posterior

_SPREAD = 2.0  # as in Stan and Pyro, an unbounded value starts uniformly within this of its centre
_TRIES = 100  # likewise
_GROWTH = 1.3  # of the centres' distance from 0, at every other try


def find_starts(posterior: Posterior, chains: int, *, may_fail: bool) -> Position:
    """Return `[chains, ...]` for each site. `sample` moves the chains that are outside to the others.

    Args:
        may_fail: whether to return starts that are all outside, which a constraint may yet bring in.
    """
    spread = _uniform(posterior.origin, chains)
    first = {name: x[0] for name, x in spread.items()}
    faults: list[str] = []
    errors: list[Exception] = []
    for center in itertools.islice(_centers(posterior, first), _TRIES):
        try:
            faults.append(posterior.fault(center))
        except ModelError:
            raise
        except (ValueError, RuntimeError) as error:  # as of a factorisation
            errors.append(error)
            continue
        if not faults[-1]:
            return {name: x + (center[name] - first[name]) for name, x in spread.items()}
    if may_fail:
        return spread
    if len(errors) > len(faults):
        raise errors[0]
    # The shortest names the fewest sites. If validation fails at every start, Pyro's own error says where.
    specific = set(faults) - {INVALID}
    fault = min(specific, key=len) if specific else posterior.fault(first, raises=True)
    raise ValueError(
        f"The model has no density at any of {_TRIES} starts: {fault}. Check the data, or bound the latent "
        "sites so that they fit."
    )


def _centers(posterior: Posterior, first: Position) -> Iterator[Position]:
    """Yield the first start, and then by turns points ever farther from it, and draws from the prior."""
    yield first
    for number in itertools.count():
        # A site's entries move together, as each may have to exceed its own observations.
        shifts = _GROWTH**number * _SPREAD * (2 * torch.rand(len(first), device="cpu") - 1)
        moved = {name: x[0] for name, x in _uniform(first, 1).items()}
        yield {name: x + shift for (name, x), shift in zip(moved.items(), shifts.tolist(), strict=True)}
        try:
            draw = posterior.draw_from_prior()
        except ModelError:
            raise
        except (ValueError, RuntimeError):
            continue
        yield draw


def _uniform(like: Position, count: int) -> Position:
    shares = {name: torch.rand(count, *x.shape, device="cpu").to(x) for name, x in like.items()}
    return {name: _SPREAD * (2 * share - 1) for name, share in shares.items()}
