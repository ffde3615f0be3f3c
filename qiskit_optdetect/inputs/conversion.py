"""From whatever a user calls a state to a NumPy vector or matrix."""

import math
import operator
from collections.abc import Callable, Iterable, KeysView, Mapping, Set
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import Choi, DensityMatrix, StabilizerState, Statevector
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import notation
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.states import preparations
from qiskit_optdetect.model.spaces import Dims
from qiskit_optdetect.model.subsystems import default_dims, shared_dims, stated_dims

StateLike: TypeAlias = Statevector | DensityMatrix | StabilizerState | QuantumCircuit | ArrayLike
_SINGLE_STATES = (Statevector, DensityMatrix, StabilizerState, QuantumCircuit, BaseOperator, str)


_READ_TABLE = "Read it by its headings, with Ensemble.from_table(table)."
_AS_ARRAY = "Pass table.to_numpy() for the rows, or table.to_numpy().T for the columns."


class ChannelAsStateError(InvalidInputError):
    """A channel was passed where a state belongs. Its message already names the remedy."""


def as_list(items: object, name: str) -> list[object]:
    """The members of an ordered collection. Refuses a single state in its place."""
    if isinstance(items, _SINGLE_STATES) or hasattr(items, "isket"):
        raise InvalidInputError(
            f"{name} is a single {type(items).__name__}. Pass a list, even for one item."
        )
    if hasattr(items, "columns"):  # Iterating a table gives its headings, or its columns.
        raise InvalidInputError(
            f"{name} is a {type(items).__name__}, whose items could be its rows or its columns. "
            + (_READ_TABLE if name in ("states", "vectors") else _AS_ARRAY)
        )
    is_keyed = hasattr(items, "keys") and getattr(items, "ndim", None) != 1
    is_unordered = isinstance(items, Mapping | Set) and not isinstance(items, KeysView)
    if is_keyed or is_unordered or not isinstance(items, Iterable) or np.isscalar(items):
        raise InvalidInputError(
            f"{name} is a {type(items).__name__}, not an ordered collection. Pass a list."
        )
    try:
        return list(items)
    except TypeError as error:  # A 0-dimensional array claims to be iterable.
        raise InvalidInputError(f"{name} is a single number. Pass a list.") from error


def as_named(items: object, name: str) -> tuple[list[object], list[object] | None]:
    """The members of a list or of a dict that is not empty, and the keys if they are names."""
    keys = None
    if isinstance(items, Mapping):
        keys, items = list(items), items.values()
    members = as_list(items, name)
    if not members:
        raise InvalidInputError(f"{name} is empty. Pass at least one.")
    if hasattr(items, "keys") and all(isinstance(key, str) for key in items.keys()):  # noqa: SIM118
        keys = list(items.keys())  # A pandas Series, which iterates over its values.
    return members, keys


def as_numbers(value: object, name: str) -> Array:
    """A finite floating-point array that keeps the precision it came in."""
    if np.ma.is_masked(value):
        raise InvalidInputError(f"{name} has masked entries. Pass every value.")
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


def as_reals(value: object, name: str) -> Array:
    """Convert a user's value to an array of finite real numbers, or refuse it."""
    array = as_numbers(value, name)
    if array.imag.any():
        raise InvalidInputError(f"{name} has complex entries. Pass real numbers.")
    return array.real


def as_state_array(state: object, name: str) -> tuple[Array, Dims | None]:
    """The amplitudes or the square matrix of `state`, and its subsystems if it has any."""
    state = as_recipe(state, name)
    if isinstance(state, str):
        preparations.require_ket_memory(len(state), name)
        state = Statevector.from_label(state)
    elif isinstance(state, preparations.Preparation):
        state = state.state(name)

    dims = None
    if not isinstance(state, np.ndarray):
        state, dims = unwrapped(state, name)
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


