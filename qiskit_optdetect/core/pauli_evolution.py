"""The exact meaning of a `PauliEvolutionGate`, exp(−itH), without a matrix on all its qubits.

The terms of H fall into groups such that terms of different groups commute. The evolution is then
the product of the groups' evolutions. A group of one term is a Pauli rotation, which has an exact
circuit. A larger group is exponentiated on the qubits that it touches.
"""

from itertools import pairwise

import numpy as np
import scipy
from qiskit.circuit import Gate, library
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_optdetect.core.linalg import Array, dagger

_MAX_MATRIX_QUBITS = 6  # A wider group stays an evolution, and acts through its sparse H.
_ROTATIONS = {
    "X": library.RXGate,
    "Y": library.RYGate,
    "Z": library.RZGate,
    "XX": library.RXXGate,
    "YY": library.RYYGate,
    "ZZ": library.RZZGate,
}
_INTO_Z_BASIS = {"X": [library.HGate()], "Y": [library.SdgGate(), library.HGate()], "Z": []}

PlacedGate = tuple[Gate, list[int]]
"""A gate, and which of the evolution's qubits it acts on."""


def hamiltonian(gate: library.PauliEvolutionGate) -> SparsePauliOp:
    """The product tH."""
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = [
        SparsePauliOp.from_sparse_observable(part) if isinstance(part, SparseObservable) else part
        for part in parts
    ]
    total = SparsePauliOp.sum(terms)
    coefficients = float(gate.time) * total.coeffs.astype(complex)
    return SparsePauliOp(total.paulis, coefficients).simplify(atol=0, rtol=0)


def commuting_factors(gate: library.PauliEvolutionGate) -> tuple[float, list[PlacedGate]]:
    """A global phase and elementary gates, whose product is the evolution."""
    terms = hamiltonian(gate)
    x_bits = scipy.sparse.csr_array(terms.paulis.x.astype(int))
    z_bits = scipy.sparse.csr_array(terms.paulis.z.astype(int))
    anticommute = x_bits @ z_bits.T + z_bits @ x_bits.T
    anticommute.data %= 2
    anticommute.eliminate_zeros()
    count, group_of = scipy.sparse.csgraph.connected_components(anticommute, directed=False)

    phase = 0.0
    factors: list[PlacedGate] = []
    for group in range(count):
        members = terms[np.flatnonzero(group_of == group)]
        qubits = np.flatnonzero((members.paulis.x | members.paulis.z).any(axis=0)).tolist()
        if not qubits:
            phase -= members.coeffs[0].real
        elif len(members) == 1:
            ((letters, qubits, coefficient),) = members.to_sparse_list()
            factors += _pauli_rotation(letters, list(qubits), 2 * coefficient.real)
        else:
            factors.append((_group_evolution(members, qubits), qubits))
    return phase, factors


def evolved(gate: library.PauliEvolutionGate, columns: Array) -> Array:
    """exp(−itH) applied to each of `columns`."""
    result: Array = scipy.sparse.linalg.expm_multiply(
        -1j * hamiltonian(gate).to_matrix(sparse=True), columns
    )
    return result


def controlled(gate: library.PauliEvolutionGate, count: int, state: int) -> Gate:
    """The evolution under `count` controls in the basis state `state`: H ⊗ |state⟩⟨state|."""
    projector = SparseObservable.from_label(f"{state:0{count}b}")
    terms = hamiltonian(gate).tensor(SparsePauliOp.from_sparse_observable(projector))
    return library.PauliEvolutionGate(terms)


def _pauli_rotation(letters: str, qubits: list[int], angle: float) -> list[PlacedGate]:
    """exp(−i·angle·P/2) for the Pauli string P with those `letters` on those `qubits`."""
    if letters in _ROTATIONS:
        return [(_ROTATIONS[letters](angle), qubits)]
    # Turn each factor into Z, and gather their parity on the last qubit.
    gather: list[PlacedGate] = []
    for letter, qubit in zip(letters, qubits):
        gather += [(gate, [qubit]) for gate in _INTO_Z_BASIS[letter]]
    gather += [(library.CXGate(), list(pair)) for pair in pairwise(qubits)]
    scatter = [(gate.inverse(), where) for gate, where in reversed(gather)]
    return [*gather, (library.RZGate(angle), qubits[-1:]), *scatter]


def _group_evolution(terms: SparsePauliOp, qubits: list[int]) -> Gate:
    """The evolution under `terms`, as a gate on only the `qubits` that they touch."""
    place = {qubit: index for index, qubit in enumerate(qubits)}
    listed = [
        (letters, [place[qubit] for qubit in where], coefficient)
        for letters, where, coefficient in terms.to_sparse_list()
    ]
    narrow = SparsePauliOp.from_sparse_list(listed, len(qubits))
    if len(qubits) > _MAX_MATRIX_QUBITS:
        return library.PauliEvolutionGate(narrow)
    energies, eigenvectors = np.linalg.eigh(narrow.to_matrix())
    matrix = (eigenvectors * np.exp(-1j * energies)) @ dagger(eigenvectors)
    return library.UnitaryGate(matrix, check_input=False)
