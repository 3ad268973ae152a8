"""How an option is declared, and those that the dynamics share."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._checks import integer, real
from ...constraints import Constraint
from ...skews import Skew


class Option(NamedTuple):
    """`check(name, value)` raises if a value is bad."""

    check: Callable[[str, Any], object]
    is_sampler_wide: bool = False  # it cannot be set for one group
    is_structural: bool = False  # a checkpoint with another value is refused
    is_kept_on_load: bool = False  # it describes the machine or the script, and not the chain


def optional(check: Callable[[str, Any], object]) -> Callable[[str, Any], object]:
    return lambda name, value: value is None or check(name, value)


def one_of(*allowed: Any) -> Callable[[str, Any], None]:
    def check(name: str, value: Any) -> None:
        if not any(isinstance(value, type(each)) and value == each for each in allowed):
            error = ValueError if isinstance(allowed[0], str) else TypeError
            raise error(f"{name} must be one of {allowed}, got {value!r}.")

    return check


def _instance_or_none(base: type, example: str, name: str, value: Any) -> None:
    if value is not None and not isinstance(value, base):
        raise TypeError(
            f"{name} must be None or an instance of {name}s.{base.__name__}, such as {name}s.{example}, "
            f"got {value!r}."
        )


NONNEGATIVE = Option(partial(real, at_least=0))
FUSED = Option(one_of(True, False, None, "triton"), is_sampler_wide=True, is_kept_on_load=True)
COMMON = {
    "lr": NONNEGATIVE,
    "num_data": Option(partial(real, above=0), is_sampler_wide=True),
    "momentum": Option(partial(real, at_least=0, below=1)),
    "temperature": NONNEGATIVE,
    "constraint": Option(partial(_instance_or_none, Constraint, "L2Ball(1.0)")),
    "skew": Option(partial(_instance_or_none, Skew, "Circulant(1.0)")),
    "wall": Option(one_of("penalty", "reflect"), is_structural=True),
    "chains": Option(optional(partial(integer, at_least=1)), is_sampler_wide=True, is_structural=True),
    "seed": Option(integer, is_sampler_wide=True),
    "check_finite": Option(one_of(True, False), is_sampler_wide=True, is_kept_on_load=True),
}


def refuse_beside_mirror(options: dict[str, Any], name: str, harmless: Any, reason: str) -> None:
    """Raise if a group reflects and has set an option that needs the penalty."""
    if options["wall"] == "reflect" and options["constraint"] is not None and options[name] != harmless:
        raise ValueError(
            f"wall='reflect' cannot be used with {name}={options[name]!r}: {reason}. Leave {name} out, or "
            "use wall='penalty'."
        )
