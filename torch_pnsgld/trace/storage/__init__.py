"""Where draws are kept: in memory, in a directory, or in a checkpoint."""

from ._capacity import MemoryWatch, free_memory
from ._folder import Folder
from ._loading import Merged, load
from ._memory import Checkpoint, DrawSchedule, Memory, Run
from ._resuming import begin_writing, digest, is_sharded, new_run, open_folder, refusal
from ._saving import check_directory, copy_into, pack, save, unpack
from ._source import Draw, Finished, Key, Source, agree

__all__ = [
    "Checkpoint",
    "Draw",
    "DrawSchedule",
    "Finished",
    "Folder",
    "Key",
    "Memory",
    "MemoryWatch",
    "Merged",
    "Run",
    "Source",
    "agree",
    "begin_writing",
    "check_directory",
    "copy_into",
    "digest",
    "free_memory",
    "is_sharded",
    "load",
    "new_run",
    "open_folder",
    "pack",
    "refusal",
    "save",
    "unpack",
]
