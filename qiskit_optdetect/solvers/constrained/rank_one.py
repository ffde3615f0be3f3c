"""Outcomes that each have one direction u_i, beside an inconclusive one that gains nothing.

That is `Unambiguous` for independent pure states, and `MaximumConfidence` for most ensembles. With
Π_i = q_i u_i†u_i the problem has one unknown for each outcome instead of d²:

    maximise c·q over q ≥ 0 with S = 1 − Σ q_i u_i†u_i ≥ 0,
    minimise Tr X over X ≥ 0 with z_i = u_i X u_i† − c_i ≥ 0.

It is solved by a primal-dual interior-point method in the HKM direction, with Mehrotra's corrector.
Unlike the scaling in `general.interior_point`, that needs no eigenvectors, which would double the
time. See "Other criteria" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part, lu_solver
from qiskit_optdetect.solvers.finishing.pruning import first_within
from qiskit_optdetect.solvers.general.interior_point import centring, step_fraction
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution

_MAX_STEPS = 100
_NEWTON_STEPS = 6


class _RankOnePoint(NamedTuple):
    """q, z, and the stack of S and X. A move has the same parts."""

    weights: Array
    slacks: Array
    matrices: Array

    @property
    def complementarity(self) -> float:
        """⟨S, X⟩ + q·z."""
        return float(np.vdot(self.matrices[0], self.matrices[1]).real + self.weights @ self.slacks)

    def moved(self, move: "_RankOnePoint", primal_step: float, dual_step: float) -> "_RankOnePoint":
        steps = np.array([primal_step, dual_step])[:, None, None]
        return _RankOnePoint(
            self.weights + primal_step * move.weights,
            self.slacks + dual_step * move.slacks,
            self.matrices + steps * move.matrices,
        )


def is_suitable(sdp: SDP) -> bool:
    """Whether the supports have that form, and nothing else is demanded."""
    if not sdp.has_only_supports or sdp.gains.table[:, -1].any():
        return False
    *sizes, last = map(len, sdp.all_supports())
    return max(sizes, default=0) <= 1 and last == sdp.states.dim


def solve(sdp: SDP, tol: float, report: Report) -> Solution:
    """The optimum. If its value is tiny, `tol` is taken relative to that value."""
    dim = sdp.states.dim
    directions = Factors.from_blocks([*sdp.all_supports()[:-1], sdp.states.rows[:0]])
    gains = (sdp.gains.table * sdp.states.overlaps(directions)).sum(axis=0)[directions.owners]
    directions = directions.kept(gains > 0)
    gains = gains[gains > 0]
    if not len(gains):
        return Solution.of(_with_inconclusive(directions, np.eye(dim)), Dual(np.zeros((dim, dim))))

    unit = gains.max()
    gains = gains / unit
    tol = min(tol * min(1, sdp.scale), unit * tolerances.CONIC_GAP)
    point = _central_path(directions.rows, gains, tol / unit / 2, report)
    # Lift X along each direction where it is still too low.
    lacking = np.maximum(gains - _expectations(directions.rows, point.matrices[1]), 0)
    dual = point.matrices[1] + _weighted_sum(directions.rows, lacking)
    bound = unit * dual.trace().real
    povms = ((povm,) for povm in _exact_povms(directions, point, dual))
    return first_within(povms, (Dual(unit * dual),), lambda each: bound - sdp.value(*each), tol)


def _weighted_sum(rows: Array, weights: Array) -> Array:
    """Σ w_i u_i†u_i."""
    total: Array = (rows.conj().T * weights) @ rows
    return total


def _expectations(rows: Array, matrix: Array) -> Array:
    """Each u_i M u_i†."""
    values: Array = np.vecdot(rows, rows @ matrix).real
    return values


def _with_inconclusive(povm: Factors, rows: Array) -> Factors:
    return povm.extended(rows, np.full(len(rows), len(povm) - 1))


def _central_path(rows: Array, gains: Array, tol: float, report: Report) -> _RankOnePoint:
    """The best point on the central path, for the directions u_i in `rows` and the `gains` c."""
    identity = np.eye(rows.shape[1])
    weights = np.full(len(rows), 0.5 / np.linalg.eigvalsh(dagger(rows) @ rows)[-1])
    matrices = np.array([identity - _weighted_sum(rows, weights), 1.5 * identity])
    best = point = _RankOnePoint(weights, 1.5 - gains, matrices)
    best_gap = np.inf
    for _ in range(_MAX_STEPS):
        try:
            system = _NewtonSystem(rows, gains, point)
            report(1, system.gap)
            if system.gap < best_gap:
                best, best_gap = point, system.gap
            if system.gap <= tol or system.gap > 10 * best_gap:
                break
            point = system.next_point()
        # Rounding has made a matrix singular, so no further step is possible.
        except np.linalg.LinAlgError:
            break
    return best


class _NewtonSystem:
    """The linearised optimality conditions at one point."""

    def __init__(self, rows: Array, gains: Array, point: _RankOnePoint) -> None:
        self.rows, self.gains, self.point = rows, gains, point
        self.columns = dagger(rows)
        self.whitening = np.linalg.inv(np.linalg.cholesky(point.matrices))
        self.rows_times_dual = rows @ point.matrices[1]
        misses = np.vecdot(rows, self.rows_times_dual).real - gains - point.slacks
        self.complementarity = point.complementarity
        self.gap = self.complementarity + np.abs(misses).sum()

    def next_point(self) -> _RankOnePoint:
        point, rows = self.point, self.rows
        weights, slacks, (_, dual) = point
        inverse = dagger(self.whitening[0]) @ self.whitening[0]  # S⁻¹.
        rows_times_inverse = rows @ inverse
        schur = (rows_times_inverse @ self.columns * (self.rows_times_dual @ self.columns).T).real
        schur.flat[:: len(rows) + 1] += slacks / weights
        solve = lu_solver(schur)

        def move_towards(right_side: Array, dual_aim: Array, slack_aim: Array) -> _RankOnePoint:
            change = solve(right_side)
            dual_change = dual_aim + (self.rows_times_dual.conj().T * change) @ rows_times_inverse
            matrices = np.array([(self.columns * -change) @ rows, hermitian_part(dual_change)])
            return _RankOnePoint(change, slack_aim - slacks / weights * change, matrices)

        # The predictor aims at a gap of 0.
        predictor = move_towards(self.gains, -dual, -slacks)
        steps = self._steps_to_boundary(predictor, 1.0)
        predicted = point.moved(predictor, *steps).complementarity
        degree = sum(rows.shape)
        share = centring(predicted / self.complementarity, min(steps))
        target = share * self.complementarity / degree

        # The corrector aims at SX = target and q z = target, less the predictor's own products.
        products = predictor.matrices[1] @ predictor.matrices[0]
        dual_centre = (target * np.eye(len(dual)) - products) @ inverse
        slack_centre = (target - predictor.weights * predictor.slacks) / weights
        right_side = self.gains - _expectations(rows, dual_centre) + slack_centre
        corrector = move_towards(right_side, dual_centre - dual, slack_centre - slacks)
        steps = self._steps_to_boundary(corrector, step_fraction(min(steps)))
        return point.moved(corrector, *steps)

    def _steps_to_boundary(self, move: _RankOnePoint, fraction: float) -> tuple[float, float]:
        """The primal and dual steps that go that `fraction` of the way, and at most 1."""
        whitened = self.whitening @ move.matrices @ dagger(self.whitening)
        lowest = np.linalg.eigvalsh(whitened)[:, 0]
        primal = max(fraction, -lowest[0], -(move.weights / self.point.weights).min())
        dual = max(fraction, -lowest[1], -(move.slacks / self.point.slacks).min())
        return fraction / primal, fraction / dual


def _exact_povms(directions: Factors, point: _RankOnePoint, dual: Array) -> Iterator[Factors]:
    """POVMs without what complementary slackness says is zero; last, the one with everything."""
    values, vectors = np.linalg.eigh(
        np.eye(directions.dim) - _weighted_sum(directions.rows, point.weights)
    )
    dual_values = _expectations(dagger(vectors), dual)
    for ratio in (1 / tolerances.PRUNABLE, 1, tolerances.PRUNABLE, 0):
        weights = point.weights * (point.weights > ratio * point.slacks)
        nullity = int((values < ratio * dual_values).sum())
        povm = _with_nullity(directions, weights, nullity)
        if povm is not None:
            yield povm


def _with_nullity(directions: Factors, weights: Array, nullity: int) -> Factors | None:
    """The POVM near `weights` for which that many eigenvalues of S vanish, by Newton's method."""
    rows = directions.rows
    for _ in range(_NEWTON_STEPS):
        values, vectors = np.linalg.eigh(np.eye(directions.dim) - _weighted_sum(rows, weights))
        if np.abs(values[:nullity]).max(initial=0) <= tolerances.SPECTRUM:
            break
        in_kernel = (rows @ vectors[:, :nullity]) * np.sqrt(weights)[:, None]
        gram = np.abs(in_kernel @ dagger(in_kernel)) ** 2
        excess = np.abs(in_kernel) ** 2 @ values[:nullity]
        weights = weights * np.maximum(1 + np.linalg.lstsq(gram, excess, tolerances.ROUNDING)[0], 0)
    else:
        return None
    if values[0] < -tolerances.SPECTRUM:
        return None
    conclusive = directions.with_rows(rows * np.sqrt(weights)[:, None]).kept(weights > 0)
    rest = dagger(vectors[:, nullity:] * np.sqrt(np.maximum(values[nullity:], 0)))
    return _with_inconclusive(conclusive, rest)
