"""From the ways in which people write a POVM to a `Measurement`."""

from numbers import Number
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Kraus

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, polar, row_weights
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs import notation
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.labels import checked_labels
from qiskit_optdetect.inputs.checks.matrices import in_double_precision, operator_rows
from qiskit_optdetect.inputs.checks.repairs import Repairs
from qiskit_optdetect.inputs.conversion import (
    as_named,
    as_numbers,
    as_recipe,
    as_state_array,
    unwrapped,
)
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.spaces import Dims, Space
from qiskit_optdetect.model.subsystems import default_dims, shared_dims

_OUTCOME_LAST = (
    "operators is a POVM with the outcome on its last axis, as MATLAB stacks them. Pass "
    "numpy.moveaxis(operators, -1, 0) to POVM."
)


class _Given(NamedTuple):
    """A user's arrays, with their subsystems and the names of the outcomes."""

    arrays: list[Array]
    dims: Dims | None
    labels: tuple[str, ...]


def of_elements(operators: object, labels: object) -> Measurement:
    """Check a POVM that is given by its elements Π_i."""
    if isinstance(operators, np.ndarray | list) and _has_outcome_last(operators):
        raise InvalidInputError(_OUTCOME_LAST)
    given = _arrays(operators, labels, "operators", takes_zero=True)
    dim = len(given.arrays[0])
    for index, matrix in enumerate(given.arrays):
        if matrix.shape != (dim, dim):
            raise InvalidInputError(
                f"operators[{index}] has shape {matrix.shape}. Pass a list of square matrices of "
                "one size; vectors go to POVM.from_vectors."
            )
    mistakes.refuse_kraus(given.arrays)
    repairs = Repairs()
    blocks = [
        operator_rows(matrix, f"operators[{index}]", repairs)
        for index, matrix in enumerate(given.arrays)
    ]
    remedy = "Check that they are elements M†M and not Kraus operators M, that each has its weight,"
    return _completed(blocks, given, repairs, "operators", remedy)


def of_kraus(operators: object, labels: object) -> Measurement:
    """Check a POVM that is given by operators M_i, with Π_i = M_i† M_i."""
    if isinstance(operators, np.ndarray) and _has_outcome_last(operators):
        warn(f"{_OUTCOME_LAST} They were read as Kraus operators, with the outcome first.")
    dims = None
    if isinstance(operators, Kraus):
        dims, operators = operators.input_dims(), operators.data
    items, keys = as_named(operators, "operators")
    matrices: list[Array] = []
    for index, item in enumerate(items):
        name = f"operators[{index}]"
        numbers, subsystems = unwrapped(item, name)
        matrix = as_numbers(numbers, name)
        matrices.append(matrix)
        if matrix.ndim != 2 or not 1 < matrix.shape[1] == matrices[0].shape[1]:
            raise InvalidInputError(
                f"{name} has shape {matrix.shape}. Pass matrices with one number of columns."
            )
        if len(matrix) == matrix.shape[1]:
            dims = shared_dims(dims, subsystems, name)
    given = _Given(matrices, dims, outcome_names(keys if labels is None else labels, len(items)))
    repairs = Repairs()
    precise = [in_double_precision(matrix) for matrix in matrices]
    blocks = [operator_rows(dagger(matrix) @ matrix, "M†M", repairs) for matrix in precise]
    remedy = (
        "If these are the elements themselves, pass them to POVM(...). Otherwise check their scale,"
    )
    return _completed(blocks, given, repairs, "The M†M", remedy)


def of_vectors(vectors: object, labels: object) -> Measurement:
    """Check a POVM that is given by kets v_i, with Π_i = v_i v_i†."""
    given = _arrays(vectors, labels, "vectors")
    dim = len(given.arrays[0])
    for index, ket in enumerate(given.arrays):
        if ket.shape != (dim,):
            raise InvalidInputError(
                f"vectors[{index}] has shape {ket.shape}. Pass kets of one dimension."
            )
    rows = in_double_precision(np.array(given.arrays)).conj()
    if len(rows) > dim and mistakes.is_one(row_weights(rows)):
        rows = rows * np.sqrt(dim / len(rows))  # Unit vectors that share one weight.
    blocks = [row[None] if row.any() else rows[:0] for row in rows]
    remedy = "Check that each vector's squared length is its weight,"
    return _completed(blocks, given, Repairs(), "The |v⟩⟨v|", remedy)


def _has_outcome_last(operators: Array | list[object]) -> bool:
    """Whether a stack is a POVM along its last axis, and none along its first."""
    try:
        is_bare = isinstance(operators[0], np.ndarray | list)
        stack = as_numbers(operators, "operators") if is_bare else None
    except (InvalidInputError, IndexError):
        return False
    if stack is None or stack.ndim != 3:
        return False
    return _is_povm(np.moveaxis(stack, 2, 0)) and not _is_povm(stack)


def _is_povm(stack: Array) -> bool:
    if stack.shape[1] != stack.shape[2]:
        return False
    misses = [stack.sum(axis=0) - np.eye(stack.shape[1]), stack - dagger(stack)]
    if max(np.abs(each).max() for each in misses) > tolerances.REPAIRABLE:
        return False
    return bool(np.linalg.eigvalsh(stack).min() >= -tolerances.REPAIRABLE)


def outcome_names(labels: object, count: int) -> tuple[str, ...]:
    """The checked labels, or else the outcomes' numbers."""
    return checked_labels(range(count) if labels is None else labels, count, "outcome")


def _arrays(collection: object, labels: object, name: str, takes_zero: bool = False) -> _Given:
    """With `takes_zero`, a plain 0 stands for a square of zeros of the others' size."""
    items, keys = as_named(collection, name)
    is_zero = [takes_zero and isinstance(item, Number) and not item for item in items]
    arrays, levels = [], notation.levels(items)
    dims = None
    for index, item in enumerate(items):
        if is_zero[index] and not all(is_zero):
            continue
        place = f"{name}[{index}]"
        array, subsystems = as_state_array(as_recipe(item, place, levels), place)
        arrays.append(array)
        if len(array) == len(arrays[0]):
            dims = shared_dims(dims, subsystems, place)
    for position in np.flatnonzero(is_zero):
        arrays.insert(position, np.zeros((len(arrays[0]),) * 2))
    return _Given(arrays, dims, outcome_names(keys if labels is None else labels, len(items)))


def _completed(
    blocks: list[Array], given: _Given, repairs: Repairs, name: str, remedy: str
) -> Measurement:
    """The nearest POVM to operators that nearly sum to the identity. Others are refused."""
    factors = Factors.from_blocks(blocks)
    spectrum = np.linalg.eigvalsh(dagger(factors.rows) @ factors.rows)
    least_precise = min(given.arrays, key=lambda array: array.real.itemsize)
    repairs.note(
        np.abs(spectrum - 1).max(),
        least_precise,
        f"{name} sum to a matrix with eigenvalues from {spectrum[0]:.6g} to {spectrum[-1]:.6g}",
        f"They must sum to the identity. {remedy} and that no outcome is missing.",
    )
    repairs.report()
    space = Space(given.dims or default_dims(factors.dim))
    return Measurement(factors.with_rows(polar(factors.rows)), space, given.labels)
