"""Success on simulated devices: the textbook circuit, the exact minimal one, and noise-aware.

Needs the `ibm` extra. Every figure is counted from Aer's shots, preparation and readout included.
"""

from functools import cache

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeSherbrooke

from benchmarks.circuits import textbook
from benchmarks.report import heading, row
from qiskit_optdetect import OptimalDiscrimination
from qiskit_optdetect.library import random_ensemble

CASES = [(2, 4), (2, 8), (3, 8)]
SEEDS = range(5)
SHOTS = 20_000


@cache
def simulator(backend):
    return AerSimulator(noise_model=NoiseModel.from_backend(backend), method="density_matrix")


def on_used_qubits(circuit):
    """Scheduling gives every qubit of the device a delay, which would bring all into play."""
    used = {qubit for item in circuit.data if item.name != "delay" for qubit in item.qubits}
    circuit.data = [item for item in circuit.data if used.issuperset(item.qubits)]
    return circuit


def run_textbook(result, backend, seed):
    """As a user would write it by hand, at Qiskit's default optimisation level, with its waits."""
    measurement, qubits = textbook(result.povm.operators), result.ensemble.states[0].num_qubits
    circuits = []
    for state in result.ensemble.states:
        circuit = QuantumCircuit(measurement.num_qubits)
        circuit.prepare_state(state, range(qubits))
        circuit.barrier()
        circuit.compose(measurement, inplace=True)
        circuit.add_register(ClassicalRegister(measurement.num_qubits - qubits))
        circuit.measure(circuit.qubits[qubits:], circuit.clbits)
        circuits.append(circuit)
    circuits = transpile(circuits, backend, seed_transpiler=seed, scheduling_method="alap")
    run = simulator(backend).run([*map(on_used_qubits, circuits)], shots=SHOTS, seed_simulator=seed)
    run = run.result()
    hits = [run.data(i)["counts"].get(hex(i), 0) for i in range(len(circuits))]
    return np.mean(hits) / SHOTS, two_qubit_gates(circuits)


def run_ours(method, result, backend, seed):
    options = {"backend": backend, "circuit": result.to_circuit(method, backend=backend)}
    circuits = [circuit for circuit, _, _ in result.verification_pubs(**options)]
    return result.verify(SHOTS, seed=seed, **options).success_rate, two_qubit_gates(circuits)


def two_qubit_gates(circuits):
    return np.mean([circuit.num_nonlocal_gates() for circuit in circuits])


def summary(runs, ideals):
    rates, gates = np.transpose(runs)
    shares = 100 * rates / ideals
    error = shares.std(ddof=1) / np.sqrt(len(shares))
    return f"{shares.mean():.1f} ± {error:.1f}% ({gates.mean():.0f})"


if __name__ == "__main__":
    heading("device", "qubits, states", "ideal", "textbook", "exact minimal", "noise-aware")
    for backend in (FakeFez(), FakeSherbrooke()):
        for qubits, count in CASES:
            ensembles = [random_ensemble(count, 2**qubits, seed=seed) for seed in SEEDS]
            results = [OptimalDiscrimination(ensemble).solve() for ensemble in ensembles]
            ideals = np.array([result.success_probability for result in results])
            columns = [[run_textbook(r, backend, seed) for r, seed in zip(results, SEEDS)]]
            for method in ("auto", "noise_aware"):
                columns.append([run_ours(method, r, backend, s) for r, s in zip(results, SEEDS)])
            cells = [summary(runs, ideals) for runs in columns]
            row(backend.name, f"{qubits}, {count}", f"{ideals.mean():.3f}", *cells)
