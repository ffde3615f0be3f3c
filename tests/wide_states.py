"""Circuits of any width, whose states have short bonds."""

import numpy as np
from qiskit import QuantumCircuit


def ghz(qubits, phase):
    circuit = QuantumCircuit(qubits)
    circuit.h(0)
    circuit.p(phase, 0)
    for qubit in range(qubits - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def products(qubits, count, seed=0):
    """Complex product states, close enough on each qubit that the whole problem is not trivial."""
    rng = np.random.default_rng(seed)
    centres, circuits = rng.uniform(0, 3, (qubits, 3)), []
    for _ in range(count):
        circuits.append(QuantumCircuit(qubits))
        for qubit, angles in enumerate(centres + rng.normal(size=(qubits, 3)) * 1.6 / qubits**0.5):
            circuits[-1].u(*angles, qubit)
    return circuits


def four_products(qubits):
    """The example of the manual's figures on devices. Its optimum is about 0.9 at any width."""
    rng = np.random.default_rng(1)
    spread = 1.5 / np.sqrt(qubits)
    polar = rng.uniform(0.6, 2.5, qubits) + spread * rng.normal(size=(4, qubits))
    azimuth = rng.uniform(0, 6, qubits) + spread * rng.normal(size=(4, qubits))
    circuits = [QuantumCircuit(qubits) for _ in range(4)]
    for circuit, thetas, phis in zip(circuits, polar, azimuth):
        for qubit, (theta, phi) in enumerate(zip(thetas, phis)):
            circuit.u(theta, phi, 0, qubit)
    return circuits


def layered(width, count, seed=0, spread=0.35):
    """Two layers of `ry` and `rz` around a ladder of CX, with angles that differ a little."""
    rng = np.random.default_rng(seed)
    shared, circuits = rng.uniform(0, 2 * np.pi, (2, width, 2)), []
    for _ in range(count):
        circuit = QuantumCircuit(width)
        for layer, angles in enumerate(
            shared + rng.normal(scale=spread, size=shared.shape) / 2**0.5
        ):
            if layer:
                circuit.cx(range(width - 1), range(1, width))
            for qubit, (theta, phi) in enumerate(angles):
                circuit.ry(theta, qubit)
                circuit.rz(phi, qubit)
        circuits.append(circuit)
    return circuits
