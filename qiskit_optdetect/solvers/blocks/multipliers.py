"""Linear constraints or several objectives, by a search over their few Lagrange multipliers.

Fix a mixture μ of the objectives g, and a multiplier λ for each constraint ⟨w, P⟩ ≤ b. The gains
μ·g − λ·w then pose a problem without constraints, which can be solved block by block. Its optimum
plus λ·b is an upper bound h(μ, λ), and h is convex. Each evaluation of h also gives a POVM, the
*priced optimum*. The amounts by which that misses the constraints are the gradient of h.

1. A quasi-Newton method lowers h. Where h is smooth, the last POVM then misses the constraints only
   slightly, and a step onto them costs the square of that miss.
2. Where answers tie, h has a kink, and no single POVM meets the constraints. The priced optima are
   then mixed, as `mixing` describes.

A problem in one block is solved in the same way. See "Blocks" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array, thin_rows
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers import mixing
from qiskit_optdetect.solvers.blocks import uncoupled
from qiskit_optdetect.solvers.finishing.projection import projected
from qiskit_optdetect.solvers.finishing.pruning import prunings
from qiskit_optdetect.solvers.request import Solver, SolveRequest
from qiskit_optdetect.solvers.sdp import INFEASIBLE, Dual
from qiskit_optdetect.solvers.solution import BestSoFar, Povms, Solution
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import Constraint, Prices

_MAX_MIXING_ROUNDS = 60  # The most rounds in step 2, for each multiplier.
_FIRST_ACCURACY = 1e-4  # The gap of the first optimum, as a share of the objective's range.
# SciPy's first step assumes a curvature of 1. That of h is mostly lower, so h is multiplied by
# this.
_STEEPER = 3
# The linear program is scaled up by this, so that its solver's tolerance does not limit the gap.
_MAGNIFIED = 1e4
_MAX_PENALTY = 1e9  # The price of a missed constraint, which limits the multipliers.


class _PricedOptimum(NamedTuple):
    """A POVM for each block, and what they achieve."""

    povms: Povms
    #: The value of each objective, and ⟨w, P⟩ − b for each constraint, in the search's units.
    values: Array
    excesses: Array


class _FinishedError(Exception):
    """Ends the search from within: the gap is closed, or the steps are used up."""


def search(request: SolveRequest, solver: Solver, max_steps: float = np.inf) -> Iterator[Solution]:
    """The best bound that the search finds, with the best feasible POVM if it finds any.

    `max_steps` counts the steps of the `solver`, in all blocks and at all prices together.
    """
    run = _MultiplierSearch(request, solver, max_steps)
    with suppress(_FinishedError):
        run.descend()
        run.mix()
    if run.best.proof is not None:
        yield Solution(run.best.answer or (), run.best.proof.duals)


class _MultiplierSearch:
    """The state of one search.

    A *point* is the vector of μ followed by λ. Each λ is measured in a unit for which 1 is a fair
    first guess, and h is measured as a share of the objective's range.
    """

    def __init__(self, request: SolveRequest, solver: Solver, max_steps: float) -> None:
        self._sdp, self._solver, self._report = request.sdp, solver, request.report
        #: It holds the latest POVMs, from which the next ones start.
        self._request = replace(request, options=replace(request.options, report=self._count))
        self._steps_left, self._estimated_gap = max_steps, 1.0
        shared = self._shared = request.sdp.first
        self._aim = request.aim / shared.scale
        # A tiny bound b has a multiplier near 1/√b.
        self._units = np.maximum(1, shared.stiffness)
        self._is_exact = np.array([each.exact for each in shared.constraints], bool)
        self._optima: list[_PricedOptimum] = []
        #: Its value and its bound are shares of the objective's range.
        self.best = BestSoFar[Povms, Solution]()
        # A constant answer is often feasible, and so gives the mixing a start.
        for outcome in range(shared.num_outcomes):
            if all(len(sdp.all_supports()[outcome]) == sdp.states.dim for sdp in self._sdp.blocks):
                self._record(self._sdp.always(outcome))

    def _count(self, steps: int, _: float) -> None:
        """Report the steps in a block, with the gap of the whole search."""
        if self._optima:  # Until there is a feasible answer, the latest optimum gives an estimate.
            latest = self._optima[-1]
            miss = latest.excesses.max(initial=2 * self._aim)
            estimate = max(self.best.bound - latest.values.min(), miss)
            self._estimated_gap = min(self._estimated_gap, estimate)
        self._report(steps, min(self._estimated_gap, self.best.gap))
        self._steps_left -= steps
        if self._steps_left < 0:
            raise _FinishedError

    def descend(self) -> None:
        """Step 1: lower h. Each optimum is only as accurate as the latest progress requires."""
        count = len(self._shared.gains)
        accuracy, least = _FIRST_ACCURACY, np.inf

        def value_and_gradient(point: Array) -> tuple[float, Array]:
            nonlocal accuracy, least
            optimum = self._optimum_at(point, accuracy)
            gradient = np.append(optimum.values, -optimum.excesses)
            # This estimate of h is more accurate than the proved bound.
            value = float(point @ gradient)
            progress, least = abs(value - least), min(value, least)
            # Removing these misses will cost about their square, so it pays only once they are
            # small.
            misses = np.append(optimum.values - optimum.values.min(), optimum.excesses)
            matters = (np.abs(point) > tolerances.DEPENDENT) | (
                (np.arange(len(point)) >= count) & (misses > 0)
            )
            if np.abs(misses[matters]).max() ** 2 < 100 * self._aim:
                self._offer(optimum.povms, self._prices(point))
            accuracy = float(np.clip(progress / 300, self._aim / 4, accuracy))
            return _STEEPER * value, _STEEPER * gradient

        start = np.append(np.full(count, 1 / count), ~self._is_exact)
        bounds = [(None if exact else 0, None) for exact in self._is_exact]
        minimise = partial(scipy.optimize.minimize, value_and_gradient, start, jac=True)
        if count == 1 and len(bounds) > 1:
            # L-BFGS finds the scale of the curvature at once, which matters for many multipliers.
            calls = 60 + 2 * len(start)
            options: Plain = {"ftol": 0, "gtol": 0, "maxcor": 50, "maxfun": calls, "maxls": 8}
            minimise(method="L-BFGS-B", bounds=[(1, 1), *bounds], options=options)
            return
        is_share = np.arange(len(start)) < count
        shares_sum = {"type": "eq", "fun": lambda x: is_share @ x - 1, "jac": lambda _: is_share}
        options = {"ftol": _STEEPER * self._aim / 100, "maxiter": 10 * len(start)}
        limits = [(0, 1)] * count + bounds
        minimise(method="SLSQP", bounds=limits, constraints=shares_sum, options=options)

    def mix(self) -> None:
        """Step 2: mix the optima. The prices of each mixture give the next optimum."""
        assert self.best.proof is not None  # The descent has found at least one.
        level = self.best.bound

        def column(optimum: _PricedOptimum) -> Array:
            return _MAGNIFIED * np.append(optimum.values - level, optimum.excesses)

        def better_at(mixture: mixing.Mixing) -> Array | None:
            gap = self.best.bound - level - mixture.value / _MAGNIFIED
            if gap < self._aim / 2:
                return None
            accuracy = max(self._aim / 4, min(gap / 30, _FIRST_ACCURACY))
            return column(self._optimum_at(np.concatenate(mixture.prices), accuracy))

        largest = np.abs(self.best.proof.prices.multipliers / self._units).max(initial=0)
        penalties = 3 * max(1, largest / self._shared.scale), _MAX_PENALTY
        rounds = _MAX_MIXING_ROUNDS * (len(self._shared.gains) + len(self._units))
        columns = [*map(column, self._optima)]
        try:
            (shares,), prices, _ = mixing.with_generated_candidates(
                columns, better_at, self._is_exact, penalties, rounds
            )
        except mixing.ProgramError:
            return
        used = np.flatnonzero(shares > tolerances.TIE * shares.max())
        in_blocks = zip(*(self._optima[index].povms for index in used))
        mixed = (Factors.mixture([*zip(shares[used], povms)]).blocks() for povms in in_blocks)
        thin = ([thin_rows(rows, tolerances.SPAN) for rows in povm] for povm in mixed)
        self._offer(tuple(map(Factors.from_blocks, thin)), self._prices(np.concatenate(prices)))

    def _optimum_at(self, point: Array, accuracy: float) -> _PricedOptimum:
        """Solve every block at the multipliers of `point`, to that relative `accuracy`."""
        shared, prices = self._shared, self._prices(point)
        gains, tol = Gains(shared.lagrangian(prices)), accuracy * shared.scale
        negligible = tol / len(self._sdp.blocks)
        found = uncoupled.solve(self._request, gains, tol, self._solver, negligible)
        self._request = replace(self._request, starts=found.povms)
        proof = Solution(found.povms, tuple(Dual(each.operator, prices) for each in found.duals))
        bound = self._sdp.bound(proof)
        if shared.is_disproved_by(bound, *proof.duals):
            raise InvalidInputError(INFEASIBLE)
        self.best.add_proof(proof, bound / shared.scale)
        return self._record(found.povms)

    def _prices(self, point: Array) -> Prices:
        mixture, multipliers = np.split(point, [len(self._shared.gains)])
        mixture = mixture.clip(0)
        multipliers = np.where(self._is_exact, multipliers, multipliers.clip(0))
        multipliers = multipliers * self._units * self._shared.scale
        return Prices(mixture / mixture.sum(), multipliers / mixture.sum())

    def _record(self, povms: Povms) -> _PricedOptimum:
        shared, confusion = self._shared, self._sdp.confusion(povms)
        values = shared.gains.values(confusion) / shared.scale
        excesses = self._units * [each.excess(confusion) for each in shared.constraints]
        self._optima.append(_PricedOptimum(povms, values, excesses))
        return self._optima[-1]

    def _offer(self, povms: Povms, prices: Prices) -> None:
        """Make `povms` exactly feasible and keep them. End the search if the gap is closed."""
        sdp, shared = self._sdp, self._shared
        # No objective may fall below the one that counts most.
        gains, first = shared.gains.stack, int(prices.mixture.argmax())
        others = np.delete(np.arange(len(gains)), first)
        limits = [*shared.constraints, *(Constraint(gains[first] - gains[a], 0) for a in others)]
        # By complementary slackness, a limit that has a price is met with equality.
        relative_prices = np.append(prices.multipliers / shared.scale, prices.mixture[others])
        reach = np.where(relative_prices > tolerances.DEPENDENT, np.inf, 0)
        moved = (projected(pruned, sdp, limits, reach) for pruned in prunings(povms))
        for exact in chain(moved, () if sdp.primal_fault(povms) else [povms]):
            if exact is not None:
                self.best.add_answer(exact, sdp.value(exact) / shared.scale)
            if self.best.gap <= self._aim:
                raise _FinishedError
