"""A sweep of 21 points on a simulated device: one `verify_all` against 21 calls of `verify`.

Needs the `ibm` extra. Each timing starts from fresh results, so it includes their circuits.
"""

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez

from benchmarks.report import duration, heading, median_time, row
from qiskit_optdetect import OptimalDiscrimination, library, verify_all

ANGLES = np.linspace(0.1, 1.5, 21)
PAIRS = [[[np.cos(x / 2), sign * np.sin(x / 2)] for sign in (1, -1)] for x in ANGLES]
SWEEPS = {
    "two states, fewest errors": (PAIRS, None),
    "two states, unambiguous": (PAIRS, "unambiguous"),
    "four states on 2 qubits": ([library.random_ensemble(4, 4, seed=s) for s in range(21)], None),
}


def times(ensembles, strategy, backend):
    def results():
        return [OptimalDiscrimination(each, strategy=strategy).solve() for each in ensembles]

    apart, _ = median_time(lambda: [each.verify(backend=backend) for each in results()])
    together, _ = median_time(lambda: verify_all(results(), backend=backend))
    return duration(apart), duration(together), f"{apart / together:.1f}x"


if __name__ == "__main__":
    heading("21 points", "21 calls of `verify`", "`verify_all`", "ratio")
    for name, sweep in SWEEPS.items():
        row(name, *times(*sweep, FakeFez()))
