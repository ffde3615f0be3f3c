"""Does the default solver always reach its gap? Hard ensembles, each rechecked densely."""

import logging
import sys
import time

import numpy as np

from benchmarks.hard_ensembles import KINDS, density
from benchmarks.report import duration, heading, row
from qiskit_optdetect import OptimalDiscrimination


class StepCounter(logging.Handler):
    steps = 0

    def emit(self, record):
        self.steps = record.args[0]


def independent_gap(result, states, priors):
    """The gap from the dense matrices alone, with any infeasibility of X added to the bound."""
    weighted = np.array([prior * density(state) for state, prior in zip(states, priors)])
    operators, dual = result.povm.operators, result.certificate.dual
    assert np.abs(operators.sum(axis=0) - np.eye(len(dual))).max() <= 1e-12
    assert np.linalg.eigvalsh(operators).min() >= -1e-12
    shortfall = max(0, -np.linalg.eigvalsh(dual - weighted).min())
    return dual.trace().real + len(dual) * shortfall - np.vdot(weighted, operators).real


def main(per_kind):
    counter, logger = StepCounter(), logging.getLogger("qiskit_optdetect")
    logger.addHandler(counter)
    logger.setLevel(logging.DEBUG)
    heading("kind", "ensembles", "worst gap", "median steps", "most steps", "longest time")
    for kind in KINDS:
        gaps, steps, times = [], [], []
        for seed in range(per_kind):
            states, priors = kind(np.random.default_rng(seed))
            start = time.perf_counter()
            result = OptimalDiscrimination(states, priors).solve()
            times.append(time.perf_counter() - start)
            result.certificate.check()
            gaps.append(max(result.certificate.gap, independent_gap(result, states, priors)))
            steps.append(counter.steps)
        name, median = kind.__name__.replace("_", " "), f"{np.median(steps):.0f}"
        row(name, per_kind, f"{max(gaps):.2e}", median, max(steps), duration(max(times)))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
