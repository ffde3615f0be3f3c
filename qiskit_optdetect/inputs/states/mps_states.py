"""Labels and circuits on too many qubits to write out, as matrix-product states."""

import numpy as np
from qiskit.quantum_info import Statevector

from qiskit_optdetect.core import simulation
from qiskit_optdetect.core.limits import COMPLEX_BYTES, fits_in_memory
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.states.preparations import Preparation
from qiskit_optdetect.mps import evolution
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.mps.evolution import NoMPSError
from qiskit_optdetect.mps.states import SharedMPS

#: Up to here amplitudes are cheaper than an MPS.
DENSE_QUBITS = 12
# Up to this many qubits, amplitudes also beat an MPS with a larger bond, in time and in gates.
_FEW_QUBITS = 16
_BOND_FOR_FEW_QUBITS = 32
_LETTERS = {letter: Statevector.from_label(letter).data.reshape(1, 2, 1) for letter in "01+-rl"}


def num_qubits(recipe: object) -> int:
    """The qubits of a label, or of a circuit without noise; 0 for any other state."""
    if isinstance(recipe, Preparation):
        return 0 if recipe.has_noise else recipe.num_qubits
    return len(recipe) if isinstance(recipe, str) else 0


def as_mps(recipe: object, name: str) -> tuple[list[Array], float]:
    """A label's or a circuit's right-canonical MPS, and a bound on the norm of what it lacks."""
    try:
        return _single(recipe, evolution.MAX_BOND)
    except NoMPSError as error:
        raise _refusal(name, num_qubits(recipe), error) from None


def as_shared_mps(recipes: list[object]) -> tuple[SharedMPS, Array] | None:
    """One MPS for all states, and the norm of what each lacks. None to write them out instead."""
    size = num_qubits(recipes[0])
    if size <= DENSE_QUBITS:
        return None
    sizes = [num_qubits(recipe) for recipe in recipes]
    if not all(sizes):
        return None
    for index, other in enumerate(sizes):
        if other != size:
            raise InvalidInputError(
                f"states[{index}] has {other} qubits, but states[0] has {size}. "
                "Pass states of one dimension."
            )

    can_write_out = fits_in_memory(4 * COMPLEX_BYTES * len(recipes) * 2**size)
    bond_limit = _BOND_FOR_FEW_QUBITS if size <= _FEW_QUBITS else evolution.MAX_BOND
    singles, dropped = [], []
    for index, recipe in enumerate(recipes):
        try:
            mps, discarded = _single(recipe, bond_limit)
        except NoMPSError as error:
            if can_write_out:
                return None
            raise _refusal(f"states[{index}]", size, error) from None
        singles.append(mps)
        dropped.append(discarded)

    found = mps_states.shared(singles)
    if found is not None:
        return found[0], found[1] + dropped
    if can_write_out:
        return None
    raise InvalidInputError(
        f"Together, these states on {size} qubits have a bond dimension above the limit of "
        f"{mps_states.MAX_SHARED_BOND}. Use fewer, or pass their overlaps to Ensemble.from_gram."
    )


def _single(recipe: object, bond_limit: int) -> tuple[list[Array], float]:
    if not isinstance(recipe, Preparation):
        return [_real_if_possible(_LETTERS[letter]) for letter in reversed(str(recipe))], 0.0
    circuit, size = recipe.circuit, recipe.num_qubits
    if circuit.num_qubits > size:  # Routing borrowed further qubits.
        circuit = circuit.copy()
        circuit.reset(range(size, circuit.num_qubits))
    mps, dropped = evolution.prepared(simulation.steps(circuit), circuit.num_qubits, bond_limit)

    in_zero = np.full(1, np.exp(1j * float(circuit.global_phase)))
    for tensor in reversed(mps[size:]):
        in_zero = tensor[:, 0] @ in_zero
    mps[size - 1] = mps[size - 1] @ in_zero[:, None]
    return [_real_if_possible(tensor) for tensor in mps[:size]], dropped


def _real_if_possible(tensor: Array) -> Array:
    return tensor if tensor.imag.any() else tensor.real


def _refusal(name: str, size: int, error: NoMPSError) -> InvalidInputError:
    cause, remedy = error.args
    return InvalidInputError(
        f"{name} has {size} qubits, which are too many to write out, and is no small "
        f"matrix-product state: {cause}. {remedy}"
    )
