"""The ways in which a state is sent to a measurement."""

from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_optdetect.core.linalg import Array


class SecondEigenvectors(NamedTuple):
    """The other half of a product of mixed qubits that are read alone.

    One pub prepares every qubit's first eigenvector, and the next its second. Each bit of a shot is
    taken from one of the two, as that qubit's eigenvector is drawn.
    """

    preparation: QuantumCircuit
    #: For each qubit, its second eigenvalue.
    chances: Array


class Input(NamedTuple):
    """One way of sending a state: a pure part of it, or a channel in the box."""

    preparation: QuantumCircuit
    state: int
    shots: int = 0
    #: Its share of the state.
    weight: float = 1.0
    second: SecondEigenvectors | None = None

    @property
    def preparations(self) -> list[QuantumCircuit]:
        """The circuit of each pub that one shot needs."""
        return [self.preparation] + ([] if self.second is None else [self.second.preparation])

    def with_preparations(self, circuits: list[QuantumCircuit]) -> "Input":
        """This input with other `preparations`, such as compiled ones."""
        second = None if self.second is None else self.second._replace(preparation=circuits[1])
        return self._replace(preparation=circuits[0], second=second)
