"""Checks on scalar arguments and on sizes, made before any work starts."""

import math
import numbers
import os
from pathlib import Path

import numpy as np

from qiskit_optdetect.exceptions import InvalidInputError

COMPLEX_BYTES = 16
_ASSUMED_MEMORY = 16 * 2**30
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ALWAYS_FITS = 2**26


def _machine_memory() -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return _ASSUMED_MEMORY
    try:
        return min(memory, int(_CONTAINER_LIMIT.read_text()))
    except (ValueError, OSError):
        return memory


def _readable(size: int) -> str:
    for unit, scale in (("GiB", 2**30), ("TiB", 2**40)):
        if size < 1024 * scale:
            return f"{size / scale:.1f} {unit}"
    return f"about 10^{math.log10(size):.0f} bytes"


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuse a request of `size` bytes that would take more than half the machine's memory."""
    if size > _ALWAYS_FITS and size > (allowed := _machine_memory() // 2):
        raise InvalidInputError(
            f"{what} would need {_readable(size)}, and the limit is {_readable(allowed)} "
            f"(half of this machine's memory). {remedy}"
        )


def whole_number(value: object, name: str, least: int) -> int:
    """Return `value` as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InvalidInputError(f"{name} is {value!r}. Pass an integer of at least {least}.")
    return int(value)


def generator(seed: object) -> np.random.Generator:
    """Random numbers for a `seed` argument."""
    return np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))


def real_number(value: object, name: str, low: float, high: float = math.inf) -> float:
    """Return `value` as a finite float in [low, high], or refuse it."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high:
            return number
    bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise InvalidInputError(f"{name} is {value!r}. Pass a number {bounds}.")
