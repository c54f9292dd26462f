"""What the library raises when the caller has something to put right."""

from collections.abc import Iterable, Sequence
from numbers import Integral

import jax

# Past this many faults the list no longer helps: they have one cause.
MOST_FAULTS = 200


class InputError(ValueError):
    """Bad input. The message names each fault, where it is and what to do about it."""


def raise_faults(faults: Sequence[str]) -> None:
    """Raise one error that lists all the faults, if there are any."""
    if len(faults) == 1:
        raise InputError(faults[0])
    if faults:
        lines = [f"  {fault}" for fault in faults[:MOST_FAULTS]]
        if len(faults) > MOST_FAULTS:
            lines.append(f"  ... and {len(faults) - MOST_FAULTS} more")
        raise InputError("\n".join([f"{len(faults)} faults in the input:", *lines]))


def some(names: Iterable[str], most: int = 20) -> str:
    """The first few names, for a message."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def require_float64() -> None:
    """Refuse to compute in float32, which would give wrong voltages without a word."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "tse_jax needs float64. Call jax.config.update('jax_enable_x64', True) first, in every "
            "worker process too, or set the environment variable JAX_ENABLE_X64=1."
        )


def count_faults(least: int = 1, **counts: object) -> list[str]:
    return [
        f"{name}={value!r}: give a whole number, {least} or more"
        for name, value in counts.items()
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least
    ]


def require_count(name: str, value: object, least: int = 1) -> None:
    raise_faults(count_faults(least, **{name: value}))
