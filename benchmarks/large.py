"""The general method at size, beside CVXPY with SCS, and channels beside their fastest peers.

At these sizes the interior-point peers take minutes; `--all` adds PICOS with QICS to show that.
"""

import os
import sys
import warnings
from functools import partial
from statistics import median

from qiskit.quantum_info import Choi, random_quantum_channel
from threadpoolctl import threadpool_limits

from benchmarks import channel_peers, peers
from benchmarks.report import duration, heading, median_time, row
from benchmarks.solver import ensemble
from qiskit_optdetect import ChannelDiscrimination, OptimalDiscrimination
from qiskit_optdetect.strategies import MinimumError, Unambiguous
from tests.hard_ensembles import each_error_at_most

ALL = "--all" in sys.argv
SEEDS = range(5)


def ours(problem, accuracy):
    certificate = problem().solve().certificate
    assert certificate.gap <= accuracy
    return certificate.lower_bound


def compare(name, size, accuracy, cases):
    """Each case is a problem, the peers that take an accuracy, and the peers that take none."""
    own, theirs, differences, best = [], [], [], None
    for problem, with_scs, others in cases:
        seconds, value = once_or_more(partial(ours, problem, accuracy))
        rivals = {name: partial(peer, accuracy) for name, peer in with_scs.items()} | others
        # The first problem finds the fastest peer, and only that one gets the others.
        runs = {name: once_or_more(rivals[name]) for name in ([best] if best else rivals)}
        print({name: duration(run[0]) for name, run in runs.items()}, file=sys.stderr)
        best = min(runs, key=lambda name: runs[name][0])
        own.append(seconds)
        theirs.append(runs[best][0])
        differences.append(abs(runs[best][1] - value))
    times = [f"{duration(median(each))}, {duration(max(each))}" for each in (own, theirs)]
    lead = f"{median(theirs) / median(own):.1f}x"
    row(name, size, f"{accuracy:.0e}", times[0], best, times[1], lead, f"{max(differences):.0e}")


def once_or_more(function):
    """A slow call is timed once, and a quick one after a warm-up."""
    start = os.times().elapsed
    value = function()
    seconds = os.times().elapsed - start
    return (seconds, value) if seconds > 1 else median_time(function, least=2)


def states():
    cases = [
        ("`MinimumError(ppt=[0])`", size, lambda _: MinimumError(ppt=[0]), 1e-7)
        for size in [(32, 4, 1), (64, 4, 1), (32, 4, 8), (32, 4, 32)]
    ]
    cases.append(("`MinimumError(ppt=[0])`", (16, 16, 1), lambda _: MinimumError(ppt=[0]), 1e-7))
    cases.append(("`Custom`", (64, 4, 16), each_error_at_most, 1e-9))
    cases.append(("`Unambiguous`", (64, 3, 24), lambda _: Unambiguous(), 1e-9))
    for name, size, make, accuracy in cases:
        problems = [state_case(name, size, make, seed) for seed in SEEDS]
        compare(name, str(size)[1:-1], accuracy, problems)


def state_case(name, size, make, seed):
    states, priors = ensemble(*size, seed)
    arguments = make(priors), states, priors
    models = {"CVXPY/SCS": peers.cvxpy_primal}
    if "Unambiguous" in name:  # The plain model does not converge in 90 s.
        models = {"CVXPY on the Gram matrix/SCS": peers.cvxpy_gram}
    others = {}
    if ALL and "ppt" in name and size[0] <= 32:
        others["PICOS primal/QICS"] = partial(peers.picos_primal, "qics", *arguments)
    with_scs = {label: lambda eps, f=model: f(eps, *arguments) for label, model in models.items()}
    return partial(OptimalDiscrimination, states, priors, strategy=arguments[0]), with_scs, others


def channels():
    cases = [("3 channels", 3, 3, 1, 1e-8), ("2 channels, 2 adaptive uses", 1, 2, 2, 1e-8)]
    cases.append(("2 channels, 3 adaptive uses", 1, 2, 3, 1e-5))
    for name, qubits, count, uses, accuracy in cases:
        size = f"{qubits} qubit{'s' * (qubits > 1)}, full rank"
        compare(
            name, size, accuracy, [channel_case(2**qubits, count, uses, seed) for seed in SEEDS]
        )


def channel_case(dim, count, uses, seed):
    seeds = range(seed * count, (seed + 1) * count)
    chois = [Choi(random_quantum_channel(dim, dim, dim**2, seed=each)) for each in seeds]
    with_scs = {
        "CVXPY/SCS": partial(channel_peers.cvxpy_primal, chois, uses),
        "CVXPY dual/SCS": partial(channel_peers.cvxpy_dual, chois, uses),
    }
    others = {
        f"PICOS/{solver.upper()}": partial(channel_peers.picos, solver, chois, uses)
        for solver in (("qics", "cvxopt") if ALL and uses == 2 else ())
    }
    return partial(ChannelDiscrimination, chois, uses=uses, adaptive=True), with_scs, others


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    columns = "ours: median, worst", "fastest peer", "its median, worst", "lead", "values differ by"
    heading("problem", "dimension, states, rank", "accuracy", *columns)
    states()
    channels()
