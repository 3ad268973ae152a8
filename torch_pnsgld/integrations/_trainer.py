"""What the `Trainer` of Transformers does not tell its callbacks: itself, and the checkpoint it resumed."""

import gc
import json
import weakref
from pathlib import Path
from typing import Any

import transformers

_LOADER = "_load_optimizer_and_scheduler"
_FOLDER = "torch_pnsgld.output_dir"  # a key of the state's `stateful_callbacks`
_TRAINERS: weakref.WeakSet[Any] = weakref.WeakSet()


def owner_of(state: Any) -> Any:
    """Return the Trainer that has this state. One that has not been met is sought among Python's objects."""
    if not any(trainer.state is state for trainer in _TRAINERS):
        trainers = (item for item in gc.get_objects() if issubclass(type(item), transformers.Trainer))
        _TRAINERS.update(trainer for trainer in trainers if getattr(trainer, "state", None) is state)
    for trainer in _TRAINERS:
        if trainer.state is state:
            return trainer
    raise RuntimeError(
        "TraceCallback was called with the state of no Trainer. Pass it as Trainer(callbacks=[...]). Outside "
        "a Trainer, make a Trace."
    )


class _NotingLoader:
    """Stands in for the Trainer's method that loads the optimizer, and notes from where."""

    def __init__(self, trainer: Any) -> None:
        self.trainer = trainer
        self.checkpoint: Any = None

    def __call__(self, checkpoint: Any) -> Any:
        self.checkpoint = checkpoint
        return getattr(type(self.trainer), _LOADER)(self.trainer, checkpoint)


def note_checkpoints(trainer: Any) -> None:
    """Let `resumed_checkpoint` find whatever this Trainer resumes from now on, wherever it lies."""
    if hasattr(trainer, _LOADER) and _LOADER not in vars(trainer):
        setattr(trainer, _LOADER, _NotingLoader(trainer))


def note_output_dir(trainer: Any) -> None:
    """Have each checkpoint say where it was written, for a callback that add_callback brings in."""
    trainer.state.stateful_callbacks[_FOLDER] = {"path": str(Path(trainer.args.output_dir).resolve())}


def resumed_checkpoint(trainer: Any) -> Path | None:
    """Return the folder from which a run that is beginning has its state."""
    args = trainer.args
    state = trainer.state
    if not state.global_step:
        return None
    noted = getattr(vars(trainer).get(_LOADER), "checkpoint", None)
    if noted:
        return Path(noted)
    parents = (args.output_dir, state.stateful_callbacks.get(_FOLDER, {}).get("path"))
    folders = [Path(parent, f"checkpoint-{state.global_step}") for parent in parents if parent]
    for folder in (args.resume_from_checkpoint, *folders):
        if isinstance(folder, str | Path) and _holds(Path(folder), state):
            return Path(folder)
    raise ValueError(
        f"The Trainer resumed at step {state.global_step}, but TraceCallback cannot tell from which folder. "
        "Pass the callback as Trainer(callbacks=[...]), or give the folder to TrainingArguments too, as "
        "resume_from_checkpoint."
    )


def _holds(folder: Path, state: Any) -> bool:
    """Say whether the state was read from this folder, and not from another run's."""
    try:
        saved = json.loads((folder / "trainer_state.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return False
    names = ("global_step", "log_history", "stateful_callbacks")
    # As text, a loss of NaN equals itself.
    return json.dumps([saved.get(name) for name in names]) == json.dumps([getattr(state, n) for n in names])
