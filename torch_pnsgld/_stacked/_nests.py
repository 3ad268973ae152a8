"""Taking apart and stacking values that hold tensors: containers, dataclasses, distributions, objects."""

import enum
import numbers
import types
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.utils._pytree import tree_flatten, tree_unflatten

from ._distributions import add_batch_axis

# These can hide no tensor.
_PLAIN = (type(None), numbers.Number, str, bytes, torch.Size, torch.dtype, torch.device, enum.Enum, type)


class Structure(NamedTuple):
    """How to put a value together from its leaves. A leaf itself has the structure `None`."""

    kind: Any  # the class of an object, or torch's description of a container
    children: tuple["Structure | None", ...]
    attributes: tuple[str, ...] = ()
    keys: tuple[Any, ...] = ()  # of an object that is also a dict


def flatten(value: Any, *, whole_without_tensors: bool = False) -> tuple[list[Any], Structure | None]:
    """Return the leaves of `value`, tensors and others, and its structure."""
    if isinstance(value, Tensor):
        return [value], None
    leaves: list[Any] = []
    return leaves, _visit(value, leaves, whole_without_tensors, ())


def _visit(node: Any, leaves: list[Any], keeps_whole: bool, ancestors: tuple[int, ...]) -> Structure | None:
    # As a closure it would refer to itself, and keep the leaves alive until the next collection.
    first = len(leaves)
    opened = None if is_plain_leaf(node) or id(node) in ancestors else _open(node)
    if opened:
        structure, contents = opened
        children = tuple(_visit(child, leaves, keeps_whole, (*ancestors, id(node))) for child in contents)
        if not keeps_whole or any(isinstance(leaf, Tensor) for leaf in leaves[first:]):
            return structure._replace(children=children)
    leaves[first:] = [node]
    return None


def unflatten(leaves: Sequence[Any], structure: Structure | None, members: int | None = None) -> Any:
    """Undo `flatten`. `members` is the length of a leading axis that the tensors have gained."""
    return leaves[0] if structure is None else _build(iter(leaves), structure, members)


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in flatten(value)[0] if isinstance(leaf, Tensor)]


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    leaves, structure = flatten(value, whole_without_tensors=True)
    return unflatten([function(leaf) if isinstance(leaf, Tensor) else leaf for leaf in leaves], structure)


def cloned(value: Any) -> Any:
    """Copy each tensor, for a model that may work on its input in place."""
    return map_tensors(Tensor.clone, value)


def is_plain_leaf(leaf: Any) -> bool:
    return isinstance(leaf, (Tensor, *_PLAIN))


class Stack:
    """The results of several members. A leaf is a tensor `[members, ...]`, or a value that they all share."""

    def __init__(self, leaves: list[Any], structure: Structure | None, members: int) -> None:
        self.leaves = leaves
        self.structure = structure
        self.members = members

    @classmethod
    def of(cls, results: Sequence[tuple[list[Any], Structure | None]]) -> "Stack":
        """Stack flattened results, one for each member."""
        structure = _common([structure for _, structure in results])
        # A list, since torch 2.6 cannot carry a strict zip across a graph break.
        columns = list(zip(*(leaves for leaves, _ in results), strict=True))
        return cls([_merge(column, None) for column in columns], structure, len(results))

    @classmethod
    def concatenate(cls, stacks: Sequence["Stack"]) -> "Stack":
        if len(stacks) == 1:
            return stacks[0]
        structure = _common([s.structure for s in stacks])
        sizes = [s.members for s in stacks]
        columns = zip(*(stack.leaves for stack in stacks), strict=True)
        return cls([_merge(column, sizes) for column in columns], structure, sum(sizes))

    @property
    def tensors(self) -> list[Tensor]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Tensor)]

    def holds(self, kind: type) -> bool:
        """Say whether a result is, or contains, an object of this class."""
        return _holds(self.structure, kind)

    def map(self, function: Callable[[Tensor], Tensor], members: int | None = None) -> "Stack":
        leaves = [function(leaf) if isinstance(leaf, Tensor) else leaf for leaf in self.leaves]
        return Stack(leaves, self.structure, self.members if members is None else members)

    def with_numbers_as_tensors(self) -> "Stack":
        """Give an axis of members to the numbers that they all share, too."""
        device = self.tensors[0].device
        shape = (self.members,)
        leaves = [
            torch.full(shape, x, device=device) if isinstance(x, int | float) else x for x in self.leaves
        ]
        return Stack(leaves, self.structure, self.members)

    def row(self, index: int) -> Any:
        """Return one member's result."""
        return unflatten(self.map(lambda tensor: tensor[index]).leaves, self.structure)

    def whole(self) -> Any:
        """Return one value of the members' own type, whose tensors have the leading axis."""
        return unflatten(self.leaves, self.structure, self.members)


