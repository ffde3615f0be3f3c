"""Linear constraints or several objectives, by a search over their few Lagrange multipliers.

Fix a mixture μ of the objectives g, and a multiplier λ for each constraint ⟨w, P⟩ ≤ b. The gains
μ·g − λ·w then pose a problem without constraints, which can be solved block by block. Its optimum
plus λ·b is an upper bound h(μ, λ), and h is convex. Each evaluation of h, which we call a *trial*,
also gives a POVM, and the amounts by which that POVM misses the constraints are the gradient of h.

1. A quasi-Newton method lowers h. Where h is smooth, the last POVM then misses the constraints only
   slightly, and a step onto them costs the square of that miss.
2. Where answers tie, h has a kink, and no single POVM meets the constraints. A linear program then
   mixes the trials, and its dual solution is the next trial to make. This is Dantzig–Wolfe column
   generation.

A problem in one block is solved in the same way. See "Blocks" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.blocks import finishing, uncoupled
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.methods import Options, SolveRequest
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Dual
from qiskit_optdetect.solvers.solution import BestSoFar, Solution
from qiskit_optdetect.strategies.objective import Prices

_MAX_MIXING_TRIALS = 60  # The most trials in step 2, for each multiplier.
_FIRST_ACCURACY = 1e-4  # The gap of the first trial, as a share of the objective's range.
# SciPy's first step assumes a curvature of 1. That of h is mostly lower, so h is multiplied by
# this.
_STEEPER = 3
# The linear program is scaled up by this, so that its solver's tolerance does not limit the gap.
_MAGNIFIED = 1e4
_MAX_PENALTY = 1e9  # The price of a missed constraint, which limits the multipliers.


class _PricedOptimum(NamedTuple):
    """A POVM for each block, and what they achieve."""

    povms: tuple[Factors, ...]
    #: The value of each objective, and ⟨w, P⟩ − b for each constraint, in the search's units.
    values: Array
    excesses: Array


class _FinishedError(Exception):
    """Ends the search from within: the gap is closed, or the steps are used up."""


def solve(
    problem: BlockProblem, sdps: list[SDP], options: Options, max_steps: float
) -> Solution | None:
    """The best feasible POVM and bound that the search finds; None if it finds no POVM.

    Args:
        problem: The states and the strategy.
        sdps: The problem in each block, restricted to its face.
        options: The solver, the gap to reach, and where to report.
        max_steps: The most steps that the solvers may take, in all blocks and trials together.

    Raises:
        InvalidInputError: The constraints are proved infeasible.
    """
    search = _MultiplierSearch(problem, sdps, options, max_steps)
    with suppress(_FinishedError):
        search.descend()
        search.mix()
    return search.best()


class _MultiplierSearch:
    """The state of one search.

    A *point* is the vector of μ followed by λ. Each λ is measured in a unit for which 1 is a fair
    first guess, and h is measured as a share of the objective's range.
    """

    def __init__(
        self, problem: BlockProblem, sdps: list[SDP], options: Options, max_steps: float
    ) -> None:
        self._problem, self._sdps, self._report = problem, sdps, options.report
        self._options, self._steps_left = replace(options, report=self._count), max_steps
        scoring = self._scoring = problem.scoring
        self._num_objectives = len(scoring.gains)
        self._aim = SolveRequest(sdps[0], options).aim / scoring.scale
        # A tiny bound b has a multiplier near 1/√b.
        self._units = np.maximum(1, sdps[0].stiffness)
        self._is_exact = np.array([each.exact for each in scoring.constraints], bool)
        self._trials: list[_PricedOptimum] = []
        #: Its value and its bound are shares of the objective's range.
        self._best = BestSoFar[tuple[Factors, ...], Solution]()
        #: The POVMs of the latest trial, from which the next one starts.
        self._starts: Sequence[Factors] = ()
        # A constant answer is often feasible, and so gives the mixing a start.
        for outcome in range(scoring.num_outcomes):
            if all(len(sdp.all_supports()[outcome]) == sdp.states.dim for sdp in sdps):
                count = scoring.num_outcomes
                self._record([Factors.always(outcome, count, sdp.states.dim) for sdp in sdps])

    def _count(self, steps: int, _: float) -> None:
        """Report the steps in a block, with the gap of the whole search."""
        self._report(steps, min(1.0, self._best.gap))
        self._steps_left -= steps
        if self._steps_left < 0:
            raise _FinishedError

    def best(self) -> Solution | None:
        povms, proof = self._best.answer, self._best.proof
        return None if povms is None or proof is None else Solution(povms, proof.duals)

    def descend(self) -> None:
        """Step 1: lower h. Each trial is only as accurate as the latest progress requires."""
        count = self._num_objectives
        accuracy, least = _FIRST_ACCURACY, np.inf

        def value_and_gradient(point: Array) -> tuple[float, Array]:
            nonlocal accuracy, least
            trial = self._try(point, accuracy)
            gradient = np.append(trial.values, -trial.excesses)
            # This estimate of h is more accurate than the proved bound.
            value = float(point @ gradient)
            progress, least = abs(value - least), min(value, least)
            # Removing these misses will cost about their square, so it pays only once they are
            # small.
            misses = np.append(trial.values - trial.values.min(), trial.excesses)
            matters = (np.abs(point) > tolerances.DEPENDENT) | (
                (np.arange(len(point)) >= count) & (misses > 0)
            )
            if np.abs(misses[matters]).max() ** 2 < 100 * self._aim:
                self._offer(trial.povms, point)
            accuracy = float(np.clip(progress / 300, self._aim / 4, accuracy))
            return _STEEPER * value, _STEEPER * gradient

        start = np.append(np.full(count, 1 / count), ~self._is_exact)
        bounds = [(None if exact else 0, None) for exact in self._is_exact]
        minimise = partial(scipy.optimize.minimize, value_and_gradient, start, jac=True)
        if count == 1 and len(bounds) > 1:
            # L-BFGS finds the scale of the curvature at once, which matters for many multipliers.
            options = {
                "ftol": 0,
                "gtol": 0,
                "maxcor": 50,
                "maxfun": 60 + 2 * len(start),
                "maxls": 8,
            }
            minimise(method="L-BFGS-B", bounds=[(1, 1), *bounds], options=options)
            return
        is_share = np.arange(len(start)) < count
        minimise(
            method="SLSQP",
            bounds=[(0, 1)] * count + bounds,
            constraints={
                "type": "eq",
                "fun": lambda x: is_share @ x - 1,
                "jac": lambda _: is_share,
            },
            options={"ftol": _STEEPER * self._aim / 100, "maxiter": 10 * len(start)},
        )

    def mix(self) -> None:
        """Step 2: mix the trials by a linear program, whose dual gives the next trial."""
        assert self._best.proof is not None  # The descent has made at least one trial.
        largest = np.abs(self._best.proof.prices.multipliers / self._units).max(initial=0)
        penalty = 3 * max(1, largest / self._scoring.scale)
        for _ in range(_MAX_MIXING_TRIALS * (self._num_objectives + len(self._units))):
            found = self._best_mixture(penalty)
            if found is None:
                return
            shares, point, value = found
            gap = self._best.bound - value
            is_at_limit = np.abs(point).max() > 0.99 * penalty
            if gap < self._aim / 2 and not is_at_limit:
                break
            if gap < self._aim / 2 or gap < 0:
                if penalty > _MAX_PENALTY:
                    break
                penalty *= 10
                continue
            self._try(point, max(self._aim / 4, min(gap / 30, _FIRST_ACCURACY)))
        used = np.flatnonzero(shares > tolerances.TIE * shares.max())
        mixed = finishing.mixed([self._trials[index].povms for index in used], shares[used])
        self._offer(mixed, point)

    def _try(self, point: Array, accuracy: float) -> _PricedOptimum:
        """Solve every block at the multipliers of `point`, to that relative `accuracy`."""
        scoring, prices = self._scoring, self._prices(point)
        gains = scoring.lagrangian(prices)[None]
        tol = accuracy * scoring.scale
        negligible = tol / len(self._sdps)
        found = uncoupled.solve(self._sdps, gains, tol, self._options, negligible, self._starts)
        self._starts = found.povms
        proof = Solution(found.povms, tuple(Dual(each.operator, prices) for each in found.duals))
        bound = self._problem.bound(proof)
        if bound < scoring.least_value - scoring.rounding:
            raise InvalidInputError(INFEASIBLE)
        self._best.add_proof(proof, bound / scoring.scale)
        return self._record(found.povms)

    def _prices(self, point: Array) -> Prices:
        mixture, multipliers = np.split(point, [self._num_objectives])
        mixture = mixture.clip(0)
        multipliers = np.where(self._is_exact, multipliers, multipliers.clip(0))
        multipliers = multipliers * self._units * self._scoring.scale
        return Prices(mixture / mixture.sum(), multipliers / mixture.sum())

    def _record(self, povms: Sequence[Factors]) -> _PricedOptimum:
        scoring, confusion = self._scoring, self._problem.confusion(povms)
        values = np.tensordot(scoring.gains, confusion) / scoring.scale
        excesses = self._units * [each.excess(confusion) for each in scoring.constraints]
        self._trials.append(_PricedOptimum(tuple(povms), values, excesses))
        return self._trials[-1]

    def _offer(self, povms: Sequence[Factors], point: Array) -> None:
        """Make `povms` exactly feasible and keep them. End the search if the gap is closed."""
        problem = self._problem
        for exact in finishing.feasible_near(problem, povms, self._prices(point)):
            self._best.add_answer(exact, problem.value(exact) / self._scoring.scale)
            if self._best.gap <= self._aim:
                raise _FinishedError

    def _best_mixture(self, penalty: float) -> tuple[Array, Array, float] | None:
        """Solve the linear program that mixes the trials, at a `penalty` for each unit of a miss.

        The result is the share of each trial, the point of the dual solution, and the mixture's
        value less the penalties. It is None if the program fails.
        """
        values = np.array([trial.values for trial in self._trials]).T - self._best.bound
        excesses = np.array([trial.excesses for trial in self._trials]).T
        # An equality is two inequalities. The unknowns are the shares, the misses, and the value.
        rows = _MAGNIFIED * np.vstack([-values, excesses, -excesses[self._is_exact]])
        count, num_trials = self._num_objectives, len(self._trials)
        misses = -np.eye(len(rows))[:, count:]
        found = scipy.optimize.linprog(
            np.concatenate([np.zeros(num_trials), np.full(len(rows) - count, penalty), [-1]]),
            A_ub=np.column_stack([rows, misses, np.arange(len(rows)) < count]),
            b_ub=np.zeros(len(rows)),
            A_eq=[np.arange(num_trials + len(rows) - count + 1) < num_trials],
            b_eq=[1],
            bounds=[(0, None)] * (num_trials + len(rows) - count) + [(None, None)],
            method="highs-ds",
        )
        if found.x is None:
            return None
        point, opposite = np.split(-found.ineqlin.marginals, [count + len(excesses)])
        point[count:][self._is_exact] -= opposite
        return found.x[:num_trials].clip(0), point, self._best.bound - found.fun / _MAGNIFIED
