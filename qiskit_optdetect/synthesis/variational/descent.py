"""The Levenberg–Marquardt method, for a batch of circuits at once.

Each step solves (H + λ) s = −g, for half the gradient g and half the Hessian H of a cost. A large
damping λ gives a short step downhill, and a small one gives Newton's step. Each circuit has its own
λ, which rises when a step fails and falls when the quadratic model foretold it well.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz

Derivatives: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Computes g and H for those circuits of a batch that a mask selects."""

Assessment: TypeAlias = Callable[[Ansatz, Array], tuple[Array, Derivatives]]
"""Gives the costs of a batch and their `Derivatives`. It is told each circuit's start, by index."""

_FIRST_DAMPING = 0.1
_LEAST_DAMPING = 1e-14
_MAX_DAMPING = 1e4


def descend(
    starts: list[Ansatz],
    assess: Assessment,
    finished: Callable[[list[float]], bool],
    good_enough: float = -np.inf,
) -> list[tuple[Ansatz, float]]:
    """Lower the cost from each start. Returns where each has ended, and its cost there.

    Once a circuit's cost is `good_enough`, all that come after it in `starts` stop.
    """
    batch, count = Ansatz.batch(starts), len(starts)
    size = 2 * batch.unitaries.shape[1]
    unitaries = batch.unitaries.copy()
    gradients, hessians = np.zeros((count, size)), np.zeros((count, size, size))
    costs: list[list[float]] = [[] for _ in starts]
    dampings, growths = np.full(count, _FIRST_DAMPING), np.full(count, 2.0)
    steps = np.zeros((count, size))
    active = np.arange(count)
    while len(active):
        proposed = Ansatz(batch.width, batch.edges[active], unitaries[active]).moved(steps[active])
        proposed_costs, derivatives = assess(proposed, active)
        is_lower = proposed_costs < [
            costs[start][-1] if costs[start] else np.inf for start in active
        ]
        goes_on = np.ones(len(active), bool)
        for place, start in enumerate(active.tolist()):
            history, step = costs[start], steps[start]
            if not is_lower[place]:
                dampings[start] *= growths[start]
                growths[start] *= 2
                continue
            if history:  # Nielsen's rule.
                foretold = step @ (dampings[start] * step - gradients[start])
                quality = min(1.0, (history[-1] - proposed_costs[place]) / foretold)
                factor = max(0.2, 1 - (2 * quality - 1) ** 3)
                dampings[start], growths[start] = max(_LEAST_DAMPING, factor * dampings[start]), 2
            history.append(float(proposed_costs[place]))
            unitaries[start] = proposed.unitaries[place]
            goes_on[place] &= not finished(history)
            if history[-1] <= good_enough:
                goes_on[place + 1 :] = False
        has_moved = is_lower & goes_on
        if has_moved.any():
            gradients[active[has_moved]], hessians[active[has_moved]] = derivatives(has_moved)
        active = active[goes_on]
        for start in active.tolist():
            steps[start], dampings[start], growths[start] = _step(
                gradients[start], hessians[start], dampings[start], growths[start]
            )
        active = active[dampings[active] <= _MAX_DAMPING]
    ends = Ansatz(batch.width, batch.edges, unitaries)
    return [(ends[start], history[-1]) for start, history in enumerate(costs)]


def _step(
    gradient: Array, hessian: Array, damping: float, growth: float
) -> tuple[Array, float, float]:
    """The step, with the λ that makes H + λ positive and the next factor by which λ would grow."""
    while damping <= _MAX_DAMPING:
        damped = hessian.copy()
        damped.flat[:: len(damped) + 1] += damping
        _, step, has_failed = scipy.linalg.lapack.dposv(damped.T, -gradient, overwrite_a=True)
        if not has_failed:
            return step, damping, growth
        damping, growth = damping * growth, 2 * growth
    return 0 * gradient, damping, growth
