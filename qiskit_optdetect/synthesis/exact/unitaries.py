"""Gates that are given as matrices, in standard gates and without Qiskit's rounding.

`transpile` moves a two-qubit matrix to a nearby special one, by up to 3e-5 in amplitude.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import RYGate, RZGate
from qiskit.synthesis import TwoQubitWeylDecomposition, qs_decomposition

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.instructions import unitary_gate
from qiskit_optdetect.core.linalg import Array, bits_for
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.synthesis.exact.multiplexers import multiplexed_phase
from qiskit_optdetect.synthesis.exact.shannon import shannon
from qiskit_optdetect.synthesis.gates import Gates, z_phase

_MAX_QUBITS = 8  # About 30,000 CX.
_MAX_MATRIX_QUBITS = 12  # For a simulator that takes matrices: 256 MiB.


def in_standard_gates(circuit: QuantumCircuit, *, keep_matrices: bool) -> QuantumCircuit:
    """An elementary circuit without evolutions, and without matrices unless those may stay."""
    replaced = {"PauliEvolution"} if keep_matrices else {"PauliEvolution", "unitary"}
    if {*replaced, "if_else"}.isdisjoint(circuit.count_ops()):
        return circuit
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "if_else":
            blocks = [
                in_standard_gates(block, keep_matrices=keep_matrices)
                for block in item.operation.blocks
            ]
            result.append(item.replace(operation=item.operation.replace_blocks(blocks)))
        elif item.name in replaced:
            width = len(item.qubits)
            _require_width(item.name, width, _MAX_MATRIX_QUBITS if keep_matrices else _MAX_QUBITS)
            matrix = simulation.evolved(item.operation, range(width), np.eye(2**width))
            replacement = unitary_gate(matrix) if keep_matrices else unitary_circuit(matrix)
            result.compose(replacement, item.qubits, inplace=True)
        else:
            result.append(item, copy=False)
    return result


def unitary_circuit(unitary: Array) -> QuantumCircuit:
    """A circuit of `u` and `cx` that equals `unitary` to rounding, up to a global phase."""
    qubits = list(range(bits_for(len(unitary))))
    circuit = QuantumCircuit(len(qubits))
    gates = _by_qiskit(unitary) if len(qubits) > 2 else None
    (gates or _without_rounding(unitary, qubits)).append_to(circuit)
    return circuit


def _by_qiskit(unitary: Array) -> Gates | None:
    """Qiskit's Shannon decomposition, which has fewer CX than ours; None if it has rounded."""
    gates = Gates()
    for operation, qubits, _ in simulation.steps(qs_decomposition(unitary.astype(complex))):
        assert isinstance(operation, Gate)
        if operation.name == "cx":
            gates.cx(*qubits)
        elif len(qubits) == 1:
            gates.unitary(qubits[0], operation.to_matrix())
        else:
            return None
    # Two different unitaries differ on almost every vector, so a few random ones are a test.
    columns = np.random.default_rng(0).normal(size=(len(unitary), 4)).view(complex)
    found, wanted = gates.applied(columns), unitary @ columns
    phase = np.exp(1j * np.angle(np.vdot(wanted, found)))
    return gates if np.abs(found - phase * wanted).max() <= tolerances.FIT_POLISHED else None


def _without_rounding(unitary: Array, qubits: list[int]) -> Gates:
    """Our own decomposition, which stays exact near the special gates that Qiskit rounds to."""
    gates = Gates()
    weyl = TwoQubitWeylDecomposition(unitary, fidelity=None) if len(qubits) == 2 else None
    if weyl is not None and abs(weyl.c) > tolerances.ANGLE:
        _three_cx(gates, weyl)
    else:
        leftover = shannon(gates, unitary.astype(complex), qubits)
        diagonal(gates, -np.angle(leftover), qubits)
    return gates


def diagonal(gates: Gates, phases: Array, qubits: list[int], ignored: int = 0) -> None:
    """Apply a diagonal unitary.

    Args:
        phases: The phase of each basis state, in radians.
        qubits: Where, from the least significant qubit on.
        ignored: The result may be off by a diagonal on this many of the last qubits.
    """
    for place, qubit in enumerate(qubits[: len(qubits) - ignored]):
        controls = qubits[place + 1 :]
        pairs = phases.reshape(-1, 2)
        angles = (pairs[:, 0] - pairs[:, 1]) / 2
        if np.ptp(angles) <= tolerances.ANGLE:
            gates.unitary(qubit, z_phase(angles[0]))
        else:
            multiplexed_phase(gates, angles, qubit, controls)
            gates.cx(controls[-1], qubit)
        phases = pairs.mean(axis=1)


def _three_cx(gates: Gates, weyl: TwoQubitWeylDecomposition) -> None:
    """K₁ exp(i(a XX + b YY + c ZZ)) K₂, with rotations between three CX that alternate."""
    quarter = np.pi / 2
    gates.unitary(0, weyl.K2r)
    gates.unitary(1, RZGate(-quarter).to_matrix() @ weyl.K2l)
    gates.cx(1, 0)
    gates.unitary(0, RZGate(quarter - 2 * weyl.c).to_matrix())
    gates.unitary(1, RYGate(2 * weyl.a - quarter).to_matrix())
    gates.cx(0, 1)
    gates.unitary(1, RYGate(quarter - 2 * weyl.b).to_matrix())
    gates.cx(1, 0)
    gates.unitary(0, weyl.K1r @ RZGate(quarter).to_matrix())
    gates.unitary(1, weyl.K1l)


def _require_width(name: str, width: int, limit: int) -> None:
    if width > limit:
        raise InvalidInputError(
            f"The gate {name!r} on {width} qubits has no exact circuit of a usable size; the limit "
            f"for this backend is {limit} qubits. Write it in smaller gates. For an evolution, "
            "circuit.decompose() gives the product formula."
        )
