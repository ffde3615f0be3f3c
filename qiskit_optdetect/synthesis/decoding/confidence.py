"""Confidence limits that say whether some shots show that a constraint holds.

A constraint bounds a figure such as the error rate, which is a mean over the shots. Each shot adds
between 0 and some largest amount r to it. Counted in units of r, the total scatters no more than a
binomial count does. So we use the upper limit of Clopper and Pearson, which is also right when only
a few errors were seen. The *margin* is the distance from the observed figure to that limit.
"""

from dataclasses import replace

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.strategies.scoring import Scoring

_RISK = 0.05  # The accepted chance that any constraint does not really hold.
_TIGHTEST = 0.2  # However few the shots, a bound is not lowered below this share of itself.


def margins(scoring: Scoring, shots: int, frequencies: Array, answers: Array) -> Array:
    """For each constraint, how much larger than observed its figure may be. 0 for an equality."""
    found = np.zeros(len(scoring.constraints))
    for index, constraint in enumerate(scoring.constraints):
        if not constraint.exact:
            possible = constraint.weights[:, answers]
            above_least = np.vdot(constraint.weights, frequencies) - possible.min(axis=1).sum()
            found[index] = _margin(scoring, possible, above_least, shots)
    return found


def tightened(scoring: Scoring, shots: int) -> Scoring:
    """The strategy with lower bounds, which leave room for the margin of that many `shots`."""
    constraints = []
    for constraint in scoring.constraints:
        bound = aim = constraint.bound
        for _ in range(0 if constraint.exact else 10):
            aim = max(bound - _margin(scoring, constraint.weights, aim, shots), _TIGHTEST * bound)
        constraints.append(replace(constraint, bound=aim))
    return replace(scoring, constraints=tuple(constraints))


def _margin(scoring: Scoring, weights: Array, figure: float, shots: int) -> float:
    """How far the upper confidence limit lies above a `figure`, counted from its least value."""
    steps = np.ptp(weights, axis=1)
    largest = steps.max() * np.count_nonzero(steps)
    if figure >= largest - tolerances.ROUNDING:
        return 0.0
    # The shots also choose the mixture, which has up to one more rule than there are constraints.
    risk = _RISK / (len(scoring.constraints) + 1)
    all_shots = shots * np.count_nonzero(steps)
    count = all_shots * max(figure, 0) / largest
    return float(
        largest * scipy.special.betaincinv(count + 1, all_shots - count, 1 - risk) - figure
    )
