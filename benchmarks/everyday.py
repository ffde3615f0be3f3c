"""The everyday job: the time of solving, of the circuit and of `verify`, beside a plain run.

With `--beside FOLDER`, where FOLDER is a checkout of another commit, it instead times the steps
that a user waits for, in this checkout and in that one by turns.
"""

import json
import os
import subprocess
import sys
import time
import timeit
from pathlib import Path

from qiskit_aer import AerSimulator

from benchmarks.report import duration, heading, row
from qiskit_optdetect import OptimalDiscrimination
from qiskit_optdetect.library import random_ensemble

SHOTS = 10_000
TURNS = 3
WAITS = Path(__file__).with_name("waits.py")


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


def waits_in(checkout):
    """For each step, its time and its result, from a fresh process."""
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    command = [sys.executable, "-P", WAITS]
    return json.loads(subprocess.check_output(command, env=environment))


def beside(other):
    turns = [(waits_in(other), waits_in(WAITS.parent.parent)) for _ in range(TURNS)]
    heading("step", "there", "here", "faster by", "result there", "result here")
    for step in turns[0][0]:
        there, here = (min(turn[side][step] for turn in turns) for side in (0, 1))
        ratio = f"{there[0] / here[0]:.1f}x"
        row(step, duration(there[0]), duration(here[0]), ratio, there[1], here[1])


if __name__ == "__main__":
    if "--beside" in sys.argv:
        beside(Path(sys.argv[-1]).resolve())
    else:
        heading("qubits, states", "solve", "circuit", "`verify`", "plain run", "ratio")
        for qubits in range(1, 7):
            measure(3 if qubits == 1 else 4, qubits)
