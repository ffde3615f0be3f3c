"""The ways in which a state is sent to a measurement."""

from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_optdetect.core.linalg import Array


class SecondEigenvectors(NamedTuple):
    """What is needed to send a product of mixed qubits, if each qubit is measured alone.

    One pub prepares the first eigenvector of every qubit, and a second pub prepares the second
    eigenvector. Each bit of a shot is then taken from one of the two pubs, at random, with that
    qubit's eigenvalues as the chances.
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
