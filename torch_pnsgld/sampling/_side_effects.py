"""Whether a call changes any of the Python state that the function can reach."""

import gc
import sys
import types
import zlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor

_MOST_OBJECTS = 20_000  # that are searched, the nearest first
_LARGEST_ARRAY = 2**20  # bytes; a larger one holds data, and no counter
_ATOMS = (int, float, str, bytes, type(None))
# Their modules and classes hold caches, and nothing of the user's.
_LIBRARIES = sys.stdlib_module_names | {"torch", "torch_pnsgld", "pyro", "numpy"}


class Snapshot:
    """What each object within a function's reach refers to, and the contents of those that are arrays."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._names: set[str] = set()  # that the code found so far uses
        self._objects = [function]
        seen = {id(function)}
        self._held: list[Any] = []  # so that no id is used again
        self._marks: list[Any] = []
        for item in self._objects:
            referents = self._referents(item)
            self._held.append(referents)
            self._marks.append((_contents(item), *map(id, referents)))
            for referent in referents:
                is_new = type(referent) not in _ATOMS and id(referent) not in seen
                if is_new and len(seen) < _MOST_OBJECTS:
                    seen.add(id(referent))
                    self._objects.append(referent)

    def has_changed(self) -> bool:
        return self._marks != Snapshot(self._function)._marks

    def _referents(self, item: Any) -> list[Any]:
        if isinstance(item, types.FunctionType):
            is_users = not _is_library(item.__globals__.get("__name__"))
            names = list(_names(item.__code__)) if is_users else []
            self._names.update(names)
            own = [item.__closure__, item.__defaults__, item.__kwdefaults__, item.__dict__]
            return [*own, *map(item.__globals__.get, names)]
        if isinstance(item, types.ModuleType):
            attributes = {} if _is_library(item.__name__) else vars(item)
            return [value for name, value in attributes.items() if name in self._names]
        if isinstance(item, type):
            return [] if _is_library(item.__module__) else [*vars(item).values(), *item.__bases__]
        return [] if isinstance(item, Tensor) else gc.get_referents(item)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _contents(item: Any) -> int:
    if isinstance(item, Tensor):
        return 0 if item.is_inference() else item._version
    try:
        with memoryview(item) as view:
            return zlib.crc32(view.tobytes()) if view.nbytes <= _LARGEST_ARRAY else 0
    except (TypeError, ValueError, BufferError):
        return 0
