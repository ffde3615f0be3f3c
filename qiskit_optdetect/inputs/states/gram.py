"""Pure states in coordinates of their own, from the Gram matrix of their overlaps."""

import math

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, unit_rows
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.checks.matrices import checked_spectrum, noise_floor
from qiskit_optdetect.inputs.checks.mistakes import is_one
from qiskit_optdetect.inputs.checks.repairs import Repairs
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.spaces import OverlapSpace, digest

_MAX_TYPED_DIGITS = 10
_EXACT_DIGITS = 2  # An overlap such as 0.25 is meant exactly.


def read_gram(matrix: Array, normalize: bool, repairs: Repairs) -> Source:
    """States with those overlaps, in an arbitrary basis of their span and with equal priors."""
    unit = _with_unit_diagonal(matrix, normalize, repairs)
    values, vectors = checked_spectrum(unit, "gram", repairs)
    # A tenth of the usual floor: an eigenvalue counts here with its square root.
    floor = noise_floor(matrix) / 10 * values[-1]
    keep = values > floor
    rows = unit_rows(vectors[:, keep] * np.sqrt(values[keep]))

    if values[0] < -floor:
        fault = f"gram has a negative eigenvalue, {values[0]:.2g}"
        _require_small_change(rows @ dagger(rows) - unit, fault)
        if -values[0] > max(tolerances.ROUNDING, 10 * floor):
            _warn_of_root(f"Repaired input: {fault}", max(-values[0], _last_digit(matrix) / 2))
    elif values[keep][0] < _last_digit(matrix) / 2:
        _warn_of_root(
            f"gram has the eigenvalue {values[keep][0]:.2g}, which its last digit could "
            "turn into 0",
            _last_digit(matrix) / 2,
        )
    return Source.of_kets(
        OverlapSpace(rows.shape[1:], digest(rows)), rows.conj(), np.zeros(len(rows))
    )


def _with_unit_diagonal(matrix: Array, normalize: bool, repairs: Repairs) -> Array:
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise InvalidInputError(f"gram has shape {matrix.shape}. Pass a square matrix.")
    diagonal = matrix.diagonal().real
    remedy = "If only the states' scale is wrong, pass normalize=True."
    if is_one(diagonal.sum()):
        remedy = "If the diagonal holds the priors, pass it as priors, with normalize=True."
    for index, entry in enumerate(diagonal):
        fault = f"gram[{index}][{index}] is {entry:.6g}"
        if entry <= 0:
            raise InvalidInputError(f"{fault}. A state's overlap with itself is 1.")
        if not normalize:
            repairs.note(abs(entry - 1), matrix, fault, remedy)
    unit: Array = matrix / np.sqrt(np.outer(diagonal, diagonal))
    return unit


def _require_small_change(change: Array, fault: str) -> None:
    sizes = np.abs(change)
    row, column = divmod(int(sizes.argmax()), len(sizes))
    if sizes[row, column] > tolerances.REPAIRABLE:
        raise InvalidInputError(
            f"{fault}: no states have these overlaps, and gram[{row}][{column}] would have to move "
            f"by {sizes[row, column]:.2g}. Check sizes, signs and phases."
        )


def _warn_of_root(fault: str, eigenvalue: float) -> None:
    """Warn that an error in an eigenvalue changes the probabilities by its square root."""
    warn(
        f"{fault}. Probabilities follow its square root, so they may be off by about "
        f"{math.sqrt(eigenvalue):.1g}. Give more digits, or the states."
    )


def _last_digit(matrix: Array) -> float:
    """The unit of the last decimal of a matrix that looks rounded, else 0."""
    for digits in range(_MAX_TYPED_DIGITS + 1):
        if np.abs(matrix - matrix.round(digits)).max() <= tolerances.TIE:
            return 10.0**-digits if digits > _EXACT_DIGITS else 0.0
    return 0.0
