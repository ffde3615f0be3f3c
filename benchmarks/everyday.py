"""The everyday job: the time of solving, of the circuit and of `verify`, beside a plain run."""

import time
import timeit

from qiskit_aer import AerSimulator

from benchmarks.report import duration, heading, row
from qiskit_optdetect import OptimalDiscrimination
from qiskit_optdetect.library import random_ensemble

SHOTS = 10_000


def best_of_seven(function):
    return min(timeit.repeat(function, number=1, repeat=7))


def measure(count, qubits):
    problem = OptimalDiscrimination(random_ensemble(count, 2**qubits, seed=1))
    solving, result = best_of_seven(problem.solve), problem.solve()
    start = time.perf_counter()
    circuit = result.to_circuit()
    building = time.perf_counter() - start
    circuits = [each for each, _, _ in result.verification_pubs(circuit=circuit)]
    ours = best_of_seven(lambda: result.verify(SHOTS, circuit=circuit))
    plain = best_of_seven(lambda: AerSimulator().run(circuits, shots=SHOTS).result().get_counts())
    times = map(duration, (solving, building, ours, plain))
    row(f"{qubits}, {count}", *times, f"{ours / plain:.1f}x")


if __name__ == "__main__":
    heading("qubits, states", "solve", "circuit", "`verify`", "plain run", "ratio")
    for qubits in range(1, 7):
        measure(3 if qubits == 1 else 4, qubits)
