"""Traces pickled by earlier releases, which name classes and attributes as they were then."""

import sys
import types

from . import _layout, answers, recording, storage

PICKLE_VERSION = 4  # release 0.1 wrote none

# The modules that pickles may name, and what each of them held.
_MOVED = {
    "_store": {**vars(storage), "Mark": storage.Checkpoint, "Plan": storage.DrawSchedule},
    "_disk": vars(storage),
    "_loading": vars(storage),
    "_moments": vars(recording._moments),
    "_predictive": {**vars(answers._predictive), "_Mixture": answers._predictive.Mixture},
    "_summary": vars(answers._summary),
}
_RENAMED = {"blocks": "groups", "marks": "checkpoints", "plan": "schedule", "_parts": "_folders"}


def register() -> None:
    """Let pickle find each class in its old place."""
    vars(_layout)["Block"] = _layout.GroupLayout
    vars(answers._members)["Committee"] = answers._members.StackedMembers
    for name, classes in _MOVED.items():
        module = types.ModuleType(f"{__package__}.{name}")
        sys.modules[module.__name__] = module
        vars(module).update({key: value for key, value in classes.items() if isinstance(value, type)})


def migrate(value: object) -> None:
    """Bring an unpickled source or layout up to date, with all that it holds. Doing so twice is harmless."""
    attributes = vars(value)
    attributes.update({new: attributes.pop(old) for old, new in _RENAMED.items() if old in attributes})
    for name in ("layout", "run"):
        if attributes.get(name) is not None:
            migrate(attributes[name])
    for folder, _ in attributes.get("_folders", ()):
        migrate(folder)
    if isinstance(value, _layout.Layout):
        value.unsampled = _with_plain_names(value.unsampled)
        for group in value.groups:
            group.shapes = _with_plain_names(group.shapes)
    if isinstance(value, storage.Memory):
        attributes.pop("described", None)
        value.run = attributes.get("run") or storage.Run()
        for key, draw in value._draws.items():
            value._draws[key] = draw._replace(buffers=_with_plain_names(draw.buffers))


def _with_plain_names(named: dict) -> dict:
    return {_layout.plain_name(name): value for name, value in named.items()}
