"""Which tensors are stacked, and which groups meet their walls together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from torch import Tensor

from ..._group import Group
from ._bundle import Bundle
from ._stack import Member, Stack
from ._vectors import Vectors, is_entrywise

# Entries. On a CPU more would leave the cache. Elsewhere they would cost work space, and save little.
_LARGEST_CPU_STACK = 2**19
_LARGEST_STACK = 2**26

Tangent = Callable[[Tensor], Tensor]
_Item = TypeVar("_Item")


def alike(items: Iterable[_Item], key: Callable[[_Item], object]) -> list[list[_Item]]:
    """Return the items in classes of equal key, in the order in which they come."""
    classes: dict[object, list[_Item]] = {}
    for item in items:
        classes.setdefault(key(item), []).append(item)
    return list(classes.values())


def wall_likeness(group: Group) -> object:
    """Return a key that groups share if their sets and skews differ only in a box's or a ball's numbers."""
    if group.constraint is None and group.skew is None:
        return None
    if group.module_without_closed_form() or group.shards:
        return id(group)
    form = group.local_form()
    shapes = form and [None if value is None else value.shape for value in form]
    skew = None if group.skew is None else group.skew._form(group.d)
    return type(form), *(shapes or ()), group.options["wall"], is_entrywise(group), skew


def bundles_of(
    groups: Sequence[Group], tangents: dict[Group, Tangent | None], scalars: Tensor
) -> Iterator[Bundle]:
    """Stack the groups' tensors, which takes over their state. Each stack takes the next `scalars`."""

    def new_stack(members: list[Member]) -> Stack:
        nonlocal scalars
        stack = Stack(members, scalars)
        scalars = scalars[:, stack.shape[0] :]
        return stack

    free = [member for group in groups if wall_likeness(group) is None for member in _members(group)]
    for members in alike(free, Member.likeness):
        for tensors in _batches(members, members[0].group, members[0].param.numel()):
            yield Bundle([new_stack(tensors)])

    def layout(group: Group) -> object:
        tensors = ((member.position, member.likeness()) for member in _members(group))
        return wall_likeness(group), tangents[group], *tensors

    walled = [group for group in groups if wall_likeness(group) is not None and group.d]
    for like_groups in alike(walled, layout):
        first = like_groups[0]
        for batch in _batches(like_groups, first, first.d * first.flat.chains):
            stacks = []
            for members in alike(_members(first), Member.likeness):
                # The groups vary fastest, so that one tensor of all groups is a run of the stack.
                of_all_groups = [Member(group, member.position) for member in members for group in batch]
                stacks.append(new_stack(of_all_groups))
            yield Bundle(stacks, Vectors(batch, stacks, tangents[first]))


def _members(group: Group) -> list[Member]:
    return [Member(group, position) for position, param in enumerate(group.params) if param.numel()]


def _batches(items: list[_Item], group: Group, entries: int) -> list[list[_Item]]:
    """Cut items of so many entries each into runs that fit one stack."""
    largest = _LARGEST_CPU_STACK if group.flat.device.type == "cpu" else _LARGEST_STACK
    count = max(1, largest // entries)
    return [items[start : start + count] for start in range(0, len(items), count)]
