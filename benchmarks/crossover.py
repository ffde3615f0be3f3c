"""Each of the two general methods alone, with no faster case in front, to show where they cross."""

import signal
import time
import warnings
from contextlib import ExitStack
from statistics import median
from unittest.mock import patch

from threadpoolctl import threadpool_limits

from benchmarks.reach import SECONDS, too_long
from benchmarks.report import duration, heading, row
from benchmarks.solver import ensemble
from qiskit_optdetect import OptimalDiscrimination
from qiskit_optdetect.solvers import methods
from qiskit_optdetect.solvers.general import splitting, standard_form
from qiskit_optdetect.strategies import MinimumError, Unambiguous
from tests.hard_ensembles import each_error_at_most

CASES = {
    "`MinimumError(ppt=[0])`, 4 states of rank d/4": (lambda _: MinimumError(ppt=[0]), 4, 1 / 4),
    "`Custom`, 4 states of rank d/4": (each_error_at_most, 4, 1 / 4),
    "`Unambiguous`, 3 states of rank 3d/8": (lambda _: Unambiguous(), 3, 3 / 8),
}
WAYS = {
    "interior point": lambda: patch.object(splitting, "fits", lambda _: False),
    "splitting": lambda: patch.object(standard_form, "is_affordable", lambda _: False),
    "as chosen": ExitStack,
}


def seconds(make, dim, count, rank, seed):
    states, priors = ensemble(dim, count, rank, seed)
    start = time.perf_counter()
    signal.alarm(SECONDS)
    try:
        OptimalDiscrimination(states, priors, strategy=make(priors)).solve()
    except TimeoutError:
        return float("inf")
    finally:
        signal.alarm(0)
    return time.perf_counter() - start


def cell(way, *problem):
    rows = [row for row in methods.METHODS if row.name in ("splitting", "interior point")]
    with way(), patch.object(methods, "METHODS", rows):
        typical = median(seconds(*problem, seed) for seed in range(3))
    return duration(typical) if typical < SECONDS else f"over {SECONDS} s"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    signal.signal(signal.SIGALRM, too_long)
    heading("problem", "d", *WAYS)
    for name, (make, count, share) in CASES.items():
        for dim in (8, 16, 32):
            problem = make, dim, count, round(share * dim)
            row(name, dim, *(cell(way, *problem) for way in WAYS.values()))
