"""`WorstCase` beside a plain CVXPY model whose constraints are vectorised."""

from functools import partial

import cvxpy as cp

from benchmarks.report import heading, race, row
from qiskit_optdetect import OptimalDiscrimination
from qiskit_optdetect.strategies import WorstCase
from tests.families import drifting_families, plain_worst_case

SIZES = [
    (2, 2, 20),
    (4, 2, 20),
    (4, 2, 200),
    (4, 2, 2000),
    (2, 2, 2000),
    (4, 3, 2000),
    (8, 3, 200),
    (16, 2, 2000),
]
STRATEGIES = [WorstCase(), WorstCase(max_error=0.05)]
SEEDS = range(3)


def ours(states, labels, strategy):
    result = OptimalDiscrimination(states, labels=labels, strategy=strategy).solve()
    assert result.certificate.gap <= 1e-9
    return result.objective_value


def main():
    heading(
        "criterion",
        "dimension, families, members",
        "ours",
        "fastest peer",
        "lead",
        "values differ by",
    )
    for strategy in STRATEGIES:
        # With a bound on the error, every peer is capped at the largest size.
        for size in SIZES if strategy.max_error is None else SIZES[:-1]:
            problems = [(*drifting_families(*size, seed), strategy) for seed in SEEDS]
            peers = {
                f"CVXPY/{solver}": [partial(plain_worst_case, *each, solver) for each in problems]
                for solver in (cp.CLARABEL, cp.SCS)
            }
            *times, _, difference = race([partial(ours, *each) for each in problems], peers)
            bound = "" if strategy.max_error is None else f"max_error={strategy.max_error}"
            row(f"`WorstCase({bound})`", str(size)[1:-1], *times, difference)


if __name__ == "__main__":
    main()
