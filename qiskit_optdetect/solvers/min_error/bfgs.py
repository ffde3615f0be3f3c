"""The main method for minimum error: preconditioned BFGS ascent on the function f of `factored`.

It runs in rounds. Between two rounds it computes a bound, and renews the preconditioner. See "A
bound at every step" in docs/explanation/mathematics.md.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.solvers.min_error import slackness
from qiskit_optdetect.solvers.min_error.factored import (
    BACKTRACKING,
    BACKTRACKS,
    AscentPoint,
    FactoredObjective,
)
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.solution import Solution

_WARM_UP = (1.0, 1.5, 1.5)  # Over-relaxed plain steps, until the curvature estimate is usable.
_ROUND = 20
_FIRST_STEP = 0.7  # As a share of what the preconditioner suggests.
# Up to this dimension the second-order bound is not used. Steps are cheap there, and a more
# accurate POVM lets the circuit search recognise its structure.
_ALL_DIGITS = 8


def ascend(
    factors: Factors,
    tol: float,
    max_steps: int,
    report: Report,
    start: Factors | None = None,
    seed: float = 0.0,
) -> Solution:
    """Maximise f. The result has a nearly exact POVM, a feasible X, and their gap.

    `seed` times the identity is added to each operator of `start`, so that its rank can grow.
    """
    objective = FactoredObjective(factors, tol)
    point = objective.start(start, seed)
    if start is None:
        point = _warmed_up(objective, point, tol)
    # The squared gradient below which the second-order bound is worth a try.
    wants_sharper = (start is None or seed > 0) and factors.dim > _ALL_DIGITS
    sharper_below = tol / 100 if wants_sharper else 0
    best_point, best_scale, best_gap = point, 1.0, np.inf
    reported_steps = 0
    while True:
        new_steps = objective.steps - reported_steps
        reported_steps = objective.steps
        if point.squared_gradient < sharper_below and objective.is_well_conditioned:
            found = slackness.second_order_bound(objective.povm(point), factors, tol)
            if found is not None and found.gap <= tol:
                report(new_steps, found.gap)
                return found
            missed_by = np.inf if found is None else found.gap / tol
            sharper_below = point.squared_gradient * max(0.01, 1 / missed_by / 2)

        ratios = objective.ratios(point)
        scale = max(float(ratio.values.max()) for ratio in ratios)
        amplitudes = point.blocks + point.gradient  # V_i F_i†, whose squares sum to the success.
        gap = scale * objective.dual_trace(point) - np.vdot(amplitudes, amplitudes).real
        report(new_steps, gap)
        if gap < best_gap:
            best_point, best_scale, best_gap = point, scale, gap
        if gap <= tol or objective.steps >= max_steps:
            return objective.solution(best_point, best_scale, best_gap)

        # Near the end the gap is proportional to the gradient, which is free to watch.
        stop_below = point.squared_gradient * (tol / gap / 2) ** 2
        if objective.is_well_conditioned:
            stop_below = max(stop_below, sharper_below)
        point = _bfgs_round(objective, point, objective.precondition(point, ratios), stop_below)


def _warmed_up(objective: FactoredObjective, point: AscentPoint, tol: float) -> AscentPoint:
    for relaxation in _WARM_UP:
        point = objective.at(point.blocks + relaxation * point.gradient)
        # Symmetric ensembles start at a fixed point; their first step only sets the scale.
        if point.squared_gradient < tol**2:
            break
    return point


def _bfgs_round(
    objective: FactoredObjective, point: AscentPoint, inverse_curvature: Array, stop_below: float
) -> AscentPoint:
    """One round of BFGS steps, whose first inverse Hessian has the diagonal `inverse_curvature`."""
    hessian = _InverseHessian(inverse_curvature)
    value = point.value
    for _ in range(_ROUND):
        gradient = point.gradient.view(float)
        move = hessian.times(gradient)
        for _ in range(BACKTRACKS):
            proposed = objective.at(point.blocks + move.view(point.blocks.dtype))
            proposed_value = proposed.value
            if proposed_value >= value * (1 - tolerances.ASCENT_NOISE):
                break
            move *= BACKTRACKING
        else:  # A plain step always gains.
            return objective.at(point.blocks + point.gradient)
        point, value = proposed, proposed_value
        if point.squared_gradient < stop_below:
            break
        hessian.update(move, gradient - point.gradient.view(float))
    return point


class _InverseHessian:
    """BFGS's estimate in compact form, which needs matrix products in place of a loop.

    With the past moves as rows of S and the changes of the gradient as rows of Y, it keeps the
    inverse of the upper triangle of S Yᵀ.
    """

    def __init__(self, diagonal: Array) -> None:
        self._diagonal = diagonal
        self._initial = _FIRST_STEP * diagonal
        self._moves, self._changes = np.empty((2, _ROUND, len(diagonal)))
        self._curvatures = np.empty(_ROUND)
        self._upper_inverse = np.zeros((_ROUND, _ROUND))
        self._count = 0

    def times(self, gradient: Array) -> Array:
        count = self._count
        moves, changes = self._moves[:count], self._changes[:count]
        upper_inverse = self._upper_inverse[:count, :count]
        weights = upper_inverse @ (moves @ gradient)
        move: Array = self._initial * (gradient - weights @ changes)
        move += ((self._curvatures[:count] * weights - changes @ move) @ upper_inverse) @ moves
        return move

    def update(self, move: Array, change: Array) -> None:
        curvature = move @ change
        if curvature <= 0:
            return
        count = self._count
        earlier = self._upper_inverse[:count, :count] @ (self._moves[:count] @ change)
        self._upper_inverse[:count, count] = earlier / -curvature
        self._upper_inverse[count, count] = 1 / curvature
        self._moves[count] = move
        self._changes[count] = change
        self._curvatures[count] = curvature
        self._initial = self._diagonal * (curvature / (change @ (self._diagonal * change)))
        self._count += 1
