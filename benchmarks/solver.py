"""Solver speed beside the `peers`, and beside one SVD. Everything runs on one BLAS thread."""

import os
import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.report import duration, heading, median_time, race, row
from qiskit_optdetect import OptimalDiscrimination, library
from qiskit_optdetect.strategies import (
    ErrorMargin,
    FixedInconclusive,
    MaximumConfidence,
    Minimax,
    MinimumError,
    NeymanPearson,
    Unambiguous,
)
from tests.hard_ensembles import random_state

SIZES = [(2, 3, 1), (8, 16, 1), (16, 32, 1), (32, 8, 4), (16, 4, 16), (32, 4, 32)]
PEER_CASES = [
    *((MinimumError(), size) for size in SIZES),
    (Minimax(), (16, 16, 1)),
    (Minimax(), (16, 4, 4)),
    (ErrorMargin(0.05), (8, 8, 1)),
    (FixedInconclusive(0.2), (16, 4, 4)),
    (Unambiguous(), (32, 16, 1)),
    (NeymanPearson(0.05), (16, 2, 16)),
    (MaximumConfidence(), (16, 4, 16)),
    (MinimumError(ppt=[0]), (8, 4, 1)),
    (MinimumError(ppt=[0]), (16, 4, 1)),
]
LARGE_CASES = [(256, 512, 1), (256, 4, 256), (2**20, 16, 1)]
MANY_STATES = [1_000, 10_000, 100_000]
SEEDS = range(3)


def ensemble(dim, count, rank, seed):
    rng = np.random.default_rng([dim, count, rank, seed])
    priors = rng.uniform(0.5, 1.5, count)
    return [random_state(rng, dim, rank) for _ in range(count)], priors / priors.sum()


def ours(states, priors, strategy=None):
    result = OptimalDiscrimination(states, priors, strategy=strategy).solve("native")
    assert result.certificate.gap <= (1e-7 if getattr(strategy, "ppt", None) else 1e-9)
    return result.certificate.lower_bound


def against_peers():
    heading(
        "criterion",
        "dimension, states, rank",
        "ours",
        "fastest peer",
        "lead",
        "toqito",
        "values differ by",
    )
    for strategy, size in PEER_CASES:
        problems = [ensemble(*size, seed) for seed in SEEDS]
        rivals = peers.for_strategy(strategy)
        mine = [partial(ours, *problem, strategy) for problem in problems]
        theirs = {
            name: [partial(rival, strategy, *p) for p in problems] for name, rival in rivals.items()
        }
        name = str(strategy).replace("ppt=None", "").replace("(0,)", "[0]")
        row(f"`{name}`", str(size)[1:-1], *race(mine, theirs))


def criteria_at_size():
    criteria = [Minimax(), ErrorMargin(0.05), FixedInconclusive(0.2)]
    heading("ensemble", "`MinimumError`", *(f"`{type(each).__name__}`" for each in criteria))
    cases = {
        "256, 256, 1": ensemble(256, 256, 1, 0),
        "thermal `psk`": (library.psk(4, 1, thermal_photons=0.1), None),
    }
    for name, problem in cases.items():
        plain, *others = (
            median_time(partial(ours, *problem, each))[0] for each in [None, *criteria]
        )
        row(
            name,
            duration(plain),
            *(f"{duration(time)} ({time / plain:.1f} times)" for time in others),
        )


def peak_memory(states, priors, strategy=None):
    tracemalloc.start()
    ours(states, priors, strategy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / sum(state.nbytes for state in states)


def against_svd():
    heading("dimension, states, rank", "ours", "one SVD", "SVDs", "peak memory / input")
    cases = [*((size, None) for size in LARGE_CASES), ((256, 256, 1), Unambiguous())]
    for (dim, count, rank), strategy in cases:
        states, priors = ensemble(dim, count, rank, 0)
        matrix = np.random.default_rng(0).normal(size=(dim, 2 * count * rank)).view(complex)
        svd, _ = median_time(partial(np.linalg.svd, matrix, full_matrices=False))
        time, _ = median_time(partial(ours, states, priors, strategy))
        peak = f"{peak_memory(states, priors, strategy):.1f}"
        row(
            f"{dim}, {count}, {rank}" + ", `Unambiguous`" * bool(strategy),
            duration(time),
            duration(svd),
            f"{time / svd:.1f}",
            peak,
        )


def many_states():
    heading("pure states in dimension 4", "time", "for each state", "peak memory for each state")
    for count in MANY_STATES:
        states, priors = ensemble(4, count, 1, 0)
        time, _ = median_time(partial(ours, states, priors))
        memory = peak_memory(states, priors) * states[0].nbytes
        row(f"{count:,}", duration(time), f"{time / count * 1e6:.0f} µs", f"{memory:.0f} bytes")


def copies():
    heading("copies of 16 pure states in dimension 4", "time")
    base = OptimalDiscrimination(*ensemble(4, 16, 1, 0)).ensemble
    for k in (1, 10, 100):
        time, _ = median_time(lambda k=k: OptimalDiscrimination(base.copies(k)).solve())
        row(k, duration(time))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # For the child processes.
    if "--no-peers" not in sys.argv:
        against_peers()
    criteria_at_size()
    against_svd()
    many_states()
    copies()
