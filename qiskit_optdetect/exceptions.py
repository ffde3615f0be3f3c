"""The package's errors and its warning."""

import sys
import warnings
from types import FrameType

from qiskit.exceptions import QiskitError


class OptDetectError(QiskitError):
    """Base class of every error that this package raises."""

    def __str__(self) -> str:
        # QiskitError prints the repr of its message, quotes and backslashes included.
        return str(self.message)


class InvalidInputError(OptDetectError, ValueError):
    """An argument or a file is malformed, meaningless or too large."""


class OptDetectWarning(UserWarning):
    """Input was repaired, or a result is weaker than what was asked for."""


def warn(message: str) -> None:
    """Issue an `OptDetectWarning` that points at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptDetectWarning, stacklevel=level)
