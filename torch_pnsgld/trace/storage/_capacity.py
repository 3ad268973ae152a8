"""Warning, while there is still time, that draws in memory will not fit."""

from ..._memory import free_memory
from ..._warnings import warn
from ._source import Draw

# Reading the draws makes up to two more copies of them, and the run needs room too.
_LARGEST_SHARE = 0.25
_BYTES_BETWEEN_CHECKS = 2**24
_BYTES_OF_A_TENSOR = 600  # beside its entries: the Python object, its storage and their allocations


class MemoryWatch:
    """Warns once, when the draws take a quarter of the memory that is open to them."""

    def __init__(self) -> None:
        self._checked_at = 0
        self._has_warned = False
        self._buffers: dict[str, int] = {}

    def check(self, draw: Draw, count: int, max_draws: int | None) -> None:
        """Look at a store of `count` draws, of which `draw` is the latest."""
        changed = [t for name, t in draw.buffers.items() if self._buffers.get(name) != id(t)]
        is_first = not self._buffers
        self._buffers = {name: id(t) for name, t in draw.buffers.items()}
        tensors = draw.iterates if is_first else [*draw.iterates, *changed]
        size = sum(tensor.nbytes + _BYTES_OF_A_TENSOR for tensor in tensors)
        held = size * count
        if self._has_warned or abs(held - self._checked_at) < _BYTES_BETWEEN_CHECKS:
            return
        self._checked_at = held
        room = held + free_memory(held)
        if held + size > _LARGEST_SHARE * room and (max_draws is None or max_draws * size > room / 2):
            self._has_warned = True
            warn(
                f"The trace holds {count} draw(s) of {size / 1e6:.3g} MB in memory, and the "
                f"{(room - held) / 1e9:.3g} GB that are free will be gone after about "
                f"{(room - held) // size} more. Pass max_draws={max(int(_LARGEST_SHARE * room / size), 1)} "
                "to Trace, or directory= to keep the draws on disk, or use Moments if the mean and the "
                "standard deviation are enough. trace.save(directory) keeps the draws so far."
            )
