"""Make sure that an answer has the form that its exercise asks for, before it is tested.

Each function returns the answer, or raises an error that says what to give instead.
"""

from collections.abc import Callable
from numbers import Number, Real

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.exceptions import CircuitError

from qiskit_optdetect import POVM, Ensemble, InvalidInputError


class WrongFormError(Exception):
    """The answer cannot be tested. The message is a hint for the student."""


def as_numbers(
    answer: object, shape: tuple[int, ...], wanted: str, kinds: str = "iuf"
) -> np.ndarray:
    """Finite numbers in an array of that `shape`. `kinds` lists NumPy's allowed kinds of number."""
    try:
        array = np.asarray(answer)
        if array.dtype == object and all(isinstance(each, Real) for each in array.flat):
            array = array.astype(float)  # NumPy does not take a Fraction for a number.
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in kinds or array.shape != shape:
        raise _wrong(answer, wanted)
    if not np.isfinite(array).all():
        raise WrongFormError(f"It holds NaN or infinity. Give {wanted}.")
    return array


def as_probability(answer: object) -> float:
    """One number from 0 to 1."""
    value = float(as_numbers(answer, (), "a number from 0 to 1"))
    if not 0 <= value <= 1:
        raise _wrong(answer, "a number from 0 to 1")
    return value


def as_count(answer: object) -> int:
    """One whole number. A larger one would take long to test, and is not needed."""
    wanted = "a whole number from 1 to 10,000"
    value = float(as_numbers(answer, (), wanted))
    if not 1 <= value <= 10_000 or not value.is_integer():
        raise _wrong(answer, wanted)
    return int(value)


def as_function(answer: object, call: str) -> Callable[..., float]:
    """A function that returns one number. `call` shows how it is called."""
    if not callable(answer):
        raise _wrong(answer, f"a function {call}")

    def checked(*arguments: float) -> float:
        try:
            value = answer(*arguments)
        except Exception as error:  # The student's own code may fail in any way.
            raise WrongFormError(f"Calling it as {call} raised {error!r}.") from error
        return float(as_numbers(value, (), f"a function {call} that returns one finite number"))

    return checked


def as_qubit_povm(answer: object, num_outcomes: int | None = None) -> POVM:
    """A POVM for one qubit, with `num_outcomes` elements if that is given."""
    if not isinstance(answer, POVM):
        raise _wrong(answer, "a POVM, such as POVM(elements) or POVM.from_vectors(kets)")
    if answer.dim != 2:
        raise WrongFormError(f"It acts on dimension {answer.dim}. Give a POVM for one qubit.")
    if num_outcomes not in (None, len(answer)):
        raise WrongFormError(f"It has {len(answer)} elements. Give a POVM with {num_outcomes}.")
    return answer


def as_circuit(answer: object, num_qubits: int) -> QuantumCircuit:
    """A circuit on `num_qubits` qubits, which measures each of them once."""
    if not isinstance(answer, QuantumCircuit):
        raise _wrong(answer, "a QuantumCircuit")
    if answer.num_qubits != num_qubits:
        raise WrongFormError(f"It has {answer.num_qubits} qubits, and should have {num_qubits}.")
    if answer.num_clbits == 2 * num_qubits and answer.cregs and answer.cregs[-1].name == "meas":
        raise WrongFormError(
            "measure_all() adds its own bits, so the circuit's first bits stay unused. "
            f"Start from QuantumCircuit({num_qubits})."
        )
    if answer.count_ops().get("measure") != num_qubits or answer.num_clbits != num_qubits:
        raise WrongFormError("It should measure each qubit once, and have one bit for each qubit.")
    return as_any_circuit(answer)


def as_any_circuit(answer: object) -> QuantumCircuit:
    """A circuit that measures something."""
    if not isinstance(answer, QuantumCircuit):
        raise _wrong(answer, "a QuantumCircuit")
    try:
        POVM.from_circuit(answer)
    except (InvalidInputError, CircuitError) as error:
        raise WrongFormError(str(error)) from error
    return answer


def as_states(answer: object, count: int, dim: int, wanted: str) -> Ensemble:
    """`count` states of the dimension `dim`, in any form that `Ensemble` takes."""
    try:
        states = Ensemble(answer)
    except InvalidInputError as error:
        raise _wrong(answer, wanted) from error
    if (len(states), states.dim) != (count, dim):
        raise WrongFormError(
            f"It has {len(states)} states of dimension {states.dim}. Give {wanted}."
        )
    return states


def as_labels(answer: object, count: int, known: tuple[str, ...]) -> set[str]:
    """`count` different labels from those that are `known`."""
    items = answer.tolist() if isinstance(answer, np.ndarray) else answer
    labels = set(map(str, items)) if isinstance(items, list | tuple | set) else set()
    if len(labels) != count or not labels <= set(known):
        raise _wrong(answer, f"a list of {count} different labels, such as {known[0]!r}")
    return labels


def _wrong(answer: object, wanted: str) -> WrongFormError:
    is_short = answer is None or (
        isinstance(answer, Number | str | list | tuple) and len(repr(answer)) < 40
    )
    shown = repr(answer) if is_short else f"of the type {type(answer).__name__}"
    return WrongFormError(f"It is {shown}. Give {wanted}.")
