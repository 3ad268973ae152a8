"""A step of all of a sampler's groups, which changes all of them or none."""

from collections.abc import Sequence
from typing import Any

from .._capture import is_capturing, refuse_capture
from .._interface import Commit, alarmed


class Stepper:
    """Each group proposes by itself. A dynamics whose groups step together has a subclass."""

    def propose(self, groups: Sequence[Any], all_options: Sequence[dict[str, Any]]) -> Commit:
        """Do all that can fail, given each group's `Dynamics`, and return the function that takes the step.

        `all_options` are the parameter groups, frozen ones included, since each counts the sampler's steps.
        """
        if any(is_capturing(each.group.flat.device) for each in groups):
            refuse_capture(
                "each replay would add the same noise",
                "Capture the forward and backward passes, and call step() outside the graph.",
            )
        moving = []
        proposals = []
        for dynamics in groups:
            proposal = dynamics.propose()
            if proposal:
                moving.append(dynamics)
                proposals.append(proposal)
        for position in alarmed([proposal.alarms for proposal in proposals]):
            proposals[position] = moving[position].propose(waits=True) or proposals[position]

        def commit() -> None:
            for proposal in proposals:
                proposal.commit()
            if proposals:
                for options in all_options:
                    options["sampler_step"] += 1

        return commit

    def catch_up(self, all_options: Sequence[dict[str, Any]]) -> None:
        """Count the steps that replays of a CUDA graph have taken."""

    def forget_groups(self) -> None:
        """The sampler is new, or has loaded other groups."""
