"""Solver speed beside toqito, CVXPY and QICS, and beside one SVD.

The peers are no dependency: pip install toqito qics threadpoolctl
"""

import multiprocessing
import statistics
import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np

from benchmarks.hard_ensembles import density, random_state
from benchmarks.report import duration, heading, median_time, row
from qiskit_optdetect import OptimalDiscrimination

PEER_CASES = [(2, 3, 1), (8, 16, 1), (16, 32, 1), (32, 8, 4), (16, 4, 16), (32, 4, 32)]
LARGE_CASES = [(256, 512, 1), (256, 4, 256), (2**20, 16, 1)]
MANY_STATES = [1_000, 10_000, 100_000]
SEEDS = range(3)
CAP = 15  # Seconds for one peer's warm-up and first timed run at one thread count.


def ensemble(dim, count, rank, seed):
    rng = np.random.default_rng([dim, count, rank, seed])
    priors = rng.uniform(0.5, 1.5, count)
    return [random_state(rng, dim, rank) for _ in range(count)], priors / priors.sum()


def ours(states, priors):
    result = OptimalDiscrimination(states, priors).solve()
    assert result.certificate.gap <= 1e-9
    return result.success_probability


def toqito(states, priors):
    from toqito.state_opt import state_distinguishability

    return float(state_distinguishability(states, list(priors))[0])


def cvxpy(solver, states, priors):
    import cvxpy as cp

    dual = cp.Variable((len(states[0]),) * 2, hermitian=True)
    cones = [dual >> prior * density(state) for state, prior in zip(states, priors)]
    return cp.Problem(cp.Minimize(cp.real(cp.trace(dual))), cones).solve(solver=solver)


def qics(form, states, priors):
    import qics
    from qics.vectorize import eye, mat_to_vec

    dim = len(states[0])
    cost = -np.vstack([mat_to_vec(p * density(state) + 0j) for state, p in zip(states, priors)])
    identity = mat_to_vec(np.eye(dim, dtype=complex), compact=True)
    total = np.hstack([eye(dim, iscomplex=True)] * len(states))  # Faster here than sparse.
    cones = [qics.cones.PosSemidefinite(dim, iscomplex=True) for _ in states]
    if form == "primal":
        model = qics.Model(c=cost, A=total, b=identity, cones=cones)
    else:
        model = qics.Model(c=identity, G=-total.T, h=cost, cones=cones)
    return abs(qics.Solver(model, verbose=0).solve()["p_obj"])


PEERS = {
    "toqito": toqito,
    "CVXPY, SCS": partial(cvxpy, "SCS"),
    "CVXPY, Clarabel": partial(cvxpy, "CLARABEL"),
    "QICS, primal": partial(qics, "primal"),
    "QICS, dual": partial(qics, "dual"),
}


def _time_peer(name, case, threads, pipe):
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    PEERS[name](*ensemble(2, 3, 1, 0))  # Imports and compiles, which the cap should not count.
    pipe.send(None)
    with threadpool_limits(threads):
        for seed in SEEDS:
            pipe.send(median_time(partial(PEERS[name], *ensemble(*case, seed)), 0.5, least=1))


def time_peer(name, case, threads):
    """The time and the value for each seed, or None if the peer runs into the cap."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_time_peer, args=(name, case, threads, sender))
    process.start()
    sender.close()
    try:
        receiver.recv()
        runs = []
        while len(runs) < len(SEEDS) and receiver.poll(CAP):
            runs.append(receiver.recv())
        return runs if len(runs) == len(SEEDS) else None
    finally:
        process.kill()
        process.join()


def against_peers():
    heading("dimension, states, rank", "ours", *PEERS, "lead over the fastest", "values differ by")
    for case in PEER_CASES:
        mine = [median_time(partial(ours, *ensemble(*case, seed))) for seed in SEEDS]
        my_time = statistics.median(time for time, _ in mine)
        times, differences = {}, []
        for name in PEERS:
            for threads in sorted({1, multiprocessing.cpu_count()}):
                if runs := time_peer(name, case, threads):
                    time = statistics.median(time for time, _ in runs)
                    times[name] = min(time, times.get(name, np.inf))
                    differences += [abs(a[1] - b[1]) for a, b in zip(mine, runs)]
        cells = [duration(times[name]) if name in times else "capped" for name in PEERS]
        lead = f"{min(times.values()) / my_time:.0f}x"
        row(str(case)[1:-1], duration(my_time), *cells, lead, f"{max(differences):.0e}")


def peak_memory(states, priors):
    tracemalloc.start()
    ours(states, priors)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / sum(state.nbytes for state in states)


def against_svd():
    heading("dimension, states, rank", "ours", "one SVD", "SVDs", "peak memory / input")
    for dim, count, rank in LARGE_CASES:
        states, priors = ensemble(dim, count, rank, 0)
        matrix = np.random.default_rng(0).normal(size=(dim, 2 * count * rank)).view(complex)
        svd, _ = median_time(partial(np.linalg.svd, matrix, full_matrices=False))
        time, _ = median_time(partial(ours, states, priors))
        peak = f"{peak_memory(states, priors):.1f}"
        row(f"{dim}, {count}, {rank}", duration(time), duration(svd), f"{time / svd:.1f}", peak)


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
    if "--no-peers" not in sys.argv:
        against_peers()
    against_svd()
    many_states()
    copies()
