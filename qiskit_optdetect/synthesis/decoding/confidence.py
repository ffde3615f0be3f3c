"""How far below its bound a figure has to be seen, for shots to show that it keeps that bound.

A constraint's figure is a sum over the states of a mean over their shots. Each shot adds between 0
and the largest step r, so the total in steps scatters no more than a binomial count does. Its upper
limit is then that of Clopper and Pearson, which also holds when only a few errors were seen.
"""

from dataclasses import replace

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.strategies.scoring import Scoring

_RISK = 0.05  # That any promise is broken.
_TIGHTEST = 0.2  # A design aims at no smaller share of a bound, however few the shots.


def margins(scoring: Scoring, frequencies: Array, shots: int, answers: Array) -> Array:
    """For each constraint, how much larger than observed its figure may be. 0 for an equality.

    Args:
        scoring: The strategy.
        frequencies: The observed confusion matrix.
        shots: For each state.
        answers: The outcomes that the reading can give at all.
    """
    found = np.zeros(len(scoring.constraints))
    for index, constraint in enumerate(scoring.constraints):
        if not constraint.exact:
            possible = constraint.weights[:, answers]
            above_least = np.vdot(constraint.weights, frequencies) - possible.min(axis=1).sum()
            found[index] = _margin(scoring, possible, above_least, shots)
    return found


def tightened(scoring: Scoring, shots: int) -> Scoring:
    """The strategy with the bounds to aim at, so that `shots` for each state can show its own."""
    constraints = []
    for constraint in scoring.constraints:
        bound = aim = constraint.bound
        for _ in range(0 if constraint.exact else 10):
            aim = max(bound - _margin(scoring, constraint.weights, aim, shots), _TIGHTEST * bound)
        constraints.append(replace(constraint, bound=aim))
    return replace(scoring, constraints=tuple(constraints))


def _margin(scoring: Scoring, weights: Array, figure: float, shots: int) -> float:
    """The margin for a `figure` that is counted from the least that those `weights` can give."""
    steps = np.ptp(weights, axis=1)
    largest = steps.max() * np.count_nonzero(steps)
    if figure >= largest - tolerances.ROUNDING:
        return 0.0
    # The shots also choose the mixture, which has up to one more rule than there are constraints.
    risk = _RISK / (len(scoring.constraints) + 1)
    trials = shots * np.count_nonzero(steps)
    count = trials * max(figure, 0) / largest
    return float(largest * scipy.special.betaincinv(count + 1, trials - count, 1 - risk) - figure)
