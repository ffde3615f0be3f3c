"""Problems in blocks: copies of three mixed qubits, and blocks in a user's own states."""

import resource
import sys
import time
import warnings

import numpy as np
from scipy.linalg import block_diag

from benchmarks.report import duration, heading, row
from qiskit_optdetect import Ensemble, OptimalDiscrimination
from tests.hard_ensembles import random_state
from tests.structured_ensembles import STRATEGIES

PRIORS = np.array([0.5, 0.3, 0.2])
SINGLE = Ensemble.from_bloch([[0, 0, 0.9], [0.2, 0, 0.85], [0.05, 0.22, 0.8]], PRIORS)


def timed(states, name):
    """The result for that strategy, and the time with the reading of the states."""
    priors = PRIORS[: len(states)] / PRIORS[: len(states)].sum()
    start = time.perf_counter()
    result = OptimalDiscrimination(states, priors, strategy=STRATEGIES[name](priors)).solve()
    return result, time.perf_counter() - start


def optimum():
    heading("copies", "optimum", "gap", "time", "gate-free", "time")
    for count in (10, 30, 100, 300):
        result, seconds = timed(SINGLE.copies(count), "MinimumError")
        start = time.perf_counter()
        gate_free = result.to_circuit(max_two_qubit_gates=0).metadata["success_probability"]
        figures = f"{result.success_probability:.9f}", f"{result.certificate.gap:.0e}"
        later = duration(time.perf_counter() - start)
        row(count, *figures, duration(seconds), f"{gate_free:.4f}", later)


def strategies():
    heading("strategy", "gap", "time for 300 copies")
    for name in (name for name in STRATEGIES if "ppt" not in name):
        single = Ensemble(SINGLE.states[:2]) if name == "NeymanPearson" else SINGLE
        result, seconds = timed(single.copies(300), name)
        row(name, f"{result.certificate.gap:.0e}", duration(seconds))
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


def sweep():
    shown = (1, 4, 5, 8, 12, 13, 30, 50)
    heading("strategy", *shown, "worst ratio to the next count")
    for name in ("MinimumError", "Minimax", "ErrorMargin"):
        timed(SINGLE.copies(5), name)  # The imports.
        times = np.array([timed(SINGLE.copies(count), name)[1] for count in range(1, 51)])
        ratios = np.where(times[:-1] > 0.1, times[:-1] / times[1:], 0)
        worst = f"{ratios.max():.1f}" if ratios.any() else "all under 0.1 s"
        row(name, *(duration(times[count - 1]) for count in shown), worst)


def own_blocks():
    heading("states", "MinimumError", "Minimax")
    rng = np.random.default_rng(0)
    for count, size in ((1024, 1), (32, 16)):
        order = rng.permutation(count * size)
        states = []
        for weights in rng.dirichlet(np.ones(count), 3):
            whole = block_diag(*(w * random_state(rng, size, max(2, size)) for w in weights))
            states.append(whole[np.ix_(order, order)])
        times = (duration(timed(states, name)[1]) for name in ("MinimumError", "Minimax"))
        row(f"{count:,} blocks of dimension {size}", *times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Noisy states allow no unambiguous answer.
    for part in (optimum, strategies, sweep, own_blocks):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
