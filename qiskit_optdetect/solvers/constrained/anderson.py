"""The fixed-point iteration for the criteria in `steering`, with Anderson's acceleration.

The symbols are those of `min_error.factored`. For the operators w_j C_j, the optimum has A_j = w_j
Z_j, where Z_j = V_j F_j†. Here the prices w_j are not known beforehand. So each step rescales the
block A_j towards meeting its constraint, and then reads the price off as w_j = |A_j| / |Z_j|.

This iteration maximises no single function, so BFGS does not apply, and Anderson's method speeds it
up instead. See "Other criteria" in docs/explanation/mathematics.md.
"""

import math
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.solvers.anderson_history import AndersonHistory
from qiskit_optdetect.solvers.constrained.steering import SteeredCriterion
from qiskit_optdetect.solvers.min_error.factored import AscentPoint, FactoredObjective, Spectra
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.solution import Solution

_WARM_UP = 9
_FIRST_ROUND, _ROUND = 8, 20  # Steps between two renewals of the bound and the preconditioner.
# This is added to each curvature to shorten the steps, because there is no line search.
_SOFTENING = 0.05
_LONGEST_STEP = 0.5  # No step is longer than this share of the blocks' norm.


class _Residual(NamedTuple):
    """How a point misses the fixed point."""

    #: w Z − A, entry by entry.
    gradient: Array
    #: The logarithm of the growth that the constraint asks for, entry by entry.
    growth: Array
    #: For each outcome, Tr(C_j Π_j) and w_j.
    shares: Array
    prices: Array


def solve(criterion: SteeredCriterion, tol: float, max_steps: int, report: Report) -> Solution:
    """A nearly feasible POVM and a feasible dual point, with their estimated gap."""
    iteration = _SteeredIteration(criterion, tol)
    objective = iteration.objective
    point = iteration.warmed_up()
    best = None
    reported_steps = 0
    length = _FIRST_ROUND
    while True:
        residual = iteration.residual(point)
        size = float(np.linalg.norm(residual.gradient + residual.growth * point.blocks) ** 2)
        ratios = iteration.priced_ratios(point, residual.prices)
        candidate = iteration.candidate(point, residual, ratios)
        report(objective.steps - reported_steps, candidate.gap)
        reported_steps = objective.steps
        if best is None or candidate.gap < best.gap:
            best = candidate
        if candidate.gap <= tol or objective.steps >= max_steps:
            return best

        stop_below = size * (tol / candidate.gap / 2) ** 2
        metric = 1 / (1 / objective.precondition(point, ratios) + _SOFTENING)
        point = iteration.anderson_round(point, metric, length, stop_below)
        length = _ROUND


class _SteeredIteration:
    def __init__(self, criterion: SteeredCriterion, tol: float) -> None:
        factors = criterion.factors
        self.criterion = criterion
        self.objective = FactoredObjective(factors, tol)
        #: The outcomes in each stack of equal rank.
        self._members = [factors.owners[group[:, 0]] for group in factors.groups]
        sizes = [group.shape[1] ** 2 for group in factors.groups]
        #: The outcome of each entry of the flattened blocks.
        self._owners = np.concatenate([np.repeat(*pair) for pair in zip(self._members, sizes)])
        # A price is the square root of a ratio of squares, or 1 where it is fixed.
        self._exponents = criterion.is_priced / 2

    def warmed_up(self) -> AscentPoint:
        point = self.objective.start()
        for _ in range(_WARM_UP):
            residual = self.residual(point)
            point = self.objective.at((point.blocks + residual.gradient) * np.exp(residual.growth))
        return point

    def residual(self, point: AscentPoint) -> _Residual:
        amplitudes = point.blocks + point.gradient
        shares = self._squared_norms(amplitudes)
        prices = (self._squared_norms(point.blocks) / shares) ** self._exponents
        gradient = prices[self._owners] * amplitudes - point.blocks
        return _Residual(gradient, self.criterion.growth(shares)[self._owners], shares, prices)

    def _squared_norms(self, flat: Array) -> Array:
        return np.bincount(self._owners, np.abs(flat) ** 2) + tolerances.ERROR_FLOOR

    def priced_ratios(self, point: AscentPoint, prices: Array) -> list[Spectra]:
        """The eigensystems of the w_j K_j."""
        return [
            Spectra(prices[members, None] * ratio.values, ratio.vectors)
            for members, ratio in zip(self._members, self.objective.ratios(point))
        ]

    def candidate(self, point: AscentPoint, residual: _Residual, ratios: list[Spectra]) -> Solution:
        """The solution at `point`.

        X is scaled until it dominates the operators whose price is fixed. Each free price is then
        raised as far as that X allows.
        """
        is_priced = self.criterion.is_priced
        largest = np.zeros(len(is_priced))
        for members, ratio in zip(self._members, ratios):
            largest[members] = ratio.values[:, -1]
        scale = largest[~is_priced].max(initial=0) or 1.0
        highest_prices = residual.prices * scale / np.maximum(largest, tolerances.NEVER)
        prices = np.where(is_priced, highest_prices, 1)
        trace = scale * self.objective.dual_trace(point)
        value, bound = self.criterion.bounds(residual.shares, prices, trace)
        gap = float(np.nan_to_num(bound - value, nan=1, posinf=1))
        found = self.objective.solution(point, scale, gap)
        return Solution.of(found.povm, self.criterion.dual(prices, found.dual.operator), gap=gap)

    def anderson_round(
        self, point: AscentPoint, metric: Array, length: int, stop_below: float
    ) -> AscentPoint:
        """One round of accelerated steps. `metric` preconditions each real coordinate."""
        history = AndersonHistory(length, len(metric))
        last: tuple[Array, Array] | None = None
        longest = _LONGEST_STEP * np.linalg.norm(point.blocks)
        for step in range(length):
            residual = self.residual(point)
            growth = residual.growth * point.blocks
            direction = (residual.gradient + growth).view(float)
            if step and direction.dot(direction) < stop_below:
                break
            plain = metric * residual.gradient.view(float) + growth.view(float)
            if last is not None:
                history.remember(last[1], plain - last[0])
            move = history.next_move(plain)
            if move.dot(direction) < 0:  # It points backwards, towards a saddle point.
                move = plain
                history.forget()
            size = math.sqrt(move.dot(move))
            if size > longest:
                move = move * (longest / size)
            last = plain, move
            point = self.objective.at(point.blocks + move.view(point.blocks.dtype))
        return point
