"""The general method at size, beside CVXPY with SCS, and channels beside their fastest peers.

At these sizes the interior-point peers take minutes; `--all` adds PICOS with QICS to show that.
"""

import os
import sys
import warnings
from functools import partial

from qiskit.quantum_info import Choi, random_quantum_channel
from threadpoolctl import threadpool_limits

from benchmarks import channel_peers, peers
from benchmarks.report import duration, heading, median_time, row
from benchmarks.solver import ensemble
from qiskit_optdetect import ChannelDiscrimination, OptimalDiscrimination
from qiskit_optdetect.strategies import MinimumError, Unambiguous
from tests.hard_ensembles import each_error_at_most

ALL = "--all" in sys.argv


def ours(problem, accuracy):
    certificate = problem().solve().certificate
    assert certificate.gap <= accuracy
    return certificate.lower_bound


def compare(name, size, problem, accuracy, with_scs, others):
    """`with_scs` maps names to functions of the accuracy, and `others` to plain functions."""
    own_time, value = median_time(partial(ours, problem, accuracy))
    rivals = {name: partial(peer, accuracy) for name, peer in with_scs.items()} | others
    runs = {name: once_or_more(rival) for name, rival in rivals.items()}
    best = min(runs, key=lambda name: runs[name][0])
    quick, rough = min(once_or_more(partial(peer, None)) for peer in with_scs.values())
    print({name: duration(run[0]) for name, run in runs.items()}, file=sys.stderr)
    row(
        name,
        size,
        f"{accuracy:.0e}",
        duration(own_time),
        f"{best} {duration(runs[best][0])}",
        f"{runs[best][0] / own_time:.1f}x",
        f"{duration(quick)}, off by {abs(rough - value):.0e}",
        f"{max(abs(found - value) for _, found in runs.values()):.0e}",
    )


def once_or_more(function):
    """A slow call is timed once, and a quick one after a warm-up."""
    start = os.times().elapsed
    value = function()
    seconds = os.times().elapsed - start
    return (seconds, value) if seconds > 3 else median_time(function, least=2)


def states():
    cases = [
        ("`MinimumError(ppt=[0])`", size, lambda _: MinimumError(ppt=[0]), 1e-7)
        for size in [(32, 4, 1), (64, 4, 1), (32, 4, 8), (32, 4, 32)]
    ]
    # Making each of 16 operators exactly PPT can cost more than the usual aim.
    cases.append(("`MinimumError(ppt=[0])`", (16, 16, 1), lambda _: MinimumError(ppt=[0]), 2e-7))
    cases.append(("`Custom`", (64, 4, 16), each_error_at_most, 1e-9))
    cases.append(("`Unambiguous`", (64, 3, 24), lambda _: Unambiguous(), 1e-9))
    for name, size, make, accuracy in cases:
        states, priors = ensemble(*size, 0)
        arguments = make(priors), states, priors
        models = {"CVXPY/SCS": peers.cvxpy_primal}
        if "Unambiguous" in name:
            models["CVXPY on the Gram matrix/SCS"] = peers.cvxpy_gram
        others = {}
        if ALL and "ppt" in name and size[0] <= 32:
            others["PICOS primal/QICS"] = partial(peers.picos_primal, "qics", *arguments)
        problem = partial(OptimalDiscrimination, states, priors, strategy=arguments[0])
        with_scs = {
            label: lambda eps, model=model, given=arguments: model(eps, *given)
            for label, model in models.items()
        }
        compare(name, str(size)[1:-1], problem, accuracy, with_scs, others)


def channels():
    cases = [("3 channels", 3, 3, 1, 1e-8), ("2 channels, 2 adaptive uses", 1, 2, 2, 1e-8)]
    cases.append(("2 channels, 3 adaptive uses", 1, 2, 3, 1e-5))
    for name, qubits, count, uses, accuracy in cases:
        dim = 2**qubits
        chois = [Choi(random_quantum_channel(dim, dim, dim**2, seed=seed)) for seed in range(count)]
        with_scs = {
            "CVXPY/SCS": partial(channel_peers.cvxpy_primal, chois, uses),
            "CVXPY dual/SCS": partial(channel_peers.cvxpy_dual, chois, uses),
        }
        others = {}
        if ALL and uses == 2:
            for solver in ("qics", "cvxopt"):
                others[f"PICOS/{solver.upper()}"] = partial(
                    channel_peers.picos, solver, chois, uses
                )
        problem = partial(ChannelDiscrimination, chois, uses=uses, adaptive=True)
        size = f"{qubits} qubit{'s' * (qubits > 1)}, full rank"
        compare(name, size, problem, accuracy, with_scs, others)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    columns = "accuracy", "ours", "fastest peer", "lead", "SCS at its default"
    heading("problem", "dimension, states, rank", *columns, "values differ by")
    channels()
    states()
