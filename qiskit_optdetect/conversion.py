"""From whatever a user calls a state to a NumPy vector or matrix."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, StabilizerState, Statevector

from qiskit_optdetect import tolerances
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.linalg import Array, dagger

Dims = tuple[int, ...]
_SINGLE_STATES = (Statevector, DensityMatrix, StabilizerState, QuantumCircuit, str)
_USE_OVERLAPS = "For pure states, pass their overlaps to Ensemble.from_gram instead."


def is_label(text: str) -> bool:
    """Whether `Statevector.from_label` takes `text`."""
    return bool(text) and set(text) <= set("01+-rl")


def as_list(items: Any, name: str) -> list[Any]:
    """The members of an ordered collection. Refuses a single state in its place."""
    if isinstance(items, _SINGLE_STATES) or hasattr(items, "isket"):
        raise InvalidInputError(
            f"{name} is a single {type(items).__name__}. Pass a list, even for one item."
        )
    if isinstance(items, Mapping | Set) or not isinstance(items, Iterable) or np.isscalar(items):
        raise InvalidInputError(
            f"{name} is a {type(items).__name__}, not an ordered collection. Pass a list."
        )
    try:
        return list(items)
    except TypeError as error:  # A 0-dimensional array claims to be iterable.
        raise InvalidInputError(f"{name} is a single number. Pass a list.") from error


def as_numbers(value: Any, name: str) -> Array:
    """A finite floating-point array that keeps the precision it came in."""
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype == object and value is not None:
            array = array.astype(complex)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"{name} is not a rectangular array of numbers. Check its type and its row lengths."
        ) from error
    if array.dtype.kind not in "biufc":
        raise InvalidInputError(f"{name} holds something other than numbers. Pass numbers.")
    if not np.isfinite(array).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]))
        raise InvalidInputError(f"{name} has NaN or infinity at entry {place}. Pass finite values.")
    return array if array.dtype.kind in "fc" else array.astype(float)


def as_reals(value: Any, name: str) -> Array:
    """Like `as_numbers`, without imaginary parts."""
    array = as_numbers(value, name)
    if array.imag.any():
        raise InvalidInputError(f"{name} has complex entries. Pass real numbers.")
    return array.real


def as_state_array(state: Any, name: str) -> tuple[Array, Dims | None]:
    """The amplitudes or the square matrix of `state`, and its subsystems if it has any."""
    if isinstance(state, str):
        state = _from_label(state, name)
    elif isinstance(state, StabilizerState):
        state = _from_circuit(state.clifford.to_circuit(), name)
    elif isinstance(state, QuantumCircuit):
        state = _from_circuit(state, name)

    dims = None
    if isinstance(state, Statevector | DensityMatrix):
        dims, state = state.dims(), state.data
    elif hasattr(state, "isket"):  # QuTiP, which lists the most significant subsystem first.
        if state.issuper or state.isoperket or state.isoperbra:
            raise InvalidInputError(f"{name} is a QuTiP {state.type}. Pass a ket or an operator.")
        state = state.dag() if state.isbra else state
        dims, state = tuple(int(size) for size in reversed(state.dims[0])), state.full()

    array = as_numbers(state, name)
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.size < 2:
        raise InvalidInputError(
            f"{name} is a single number or empty, not a state. "
            "If you passed one bare state where a list belongs, wrap it: [state]."
        )
    if array.ndim > 2 or (array.ndim == 2 and array.shape[0] != array.shape[1]):
        raise InvalidInputError(
            f"{name} has shape {array.shape}. Pass a vector or a square matrix."
        )
    return array, dims


def as_state_arrays(items: list[Any]) -> tuple[list[Array], Dims]:
    """Each state as an array, and the subsystems that they share."""
    first, dims = as_state_array(items[0], "states[0]")
    dim = len(first)
    require_memory(
        4 * COMPLEX_BYTES * len(items) * first.size,
        f"{len(items)} states of dimension {dim}",
        _USE_OVERLAPS,
    )
    arrays = [first]
    for i, item in enumerate(items[1:], 1):
        array, subsystems = as_state_array(item, f"states[{i}]")
        if len(array) != dim:
            raise InvalidInputError(
                f"states[{i}] has dimension {len(array)}, but states[0] has {dim}. "
                "Pass states of one dimension."
            )
        arrays.append(array)
        if subsystems and (dims is None or len(dims) == 1):
            dims = subsystems
        elif subsystems and len(subsystems) > 1 and subsystems != dims:
            raise InvalidInputError(
                f"states[{i}] has subsystems {subsystems}, but an earlier state has {dims}. "
                "Put the subsystems in one order."
            )
    if dims is None and len(items) == dim and all(array.ndim == 1 for array in arrays):
        _refuse_bare_density_matrix(arrays)
    qubits = dim.bit_length() - 1
    return arrays, dims or ((2,) * qubits if dim == 2**qubits else (dim,))


def _refuse_bare_density_matrix(rows: list[Array]) -> None:
    if abs(sum(row[i] for i, row in enumerate(rows)) - 1) > tolerances.REPAIRABLE:
        return
    matrix = np.array(rows)
    hermitian = np.abs(matrix - dagger(matrix)).max() <= tolerances.HERMITIAN
    if hermitian and np.linalg.eigvalsh(matrix)[0] >= -tolerances.REPAIRABLE:
        raise InvalidInputError(
            "states looks like one bare density matrix, not a list of states. Wrap it as "
            "[matrix], or, if its rows are the states, make each a Statevector."
        )


def _from_label(label: str, name: str) -> Statevector:
    if not is_label(label):
        raise InvalidInputError(
            f"{name} is {label!r}, which is not a Qiskit label. Use the characters 0 1 + - r l."
        )
    _require_room(len(label), 1, name)
    return Statevector.from_label(label)


def _from_circuit(circuit: QuantumCircuit, name: str) -> Statevector | DensityMatrix:
    if circuit.parameters:
        unbound = ", ".join(parameter.name for parameter in circuit.parameters)
        raise InvalidInputError(
            f"{name} has unbound parameters ({unbound}). Bind them with assign_parameters."
        )
    circuit = circuit.remove_final_measurements(inplace=False)
    pure = _stays_pure(circuit)
    _require_room(circuit.num_qubits, 1 if pure else 2, name)
    try:
        return Statevector(circuit) if pure else DensityMatrix(circuit)
    except QiskitError as error:
        raise InvalidInputError(
            f"{name} does not prepare one definite state: {error.message.rstrip('.')}. "
            "Remove mid-circuit measurements, control flow and opaque gates."
        ) from error


def _stays_pure(circuit: QuantumCircuit) -> bool:
    """False if a reset or a channel may mix the state: Statevector would pick a random branch."""
    touched: set[Any] = set()
    for instruction in circuit.data:
        operation = instruction.operation
        if operation.name in ("barrier", "delay"):
            continue
        if operation.name in ("reset", "initialize"):
            if not touched.isdisjoint(instruction.qubits):
                return False
        elif not _is_unitary(operation):
            return False
        touched.update(instruction.qubits)
    return True


def _is_unitary(operation: Any) -> bool:
    if isinstance(operation, Gate) or operation.name in ("barrier", "delay", "clifford"):
        return True
    definition = getattr(operation, "definition", None)
    return definition is not None and all(_is_unitary(step.operation) for step in definition.data)


def _require_room(num_qubits: int, axes: int, name: str) -> None:
    # Building the state and copying it into the ensemble holds about three of it at once.
    size = 3 * COMPLEX_BYTES * 2 ** (axes * num_qubits)
    require_memory(size, f"{name}, on {num_qubits} qubits,", _USE_OVERLAPS)
