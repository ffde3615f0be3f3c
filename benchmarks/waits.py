"""Time the steps that a user waits for, and print them as JSON. `everyday --beside` runs this.

It uses only the public names of the first release, so that any checkout can run it.
"""

import importlib
import json
import time
from functools import partial, reduce

FOUND = {}


def timed(step, function, describe=lambda _: ""):
    start = time.perf_counter()
    value = function()
    FOUND[step] = time.perf_counter() - start, describe(value)
    return value


def gates(circuit):
    return f"{circuit.metadata['two_qubit_gates']} CX"


def noisy_success(circuit):
    return f"success {circuit.metadata['noisy_success_probability']:.4f}"


def hidden_blocks(seed):
    """Four mixed states in dimension 64 with eight common blocks, in a random basis."""
    from qiskit.quantum_info import random_density_matrix, random_unitary
    from scipy.linalg import block_diag

    turn = random_unitary(64, seed=seed).data
    blocks = [random_density_matrix(8, 2, seed=32 * seed + each).data / 8 for each in range(32)]
    return [turn @ block_diag(*blocks[state::4]) @ turn.conj().T for state in range(4)]


def main():
    timed("`import qiskit`", partial(importlib.import_module, "qiskit"))
    package = timed("our import, after that", partial(importlib.import_module, "qiskit_optdetect"))
    from qiskit.quantum_info import Statevector, random_statevector
    from qiskit_ibm_runtime.fake_provider import FakeFez

    def solved(qubits, count):
        states = package.library.random_ensemble(count, 2**qubits, seed=1)
        return package.OptimalDiscrimination(states).solve()

    backend = FakeFez()
    solved(2, 3).to_circuit("noise_aware", backend=backend)  # Loads what is imported late.
    for qubits, count in [(3, 8), (4, 4), (5, 2), (6, 2), (6, 4)]:
        timed(
            f"circuit, {count} states on {qubits} qubits", solved(qubits, count).to_circuit, gates
        )
    for qubits in (5, 6):
        kets = [random_statevector(2, seed=seed) for seed in range(2 * qubits)]
        products = [reduce(Statevector.tensor, kets[state::2]) for state in range(2)]
        result = package.OptimalDiscrimination(products).solve()
        timed(f"circuit, 2 product states on {qubits} qubits", result.to_circuit, gates)
    for qubits, count in [(2, 8), (3, 8), (4, 4)]:
        choose = partial(solved(qubits, count).to_circuit, "noise_aware", backend=backend)
        timed(f'`"noise_aware"`, {count} states on {qubits} qubits', choose, noisy_success)
    for seed in range(3):
        problem = package.OptimalDiscrimination(hidden_blocks(seed), strategy="exclusion")
        step = f"`Exclusion` with hidden blocks, seed {seed}"
        timed(step, problem.solve, lambda result: f"gap {result.certificate.gap:.0e}")
    print(json.dumps(FOUND))


if __name__ == "__main__":
    main()
