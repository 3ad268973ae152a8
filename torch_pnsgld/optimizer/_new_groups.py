"""The options of a group that a user adds."""

import difflib
from typing import Any

import torch

from .._warnings import warn
from ..step.dynamics import Dynamics
from ._checkpoint import GroupOptions

_LIKENESS = 0.82  # of a misspelt key to an option; a scheduler's max_momentum has 0.8


def new_options(
    given: dict[str, Any], shared: dict[str, Any], kind: type[Dynamics], name: str
) -> GroupOptions:
    """Return a new group's options. It shares no run state with a group that it was copied from.

    `shared` holds the options that all groups have alike, and `name` is the sampler's.
    """
    for key in kind.refused:
        if key in given:
            raise ValueError(f"{name} has no option {key!r}. Leave it out of the group.")
    _warn_of_misspelling(given, kind, name)
    options = GroupOptions({key: given[key] for key in given if key not in kind.progress_type.names()})
    if "sampler_step" in given and "param_names" in given:  # they are the other group's
        options["param_names"] = []
    for key, option in kind.declared.items():
        if option.is_sampler_wide and options.setdefault(key, shared[key]) != shared[key]:
            raise ValueError(f"{key}={given[key]!r} cannot be set for one group. Pass it to {name}.")
    options.update(kind.progress_type.defaults(), sampler_step=shared.get("sampler_step", 0))
    return options


def _warn_of_misspelling(given: dict[str, Any], kind: type[Dynamics], name: str) -> None:
    """A group may hold keys of the user's own, so only one that resembles an option is suspect.

    A set or a skew under another key is refused by the dynamics.
    """
    options = {*kind.declared, "prior_mean"}
    for key, value in given.items():
        is_known = key in options or key in kind.progress_type.names()
        if is_known or not isinstance(key, str) or isinstance(value, torch.nn.Module):
            continue
        like = difflib.get_close_matches(key.lower(), options, n=1, cutoff=_LIKENESS)
        if like:
            warn(
                f"A group has {key}={value!r}, which {name} ignores. If the option "
                f"{like[0]} is meant, spell it so."
            )
