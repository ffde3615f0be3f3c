"""Circuits of one-qubit gates: the readout of product states, and what it gives."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import independent_bits, simulation
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.synthesis.decoders import LikelihoodDecoder
from qiskit_optdetect.synthesis.gate_free import axes
from qiskit_optdetect.synthesis.gates import PAULIS, empty_circuit
from qiskit_optdetect.synthesis.record import MeasurementCircuit


def readout(marginals: Array, gains: Array, flips: Array | None = None) -> MeasurementCircuit:
    """Read each qubit along its own axis, and answer by likelihood.

    Args:
        marginals: The density matrices, as states by qubits by 2 by 2.
        gains: What each answer is worth, priors included, as states by outcomes.
        flips: The chance that 0 is read as 1, and 1 as 0, as qubits by 2. None if it never is.
    """
    bloch = bloch_vectors(marginals)
    size = len(bloch)
    if flips is None:
        flips = np.zeros((size, 2))
    best = axes.best_axes(bloch, gains, flips)
    circuit = empty_circuit(size, size, size)
    for qubit, (x, y, z) in enumerate(best):
        # Undoes the rotation from Z to that axis.
        circuit.u(-np.arctan2(np.hypot(x, y), z), 0, -np.arctan2(y, x), qubit)
    circuit.measure(range(size), range(size))
    decoder = decoder_for(axes.chances_of_one(bloch, best, flips), gains)
    return MeasurementCircuit(circuit, decoder, size, "budget", exact=False, family="gate-free")


def decoder_for(chances: Array, gains: Array) -> LikelihoodDecoder:
    """The best decoder for bits that are 1 with those `chances`, as bits by states."""
    members, groups = independent_bits.alike(chances)
    # Copies get the very same numbers, so that a tie between their counts is one in the decoder.
    ones = independent_bits.uncertain(chances[members][groups])
    return LikelihoodDecoder(np.stack([1 - ones, ones], axis=-1), gains)


def bloch_vectors(marginals: Array) -> Array:
    """The Bloch vectors of `marginals`, as qubits by states by 3."""
    vectors: Array = np.einsum("iqab,xba->qix", marginals, PAULIS).real
    return vectors


def chances_of_one(circuit: QuantumCircuit, marginals: Array) -> Array | None:
    """The chance of a 1, as bits by states. None unless each qubit q is read alone into bit q."""
    sequence, final = simulation.final_measurements(simulation.steps(circuit))
    own_bits = {qubit: qubit for qubit in range(marginals.shape[1])}
    if final != own_bits or not circuit.num_qubits == circuit.num_clbits == len(own_bits):
        return None
    unitaries = np.tile(np.eye(2, dtype=complex), (circuit.num_qubits, 1, 1))
    for operation, qubits, _ in sequence:
        if len(qubits) > 1 or not hasattr(operation, "to_matrix"):
            return None
        unitaries[qubits[0]] = operation.to_matrix() @ unitaries[qubits[0]]
    ones: Array = (unitaries @ marginals @ dagger(unitaries))[..., 1, 1].real
    return ones.T.clip(0, 1)