def unwrapped(given: Any, name: str) -> tuple[object, Dims | None]:
    """The numbers of a Qiskit or QuTiP object, and its subsystems in Qiskit's order."""
    if isinstance(given, Statevector | DensityMatrix):
        return given.data, given.dims()
    if hasattr(given, "labels") and hasattr(given, "ranks"):
        raise InvalidInputError(f"{name} is a whole {type(given).__name__}. Pass one of its items.")
    if isinstance(given, Choi):
        return given.data, given.output_dims() + given.input_dims()
    if isinstance(given, QuantumChannel):
        raise ChannelAsStateError(
            f"{name} is a {type(given).__name__}, which is a channel. "
            "Tell channels apart with ChannelDiscrimination, or send states through it with "
            "Ensemble.evolve."
        )
    if isinstance(given, BaseOperator):
        dims = _one_side((given.output_dims(), given.input_dims()), name)
        return given.to_matrix() if hasattr(given, "to_matrix") else given, stated_dims(dims)
    if hasattr(given, "isket"):
        return _unwrapped_qutip(given, name)
    return given, None


def _unwrapped_qutip(given: Any, name: str) -> tuple[object, Dims]:
    if given.issuper or given.isoperket or given.isoperbra:
        raise InvalidInputError(f"{name} is a QuTiP {given.type}. Pass a ket or an operator.")
    if given.isbra:
        given = given.dag()
    # QuTiP lists the most significant subsystem first.
    rows, columns = (tuple(int(size) for size in side[::-1]) for side in given.dims)
    matrix = given.full()
    if math.prod(rows) != len(matrix):  # A space with few excitations is no tensor product.
        return matrix, (len(matrix),)
    return matrix, _one_side((rows, columns), name)


def _one_side(sides: tuple[Dims, Dims], name: str) -> Dims:
    """The subsystems of a ket, a bra or a square matrix, from those of its two sides."""
    rows, columns = sides
    if math.prod(rows) == math.prod(columns) and rows != columns and min(map(len, sides)) > 1:
        raise InvalidInputError(
            f"{name} maps subsystems {columns} to {rows}. Give it the same on both sides."
        )
    return max(sides, key=lambda side: (math.prod(side), len(side)))


def as_state_arrays(
    items: list[object], normalize: bool, name: Callable[[int], str]
) -> tuple[list[Array], Dims]:
    """Each state as an array, and the subsystems that they share."""
    first, dims = as_state_array(items[0], name(0))
    dim = len(first)
    require_memory(
        4 * COMPLEX_BYTES * len(items) * first.size,
        f"{len(items)} states of dimension {dim}",
        preparations.USE_OVERLAPS,
    )
    arrays = [first]
    for i, item in enumerate(items[1:], 1):
        array, subsystems = as_state_array(item, name(i))
        if len(array) != dim:
            hint = mistakes.BLOCH if {len(array), dim} == {2, 3} else ""
            raise InvalidInputError(
                f"{name(i)} has dimension {len(array)}, but {name(0)} has {dim}. "
                f"Pass states of one dimension.{hint}"
            )
        arrays.append(array)
        dims = shared_dims(dims, subsystems, name(i))
    are_bare_kets = dims is None and all(array.ndim == 1 for array in arrays)
    if are_bare_kets and np.asarray(items[0]).ndim == 1:
        mistakes.check_rows(arrays, normalize)
    return arrays, dims or default_dims(dim)


def as_recipe(state: object, name: str, levels: int = 2) -> object:
    """Bring a state into the form from which its amplitudes or its MPS can be made.

    A Qiskit label stays a label, a sum of kets becomes amplitudes, and a circuit becomes a
    `Preparation`. Anything else is returned as it is. `levels` is the dimension of each subsystem
    in a typed state; see `notation.levels`.
    """
    if isinstance(state, np.ndarray):  # The commonest case, of which there may be very many.
        return state
    if isinstance(state, str):
        spelled = notation.ket(state, f"{name}, {state!r},", levels)
        if spelled is None:
            raise InvalidInputError(
                f"{name} is {state!r}, which is not a Qiskit label. Use the characters "
                "0 1 + - r l, a polarisation such as H, or kets such as (|0>+|1>)/sqrt(2)."
            )
        return spelled
    if isinstance(state, StabilizerState):
        state = state.clifford.to_circuit()
    return preparations.Preparation.of(state, name) if isinstance(state, QuantumCircuit) else state


def position(key: int | str, labels: tuple[str, ...]) -> int:
    """The index that an index or a label stands for."""
    if not isinstance(key, str):
        return range(len(labels))[operator.index(key)]
    if labels.count(key) != 1:
        raise KeyError(f"{labels.count(key)} items have the label {key!r}. Use an index.")
    return labels.index(key)
