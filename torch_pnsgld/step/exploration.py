"""The noiseless phase of a cyclical schedule. Its flag is kept in each group, so that checkpoints hold it."""

from typing import Any

EXPLORING = "exploring"
# Only a group that a schedule drives has this key. It holds the lr of a step since the schedule last stepped.
_SCHEDULED_LR = "exploring_lr"


def has_schedule(options: dict[str, Any]) -> bool:
    """Return whether a cyclical schedule has taken charge of the group."""
    return _SCHEDULED_LR in options


def temperature(options: dict[str, Any]) -> float:
    """Return the temperature of the group's next step."""
    return 0.0 if options[EXPLORING] else float(options["temperature"])


def schedule(options: dict[str, Any], exploring: bool) -> None:
    """Set the flag on behalf of a schedule, which must do so each time that it steps."""
    options[EXPLORING] = exploring
    options[_SCHEDULED_LR] = None


def stop(options: dict[str, Any]) -> None:
    options[EXPLORING] = False


def stop_if_abandoned(options: dict[str, Any]) -> None:
    """Before a step: if `lr` has moved and the schedule has not stepped, another has taken over."""
    if not options[EXPLORING]:
        return
    lr = float(options["lr"])
    if options.get(_SCHEDULED_LR) is None:
        options[_SCHEDULED_LR] = lr
    elif options[_SCHEDULED_LR] != lr:
        stop(options)