def _holds(node: Structure | None, kind: type) -> bool:
    if node is None:
        return False
    is_one = isinstance(node.kind, type) and issubclass(node.kind, kind)
    return is_one or any(_holds(child, kind) for child in node.children)


def _open(node: Any) -> tuple[Structure, list[Any]] | None:
    """Return a node's structure and contents, or None if it could not be put together again."""
    contents, spec = tree_flatten(node, is_leaf=lambda inner: inner is not node)
    if not spec.is_leaf():
        return Structure(spec, ()), contents
    kind = type(node)
    is_python = kind.__new__ is object.__new__ or isinstance(node, dict | types.SimpleNamespace)
    slots = [name for base in kind.__mro__ for name in _slots(base) if hasattr(node, name)]
    if not is_python or isinstance(node, nn.Module) or not (slots or hasattr(node, "__dict__")):
        return None
    attributes = {**getattr(node, "__dict__", {}), **{name: getattr(node, name) for name in slots}}
    # A distribution's transform caches its inverse by a weak reference.
    values = [None if isinstance(value, weakref.ref) else value for value in attributes.values()]
    items = dict(node) if isinstance(node, dict) else {}
    return Structure(kind, (), tuple(attributes), tuple(items)), [*values, *items.values()]


def _slots(kind: type) -> list[str]:
    members = vars(kind).items() if "__slots__" in vars(kind) else ()
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]


def _build(leaves: Iterator[Any], structure: Structure | None, members: int | None) -> Any:
    if structure is None:
        return next(leaves)
    contents = [_build(leaves, child, members) for child in structure.children]
    if not isinstance(structure.kind, type):
        return tree_unflatten(contents, structure.kind)
    node: Any = structure.kind.__new__(structure.kind)  # type: ignore[call-overload]
    for name, value in zip(structure.attributes, contents, strict=False):
        object.__setattr__(node, name, value)  # a dataclass may be frozen
    base = OrderedDict if isinstance(node, OrderedDict) else dict  # a subclass may refuse to be written
    for key, value in zip(structure.keys, contents[len(structure.attributes) :], strict=True):
        base.__setitem__(node, key, value)
    if members is not None and isinstance(node, Distribution):
        add_batch_axis(node, members, tensors_in)
    return node


def _common(structures: list[Structure | None]) -> Structure | None:
    if any(structure != structures[0] for structure in structures[1:]):
        raise TypeError(
            "The result has another type, length or set of keys for some weights than for others, so the "
            "results cannot be stacked. Return the same tensors each time."
        )
    return structures[0]


def _merge(column: Sequence[Any], sizes: list[int] | None) -> Any:
    """Join one leaf of several results: of single members, or of stacks with the given sizes."""
    first = column[0]
    if not any(isinstance(leaf, Tensor) for leaf in column) and all(_same(first, leaf) for leaf in column):
        return first
    if not all(isinstance(leaf, Tensor | numbers.Number) for leaf in column):
        odd = next(leaf for leaf in column if not isinstance(leaf, Tensor | numbers.Number))
        raise TypeError(
            f"The result holds a {type(odd).__name__} that depends on the weights, and that cannot be "
            "stacked. Return tensors: alone, or in a tuple, a dict, a dataclass or a Distribution."
        )
    device = next((leaf.device for leaf in column if isinstance(leaf, Tensor)), "cpu")
    tensors = []
    for index, leaf in enumerate(column):
        shape = (sizes[index],) if sizes else ()
        tensors.append(leaf if isinstance(leaf, Tensor) else torch.full(shape, leaf, device=device))
    shapes = [tuple(tensor.shape[bool(sizes) :]) for tensor in tensors]  # symbolic ones have no hash
    others = [shape for shape in shapes if shape != shapes[0]]
    if others:
        raise ValueError(
            f"The result's shape depends on the weights: it is {shapes[0]} for some and {others[0]} "
            "for others, so the results cannot be stacked. Pad them to one shape."
        )
    return torch.cat(tensors) if sizes else torch.stack(tensors)


def _same(first: Any, other: Any) -> bool:
    owner = getattr(first, "__self__", first)
    if isinstance(owner, nn.Module) and next(owner.parameters(), None) is not None:
        return False  # it holds a member's weights only during the call
    if first is other:
        return True
    if type(first) is not type(other):
        return False
    if hasattr(first, "__array__"):
        return first.shape == other.shape and bool((first == other).all())
    return (first == other) is True
