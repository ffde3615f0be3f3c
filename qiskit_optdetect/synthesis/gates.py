"""Collect gates, merging the one-qubit ones, and turn them into a circuit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.core.simulation import applied

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_QUARTER_TURN = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
_CX = np.eye(4)[[0, 3, 2, 1]]


def z_phase(angle: float) -> Array:
    """exp(i·angle·Z)."""
    return np.diag(np.exp([1j * angle, -1j * angle]))


class _MatrixGate(NamedTuple):
    """A one-qubit gate with its matrix, or a CX on its control and its target."""

    qubits: list[int]
    matrix: Array

    @property
    def is_cx(self) -> bool:
        return len(self.qubits) == 2


class Gates:
    """A sequence of CX and one-qubit gates, up to a global phase."""

    def __init__(self, first: Mapping[int, Array] | None = None) -> None:
        """It begins with the `first` gate of some qubits."""
        #: The number of CX.
        self.count = 0
        self._gates: list[_MatrixGate] = []
        #: For each qubit, the product of its one-qubit gates since its last CX.
        self._waiting = dict(first or {})

    def __iter__(self) -> Iterator[_MatrixGate]:
        last = [_MatrixGate([qubit], self._waiting[qubit]) for qubit in sorted(self._waiting)]
        return iter(self._gates + last)

    def unitary(self, qubit: int, matrix: Array) -> None:
        earlier = self._waiting.get(qubit)
        self._waiting[qubit] = matrix if earlier is None else matrix @ earlier

    def cx(self, control: int, target: int) -> None:
        for qubit in (control, target):
            if qubit in self._waiting:
                self._gates.append(_MatrixGate([qubit], self._waiting.pop(qubit)))
        self._gates.append(_MatrixGate([control, int(target)], _CX))
        self.count += 1

    def cz(self, first: int, second: int) -> None:
        """Apply a CZ, as a CX between two rotations about Y, so that a real circuit stays real."""
        self.unitary(second, _QUARTER_TURN)
        self.cx(first, second)
        self.unitary(second, _QUARTER_TURN.T)

    def extend(self, other: "Gates", qubits: Sequence[int], *, on_line: bool = False) -> None:
        """Apply `other` to `qubits`. On a line, a CX reaches its target through those between."""
        for gate in other:
            if not gate.is_cx:
                self.unitary(qubits[gate.qubits[0]], gate.matrix)
                continue
            control, target = gate.qubits
            direction = 1 if target > control else -1
            path = range(control, target + direction, direction) if on_line else gate.qubits
            self._cx_along([qubits[place] for place in path])

    def _cx_along(self, path: list[int]) -> None:
        """A CX from the first qubit of `path` to the last, made of CX between neighbours."""
        edges = list(pairwise(path))
        # The first pass adds all bits to the target, and the second all but the control.
        for ladder in (edges, edges[1:]):
            for edge in (*ladder, *reversed(ladder[:-1])):
                self.cx(*edge)

    def inverse(self) -> "Gates":
        gates = Gates()
        for gate in reversed(list(self)):
            if gate.is_cx:
                gates.cx(*gate.qubits)
            else:
                gates.unitary(gate.qubits[0], dagger(gate.matrix))
        return gates

    def applied(self, columns: Array) -> Array:
        for qubits, matrix in self:
            columns = applied(matrix, qubits, columns)
        return columns

    def append_to(self, circuit: QuantumCircuit) -> None:
        """Add the gates to `circuit` as `u` and `cx`, without those that do nothing."""
        euler = OneQubitEulerDecomposer("U")
        for gate in self:
            qubits, matrix = gate
            if gate.is_cx:
                circuit.cx(*qubits)
            elif abs(matrix[0, 1]) + abs(matrix[0, 0] - matrix[1, 1]) > tolerances.ANGLE:
                angles = euler.angles(matrix.astype(complex))
                circuit.u(*(math.remainder(angle, math.tau) for angle in angles), *qubits)

    def measured(self, num_system: int, num_qubits: int) -> QuantumCircuit:
        """These gates, then a measurement of each qubit into the bit of the same index."""
        circuit = empty_circuit(num_system, num_qubits, num_qubits)
        self.append_to(circuit)
        circuit.measure(range(num_qubits), range(num_qubits))
        return circuit


def empty_circuit(num_system: int, num_qubits: int, num_bits: int) -> QuantumCircuit:
    """The registers that every measurement circuit has."""
    registers = [QuantumRegister(num_system, "q")]
    if num_qubits > num_system:
        # Not an AncillaRegister, which QPY garbles before Qiskit 2.4.
        registers.append(QuantumRegister(num_qubits - num_system, "ancilla"))
    return QuantumCircuit(*registers, ClassicalRegister(num_bits, "outcome"), name="measurement")


def qubit_by_qubit_readout(num_qubits: int, bases: dict[int, Array]) -> QuantumCircuit:
    """Measure each of those qubits in the basis of its columns, into one bit after the other."""
    circuit = empty_circuit(num_qubits, num_qubits, len(bases))
    Gates({qubit: dagger(basis) for qubit, basis in bases.items()}).append_to(circuit)
    circuit.measure(list(bases), range(len(bases)))
    return circuit


def two_qubit_gates(circuit: QuantumCircuit) -> int:
    """The count along the longest path. Conditions between two measurements exclude each other."""
    total = longest_branch = 0
    for item in circuit.data:
        if item.name == "if_else":
            longest_branch = max(longest_branch, two_qubit_gates(item.operation.blocks[0]))
        elif item.name.startswith("measure"):
            total += longest_branch
            longest_branch = 0
        elif len(item.qubits) == 2 and item.name != "barrier":
            total += 1
    return total + longest_branch
