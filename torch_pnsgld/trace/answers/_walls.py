"""Whether a constraint may be why the draws are narrow."""

from ..storage import Selection, Source

_MOST_DRAWS = 64
_STRETCH = 4.0  # a wall that the draws do not reach when spread this much wider has not shaped them


def meets_walls(source: Source) -> bool:
    """Say whether some draw is outside its set, or would be if it were further from its chain's mean."""
    groups = source.layout.groups
    some = Selection(source, slice(None, None, len(source.keys) // _MOST_DRAWS + 1))
    for index, group in enumerate(groups):
        if group.kind is None:
            continue
        if group.constraint is None:  # the user's own, which was not stored
            return True
        mean = sum(chunk.iterates[index].sum(1, keepdim=True) for chunk in some.chunks()) / len(some.keys)
        for chunk in some.chunks():
            offsets = _STRETCH * (chunk.iterates[index] - mean)
            if not all(group.contains(mean + sign * offsets).all() for sign in (1, -1)):
                return True
    return False
