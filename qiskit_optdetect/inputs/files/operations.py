"""Gates and channels from a file: circuits, or arrays that say by their values what they are."""

from pathlib import Path

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, is_isometry
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.conversion import as_numbers, as_reals
from qiskit_optdetect.inputs.files import columns, contents, variables
from qiskit_optdetect.inputs.files.found import Found
from qiskit_optdetect.inputs.files.headings import NAME, PRIOR

_FORMS = "Give a unitary, a list of unitaries, or for a channel the list of its Kraus operators."


def operations_in(path: Path) -> Found:
    kind, circuits, named, sheets, doubts, _ = contents.of(path)
    tables = {
        title: columns.grid_in(each, contents.place_of(path, title), len(each.rows))
        for title, each in sheets.items()
    }
    found = Found(list(circuits), [None] * len(circuits))
    if not circuits:
        matrices = {title: grid.values for title, (_, grid) in tables.items()}
        found = _of_variables(path, named or dict(matrices), kind == ".mat")
    found.doubts += doubts + [doubt for table, _ in tables.values() for doubt in table.all_doubts()]
    if not found.states:
        raise InvalidInputError(f"{path} holds no operations. Check the file.")
    found.places = [str(path)] * len(found.states)
    return found


def _of_variables(path: Path, named: variables.Variables, is_matlab: bool) -> Found:
    found, labels = Found(), None
    for name, value in named.items():
        place = f"{name} in {path}" if name else str(path)
        if PRIOR.fullmatch(name):
            found.priors = as_reals(variables.with_numbers(value, place), place).ravel().tolist()
        elif NAME.fullmatch(name):
            labels = [str(label).strip() for label in np.ravel(np.array(value, object))]
        elif isinstance(value, dict):
            inner = _of_variables(path, value, is_matlab)
            found.states += inner.states
            found.labels += inner.labels
            found.priors = inner.priors or found.priors
        else:
            items = _operations(variables.with_numbers(value, place), place, is_matlab)
            found.states += items
            found.labels += [name or None] if len(items) == 1 else [None] * len(items)
    for what, given in (("labels", labels), ("priors", found.priors)):
        if given is not None and len(given) != len(found.states):
            raise InvalidInputError(
                f"{path} has {len(given)} {what} for {len(found.states)} operations. Give one each."
            )
    found.labels = list(labels or found.labels)
    return found


def _operations(value: object, place: str, is_matlab: bool) -> list[object]:
    """A matrix is a gate. A stack is several gates or one channel, and a list of stacks several."""
    if isinstance(value, list) and any(np.ndim(item) == 3 for item in value):
        return [each for item in value for each in _operations(item, place, is_matlab)]
    array = as_numbers(value, place)
    if array.ndim == 2:
        return [array]
    if array.ndim == 4 and not is_matlab:
        return list(array)
    if array.ndim != 3:
        raise InvalidInputError(f"{place} has shape {array.shape}. {_FORMS}")
    stacks = [array]
    if is_matlab and isinstance(value, np.ndarray):  # MATLAB itself counts along the last axis.
        stacks.append(np.moveaxis(array, -1, 0))
    # An estimate may be further off, but only a close fit can choose between two interpretations.
    for tolerance in (tolerances.REPAIRABLE, tolerances.ESTIMATE):
        interpretations = list(filter(None, (_of_stack(stack, tolerance) for stack in stacks)))
        if len(interpretations) > 1:
            raise InvalidInputError(
                f"{place} is valid along its first axis and along its last. Save each operation as "
                "a variable of its own, and Kraus operators as a cell array."
            )
        if interpretations:
            return interpretations[0]
    raise InvalidInputError(f"{place} holds neither unitaries nor Kraus operators. {_FORMS}")


def _of_stack(stack: Array, tolerance: float) -> list[object]:
    if all(is_isometry(matrix, tolerance) for matrix in stack):
        return list(stack)
    return [stack] if is_isometry(stack.reshape(-1, stack.shape[2]), tolerance) else []
