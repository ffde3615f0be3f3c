"""Checks on scalar arguments and on sizes, made before any work starts."""

import ctypes
import math
import numbers
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qiskit_optdetect.exceptions import InvalidInputError

COMPLEX_BYTES = 16
_ASSUMED_MEMORY = 16 * 2**30
_ALWAYS_FITS = 2**26
_ROOT = Path("/")


def _machine_memory() -> int:
    return min([_physical_memory(), *_container_limits(), *_process_limits()])


def _physical_memory() -> int:
    windows = getattr(ctypes, "windll", None)
    if windows:
        # MEMORYSTATUSEX is eight words: its own size comes first, and the physical memory second.
        status = (ctypes.c_uint64 * 8)(64)
        return int(status[1]) if windows.kernel32.GlobalMemoryStatusEx(status) else _ASSUMED_MEMORY
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def _container_limits() -> Iterator[int]:
    """The memory limits of this process's Linux control groups, of version 1 or 2."""
    groups = [line.split(":", 2) for line in _text("proc/self/cgroup").splitlines()]
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = [
            Path(path.lstrip("/")) for _, names, path in groups if controller in names.split(",")
        ]
        for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
            limit = _text(Path("sys/fs/cgroup", controller, group, file)).strip()
            if limit.isdigit():
                yield int(limit)


def _process_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave, beside what is mapped already."""
    if sys.platform != "win32":
        import resource

        pages = _text("proc/self/statm").split() or ["0"] * 6
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield max(0, limit - int(used) * resource.getpagesize())


def _text(path: str | Path) -> str:
    try:
        return (_ROOT / path).read_text()
    except OSError:
        return ""


def _readable(size: int) -> str:
    for unit, scale in (("GiB", 2**30), ("TiB", 2**40)):
        if size < 1024 * scale:
            return f"{size / scale:.1f} {unit}"
    return f"about 10^{math.log10(size):.0f} bytes"


def fits_in_memory(size: int) -> bool:
    """Whether `size` bytes are at most half of the memory that this process may use."""
    return size <= _ALWAYS_FITS or size <= _machine_memory() // 2


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuse a request of `size` bytes that would take more than half the machine's memory."""
    if not fits_in_memory(size):
        allowed = _machine_memory() // 2
        raise InvalidInputError(
            f"{what} would need {_readable(size)}, and the limit is {_readable(allowed)} "
            f"(half of the memory that this process may use). {remedy}"
        )


def whole_number(value: object, name: str, least: int) -> int:
    """Return `value` as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InvalidInputError(f"{name} is {value!r}. Pass an integer of at least {least}.")
    return int(value)


def generator(seed: object) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))


def real_number(value: object, name: str, low: float, high: float = math.inf) -> float:
    """Return an argument as a finite float, or refuse it."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high:
            return number
    bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise InvalidInputError(f"{name} is {value!r}. Pass a number {bounds}.")
