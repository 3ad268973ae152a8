"""Where draws are kept: in memory, in a directory, or in a checkpoint."""

# ruff: noqa: F401
from ._capacity import MemoryWatch
from ._files import check_version
from ._folder import Folder
from ._loading import Merged, load
from ._lock import locked
from ._memory import Checkpoint, DrawSchedule, Memory, Run
from ._resuming import begin_writing, digest, is_sharded, new_run, open_folder, refusal
from ._saving import copy_into, pack, save, unpack
from ._source import Draw, Finished, Key, Selection, Source, agree
