"""The state that a user's circuit prepares from 0."""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector, partial_trace

from qiskit_optdetect.core import instructions, simulation, tolerances
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, disentangling_turn
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs import circuits

USE_OVERLAPS = "For pure states, pass their overlaps to Ensemble.from_gram instead."


class Preparation(NamedTuple):
    """An elementary circuit without measurements that leaves a state on its first qubits."""

    circuit: QuantumCircuit
    num_qubits: int

    @classmethod
    def of(cls, circuit: QuantumCircuit, name: str) -> "Preparation":
        """Read a user's circuit, and drop its layout, idle qubits and final measurements."""
        if circuit.layout is not None and "measure" in circuit.count_ops():
            warn(
                f"{name} was transpiled with its measurements, and the transpiler drops phases "
                "that those cannot see. Remove them before you transpile, or pass the original "
                "circuit."
            )
        _, ends = circuits.original_qubits(circuit)
        narrow, _ = circuits.narrowed(circuit, ends, name)
        if narrow.num_clbits:
            narrow.remove_final_measurements()
        names = narrow.count_ops()
        if "measure" in names or "if_else" in names:
            raise InvalidInputError(
                f"{name} does not prepare one definite state: it has a measurement or a condition "
                "before its end. Write those as controlled gates and channels."
            )
        if "reset" in names:
            narrow = _without_needless_resets(narrow)
        return cls(circuits.without_bits(narrow), len(ends))

    @property
    def has_noise(self) -> bool:
        return "kraus" in self.circuit.count_ops()

    @property
    def is_runnable(self) -> bool:
        """Whether it is only gates on the state's own qubits, each with an exact short circuit."""
        if self.circuit.num_qubits > self.num_qubits:
            return False
        has_evolution = "PauliEvolution" in self.circuit.count_ops()
        return instructions.has_only_gates(self.circuit) and not has_evolution

    def state(self, name: str) -> Statevector | DensityMatrix:
        """The state, written out. `name` is what an error calls it."""
        circuit, size = self
        ket = None
        if not self.has_noise:
            require_ket_memory(circuit.num_qubits, name)
            ket = _pure_state(circuit)
        if ket is not None and np.linalg.norm(ket[2**size :]) <= tolerances.ROUNDING:
            return Statevector(ket[: 2**size])

        if ket is None:
            cause = "its noise" if self.has_noise else "its reset of an entangled qubit"
            _require_matrix_memory(circuit.num_qubits, name, cause)
            state = DensityMatrix(circuit)
        else:
            _require_matrix_memory(size, name, "an ancilla that does not return to 0")
            state = Statevector(ket)
        borrowed = list(range(size, circuit.num_qubits))
        return partial_trace(state, borrowed) if borrowed else state


def require_ket_memory(num_qubits: int, name: str) -> None:
    """Refuse a ket that is too large to write out."""
    # Building the state and copying it into the ensemble holds about three of it at once.
    size = 3 * COMPLEX_BYTES * 2**num_qubits
    require_memory(size, f"{name}, on {num_qubits} qubits,", USE_OVERLAPS)


def _require_matrix_memory(num_qubits: int, name: str, cause: str) -> None:
    require_memory(
        3 * COMPLEX_BYTES * 4**num_qubits,
        f"{name} is a mixed state because of {cause}. Its density matrix on {num_qubits} qubits",
        "Only pure states reach that many qubits: leave that out, or use fewer qubits.",
    )


def _without_needless_resets(circuit: QuantumCircuit) -> QuantumCircuit:
    """Drop the instructions that a later reset erases, and the resets of fresh qubits."""
    erased: set[object] = set()
    lasting = []
    for item in reversed(circuit.data):
        if erased.issuperset(item.qubits):
            continue
        lasting.append(item)
        if item.name == "reset":
            erased.update(item.qubits)
        elif item.name not in instructions.IDLE:
            erased.difference_update(item.qubits)

    result = circuit.copy_empty_like()
    touched: set[object] = set()
    for item in reversed(lasting):
        if item.name in instructions.IDLE:
            result.append(item, copy=False)
        elif item.name != "reset" or item.qubits[0] in touched:
            result.append(item, copy=False)
            touched.update(item.qubits)
    return result


def _pure_state(circuit: QuantumCircuit) -> Array | None:
    """The amplitudes after a circuit without noise; None if a reset mixes the state."""
    ket = np.zeros(2**circuit.num_qubits, complex)
    ket[0] = np.exp(1j * float(circuit.global_phase))
    for operation, qubits, _ in simulation.steps(circuit):
        if operation.name != "reset":
            ket = simulation.evolved(operation, qubits, ket)
            continue
        halves = ket.reshape(-1, 2, 2 ** qubits[0]).swapaxes(0, 1).reshape(2, -1)
        turn, rest = disentangling_turn(halves)
        if rest > tolerances.ROUNDING:
            return None
        ket = simulation.applied(np.diag([1, 0]) @ turn, qubits, ket)
    return ket
