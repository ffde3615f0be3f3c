"""Repair input that is slightly off, with one warning, and refuse input that is further off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import real_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError, warn

_MAX_LISTED = 4


class Repairs:
    """Collects small corrections, so that one warning can report them all."""

    def __init__(self) -> None:
        self._made: list[tuple[float, str]] = []
        self._projected: list[tuple[float, str]] = []

    def note(self, size: float, given: Array, fault: str, remedy: str | Callable[[], str]) -> None:
        """Record a deviation beyond the rounding of the type of `given`, or refuse a large one."""
        if size > tolerances.REPAIRABLE:
            advice = remedy if isinstance(remedy, str) else remedy()
            raise InvalidInputError(f"{fault}, which is too far off to repair. {advice}")
        if size > tolerances.ROUNDING and size > 8 * np.finfo(given.dtype).eps:
            self._made.append((size, f"{fault} (off by {size:.2g})"))

    def note_projection(self, distance: float, name: str) -> None:
        """Record the trace distance by which `project=True` moved the state of that name."""
        if distance > tolerances.TYPED:
            self._projected.append((distance, f"{name} by {distance:.2g}"))

    def report(self) -> None:
        """Warn about the largest corrections, if there were any."""
        if self._made:
            warn(f"Repaired input: {_largest(self._made)}.")
        if self._projected:
            warn(
                f"project=True moved {_largest(self._projected)}. That is the trace distance, the "
                "most by which a probability can have changed."
            )


def _largest(changes: list[tuple[float, str]]) -> str:
    texts = [text for _, text in sorted(changes, reverse=True)]
    if len(texts) > _MAX_LISTED:
        texts[_MAX_LISTED:] = [f"and {len(texts) - _MAX_LISTED} more, none larger"]
    return "; ".join(texts)


@dataclass(frozen=True)
class Cleaning:
    """What the user allows to be done to states. See `Ensemble`."""

    normalize: bool = False
    rank_tol: float | None = None
    project: bool = False
    #: How to ask for `normalize`, at the place where the states were given.
    rescaling: str = "pass normalize=True"
    #: What messages call each state, if not by its index.
    places: tuple[str, ...] = ()

    @classmethod
    def of(cls, normalize: bool, rank_tol: object, project: bool) -> "Cleaning":
        checked = None if rank_tol is None else real_number(rank_tol, "rank_tol", 0, 1)
        return cls(normalize, checked, project)

    def name(self, index: int) -> str:
        """What messages call that state."""
        return self.places[index] if self.places else f"states[{index}]"
