"""A measurement that leaves √Π ρ √Π on the system. Its ancillas end up holding the outcome."""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, padded, qubits_for
from qiskit_optdetect.exceptions import OptDetectError
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.exact.analytic import estimated_gates, expand
from qiskit_optdetect.synthesis.exact.multiplexers import multiplexed_phase
from qiskit_optdetect.synthesis.exact.shannon import shannon
from qiskit_optdetect.synthesis.exact.unitaries import diagonal
from qiskit_optdetect.synthesis.gates import HADAMARD, Gates, empty_circuit
from qiskit_optdetect.synthesis.record import MeasurementCircuit


def instrument(povm: Factors) -> MeasurementCircuit:
    """A circuit that measures `povm` and leaves √Π ρ √Π, checked against that."""
    used = np.flatnonzero(povm.ranks)
    if qubits_for(len(used)) == qubits_for(len(povm)):  # Then the register can be the outcome.
        used = np.arange(len(povm))
    system, extra = qubits_for(povm.dim), qubits_for(len(used))
    size = 2**system
    data, fresh = list(range(system)), list(range(system, system + extra))
    methods.require_gates(
        estimated_gates(size, size, size << extra), f"{len(used)} outcomes on {system} qubits"
    )
    # √Π for each value of the ancillas.
    roots = np.zeros((2**extra, size, size), complex)
    roots[0, povm.dim :, povm.dim :] = np.eye(size - povm.dim)  # The levels that a qudit lacks.
    for root, block in zip(roots, (povm.blocks()[outcome] for outcome in used)):
        _, values, right = np.linalg.svd(block, full_matrices=False)
        root[: povm.dim, : povm.dim] = (dagger(right) * values) @ right

    for build in (_commuting, _general):
        gates = build(roots, data, fresh)
        inputs = padded(np.eye(size, dtype=complex), size << extra)
        actual = gates.applied(inputs).reshape(roots.shape)
        phases = np.exp(1j * np.angle((roots.conj() * actual).sum(axis=(1, 2))))
        if np.abs(actual - phases[:, None, None] * roots).max() <= tolerances.CIRCUIT / size:
            circuit = empty_circuit(system, system + extra, extra)
            gates.append_to(circuit)
            circuit.measure(fresh, range(extra))
            table = np.pad(used, (0, 2**extra - len(used)), "edge")
            decoder = TableDecoder(table, len(povm))
            return MeasurementCircuit(circuit, decoder, system, "instrument").signed()
    raise OptDetectError(
        f"No circuit left the states √Π ρ √Π within {tolerances.CIRCUIT:g}. Use keep_state=False."
    )


def _commuting(roots: Array, data: list[int], fresh: list[int]) -> Gates:
    """Gates for `roots` that commute, in whose eigenbasis the system only controls the ancillas."""
    gates, turn = Gates(), Gates()
    mixed = np.tensordot(np.random.default_rng(0).normal(size=len(roots)), roots, 1)
    basis = np.eye(len(mixed))
    if np.abs(mixed - np.diag(mixed.diagonal())).max() > tolerances.ANGLE:
        basis = np.linalg.eigh(mixed)[1]
        shannon(turn, dagger(basis), data)  # Its leftover diagonal passes through the controls.
    gates.extend(turn, data)
    weights = np.abs((dagger(basis) @ roots @ basis).diagonal(0, 1, 2)) ** 2
    for place, qubit in reversed(list(enumerate(fresh))):
        # By the ancillas above, this one's value, and the system.
        split = np.sqrt(weights.reshape(-1, 2, 2**place, len(basis)).sum(axis=2))
        gates.unitary(qubit, HADAMARD)
        angles = np.arctan2(split[:, 1], split[:, 0]).ravel()
        multiplexed_phase(gates, angles, qubit, data + fresh[place + 1 :], mirrored=True)
        gates.unitary(qubit, HADAMARD)
    gates.extend(turn.inverse(), data)
    return gates


def _general(roots: Array, data: list[int], fresh: list[int]) -> Gates:
    """The isometry that stacks the `roots`."""
    gates = Gates()
    phases = -np.angle(expand(gates, roots.reshape(-1, roots.shape[2]), data, fresh)).ravel()
    # Undo the leftover diagonal, but for a phase of each outcome.
    diagonal(gates, phases, data + fresh, ignored=len(fresh))
    return gates
