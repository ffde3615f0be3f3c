"""Two random channels, beside the fastest peer. Everything runs on one BLAS thread."""

import os
import warnings
from functools import partial

import numpy as np
from qiskit.quantum_info import Choi, diamond_norm, random_quantum_channel, random_unitary
from threadpoolctl import threadpool_limits

from benchmarks.report import duration, heading, median_time, race, row
from qiskit_optdetect import ChannelDiscrimination

CASES = [(1, 4), (2, 16), (3, 64), (2, 2)]


def ours(*channels):
    result = ChannelDiscrimination(channels).solve()
    assert result.certificate.gap <= 1e-8
    return result.success_probability


def qiskit(solver, first, second):
    return 0.5 + diamond_norm(first - second, solver=solver) / 4


def toqito(as_list, first, second):
    from toqito.channel_opt import channel_distinguishability

    pair = [first.data, second.data]
    return channel_distinguishability(*([pair] if as_list else pair), probs=[0.5, 0.5])[0]


def picos(solver, first, second):
    """The dual, which has the fewest unknowns."""
    import picos as pc

    dim, problem = first.dim[0], pc.Problem()
    dual, bound = pc.HermitianVariable("Y", dim**2), pc.RealVariable("bound")
    problem.add_list_of_constraints([dual >> each.data / 2 for each in (first, second)])
    problem.add_constraint(pc.partial_trace(dual, 1, (dim, dim)) << bound * pc.I(dim))
    problem.minimize = bound
    return problem.solve(solver=solver).value


PEERS = {
    "`diamond_norm`/SCS": partial(qiskit, "SCS"),
    "`diamond_norm`/CLARABEL": partial(qiskit, "CLARABEL"),
    "toqito, pair": partial(toqito, False),
    "toqito, list": partial(toqito, True),
    "PICOS/QICS": partial(picos, "qics"),
    "PICOS/CVXOPT": partial(picos, "cvxopt"),
}


def pair(qubits, rank, seed):
    dim = 2**qubits
    return [Choi(random_quantum_channel(dim, dim, rank, seed=2 * seed + i)) for i in range(2)]


def unitaries(qubits):
    """Close enough that they cannot be told apart for certain."""
    first, turn = (random_unitary(2**qubits, seed=seed).data for seed in range(2))
    return first, first @ (turn * np.exp(1j * np.linspace(0, 1, len(turn)))) @ turn.conj().T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # For the child processes.
    heading("qubits, Kraus rank", "ours", "fastest peer", "lead", "toqito", "values differ by")
    for qubits, rank in CASES:
        pairs = [pair(qubits, rank, seed) for seed in range(3)]
        mine = [partial(ours, *each) for each in pairs]
        theirs = {name: [partial(peer, *each) for each in pairs] for name, peer in PEERS.items()}
        row(f"{qubits}, {rank}", *race(mine, theirs, cap=60 if qubits > 2 else 15))
    heading("two unitaries, qubits", "ours")
    for qubits in (4, 8, 10):
        row(qubits, duration(median_time(partial(ours, *unitaries(qubits)), least=1)[0]))
