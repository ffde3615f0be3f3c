"""The best circuit within a number of gates, for a strategy with constraints.

A price on each constraint turns the problem into one without constraints, which `BudgetSearch`
solves. Several prices give several circuits, and the linear program of `reading` scores each.
No price may lead to the circuit that just meets the constraints, so the best few are then refined:
sequential quadratic programming moves their angles and their reading together.

On a device the patterns are not the ideal ones. The search allows for that with `RoughNoise`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, padded
from qiskit_optdetect.strategies.objective import Prices
from qiskit_optdetect.strategies.scoring import Scoring
from qiskit_optdetect.synthesis.decoding import reading
from qiskit_optdetect.synthesis.decoding.reading import Reading, RoughNoise
from qiskit_optdetect.synthesis.dense.budget import BudgetSearch, finished
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz
from qiskit_optdetect.synthesis.variational.descent import descend

# How many circuits of one size are refined, and by how many steps: many briefly, and then the best.
_ROUNDS = ((10, 5), (3, 10), (1, 40))
_GUIDED_STEPS = 3
# On more qubits than this, a random circuit is too far from any good one to be refined.
_SMALL_WIDTH = 2
_PRICE_FACTORS = (1, 0.5, 2, 0.7, 1, 1.4, 0.25)
# What a miss costs while refining, for each multiple of the bound. The linear program's far
# larger penalty would spoil the estimate of the curvature.
_SOFT_PENALTY = 100


class _Fit(NamedTuple):
    """A circuit with the best reading of its patterns."""

    ansatz: Ansatz
    reading: Reading


class ConstrainedSearch(BudgetSearch):
    """The best circuits with 0, 1, 2, … gates that meet the constraints of `scoring`."""

    def __init__(
        self,
        states: Factors,
        scoring: Scoring,
        width: int,
        edges: Edges,
        prices: Prices,
        noise: RoughNoise,
    ) -> None:
        super().__init__(states, scoring.lagrangian(prices), width, edges)
        self._scoring, self._prices, self._noise = scoring, prices, noise

    def probabilities(self, ansatz: Ansatz) -> Array:
        """The chance of each pattern, as a row, for each state under the rough noise."""
        return self._blur(ansatz) @ super().probabilities(ansatz)

    def adjusted(self, ansatz: Ansatz, true_probabilities: Array) -> Ansatz:
        """`ansatz` refined again, now that its patterns' chances on the device are known."""
        correction = true_probabilities - self.probabilities(ansatz)
        fit = _Fit(ansatz, reading.best_reading(self._scoring, true_probabilities))
        refined = self._refined(fit, _ROUNDS[-1][1], correction)
        # The refined angles lie on the safe side of each bound, which is worth a tiny loss.
        is_as_good = refined.reading.merit >= fit.reading.merit - tolerances.WORTH_A_COIN
        return refined.ansatz if is_as_good else ansatz

    def _best_from(self, starts: list[Ansatz]) -> tuple[Ansatz, float]:
        fits = list(self._priced(starts))
        for count, steps in _ROUNDS:
            pairs = [(fit, self._refined(fit, steps)) for fit in _best_distinct(fits)[:count]]
            fits = [max(pair, key=lambda fit: fit.reading.merit) for pair in pairs]
        best = _best_distinct(fits)[0]
        return best.ansatz, -best.reading.merit

    def _priced(self, starts: list[Ansatz]) -> Iterator[_Fit]:
        """Where each start leads, at prices around those of the solver."""
        rng = np.random.default_rng(starts[0].num_gates)
        blur, outcomes = self._blur(starts[0]), self._scoring.num_outcomes
        mixture, multipliers = self._prices
        # The starts that grew from the best shorter circuit come last, and get the first price.
        circuits, factors = starts[::-1], np.resize(_PRICE_FACTORS, len(starts))
        varied = (mixture + 0.1 / len(mixture)) * factors[:, None] ** rng.uniform(
            -1, 1, (len(starts), len(mixture))
        )
        priced = map(Prices, varied, np.outer(factors, multipliers))
        gains = np.array([self._for_kets(self._scoring.lagrangian(each)) for each in priced])

        # At a high price every pattern of a random circuit is inconclusive, and no small change
        # gains anything. So every other start takes its first steps with a fixed table.
        tables = [rng.permutation(np.resize(rng.permutation(outcomes), len(blur))) for _ in starts]
        guided = partial(self._assess, gains[1::2], blur, np.array(tables))
        ends = descend(circuits[1::2], guided, lambda costs: len(costs) > _GUIDED_STEPS)
        circuits[1::2] = [ansatz for ansatz, _ in ends]

        # On few qubits, half of the starts skip the descent and go straight to the refinement. The
        # best circuit under the constraints need not be the best at any fixed price.
        moving = [i for i in range(len(starts)) if i % 4 < 2 or starts[0].width > _SMALL_WIDTH]
        assess = partial(self._assess, gains[moving], blur, None)
        is_settled = partial(finished, gain=tolerances.ROUGH_FIT)
        for index, end in zip(moving, descend([circuits[i] for i in moving], assess, is_settled)):
            circuits[index] = end[0]
        for ansatz in circuits:
            yield _Fit(ansatz, reading.best_reading(self._scoring, self.probabilities(ansatz)))

    def _refined(self, fit: _Fit, steps: int, correction: Array | float = 0.0) -> _Fit:
        """Move the angles and the reading of `fit` together, for at most that many `steps`.

        `correction` is added to the probabilities of the patterns.
        """
        program = _Program(self, fit, correction)
        found = scipy.optimize.minimize(
            lambda point: (program.costs @ point, program.costs),
            program.start,
            jac=True,
            method="SLSQP",
            bounds=program.bounds,
            constraints=program.constraints(),
            options={"maxiter": steps, "ftol": tolerances.WORTH_A_COIN / 100},
        )
        ansatz = fit.ansatz.moved(found.x[: program.num_angles])
        probabilities = self.probabilities(ansatz) + correction
        return _Fit(ansatz, reading.best_reading(self._scoring, probabilities))

    def slopes(self, moved: Ansatz, step: Array) -> Array:
        """The derivatives of `probabilities` by each entry of the `step` that led to `moved`."""
        kets = padded(self._kets, 2**moved.width)
        changes = 1j * moved.unitary @ moved.generated_after(step, kets.T).swapaxes(1, 2)
        ideal = 2 * ((moved.unitary @ kets).conj() * changes).real
        slopes: Array = self._blur(moved) @ ideal @ self._owners
        return slopes

    def _blur(self, ansatz: Ansatz) -> Array:
        return self._noise.blur(ansatz.width, ansatz.num_gates)


def _best_distinct(fits: list[_Fit]) -> list[_Fit]:
    """The fits from the best to the worst, without those that repeat a better one's merit."""
    fits = sorted(fits, key=lambda fit: -fit.reading.merit)
    drops = -np.diff([fit.reading.merit for fit in fits], prepend=np.inf)
    return [fit for fit, drop in zip(fits, drops) if drop > tolerances.WORTH_A_COIN]


class _Program:
    """The nonlinear program around one fit: minimise costs · point, where all slacks are ≥ 0.

    A point holds the step of the angles, the share of each pattern that goes to its second-best
    answer, the least objective, and the largest miss of a constraint.
    """

    def __init__(self, search: ConstrainedSearch, fit: _Fit, correction: Array | float) -> None:
        scoring, (shares, prices, _) = search._scoring, fit.reading
        self._search, self._ansatz, self._correction = search, fit.ansatz, correction
        self.num_angles = 2 * len(fit.ansatz.unitaries)

        # Each row is at most 0 where an objective is above the least, or a constraint is met.
        count = len(scoring.gains)
        weights = [-gains / scoring.scale for gains in reading.weights_of(scoring)[:count]]
        offsets, kinds = [0.0] * count, ["ineq"] * count
        # While a constraint is still missed, an equality counts as two inequalities.
        is_missed = fit.reading.merit < scoring.gains.least_value / scoring.scale
        for constraint in scoring.constraints:
            for sign in (1, -1) if constraint.exact and is_missed else (1,):
                kinds.append("eq" if constraint.exact and not is_missed else "ineq")
                weights.append(sign * constraint.weights / constraint.bound)
                offsets.append(-sign + (not constraint.exact) * tolerances.WORTH_A_COIN / 10)
        self._offsets, self._kinds = np.array(offsets), np.array(kinds)
        is_objective = np.arange(len(offsets)) < count
        self._extra_slopes = np.stack([1.0 * is_objective, -1.0 * ~is_objective], axis=1)

        payoffs = (search.probabilities(fit.ansatz) + correction) @ scoring.lagrangian(prices)
        best, second = np.lexsort((-payoffs, -shares)).T[:2]
        #: As rows by patterns by states: the weights of the best answer, and the second's excess.
        self._best = np.array(weights)[..., best].swapaxes(1, 2)
        self._swap = np.array(weights)[..., second].swapaxes(1, 2) - self._best

        size = self.num_angles + len(best)
        self.costs = np.concatenate([np.zeros(size), [-1, _SOFT_PENALTY]])
        free = -np.inf, np.inf
        miss = 0, np.inf if is_missed else 0
        self.bounds = [free] * self.num_angles + [(0, 1)] * len(best) + [free, miss]
        self.start = np.zeros(size + 2)
        self.start[self.num_angles : size] = shares[np.arange(len(best)), second]
        self._last = b"", fit.ansatz
        slacks = self.slacks(self.start)
        self.start[size:] = slacks[:count].min(), min(miss[1], -slacks[count:].min(initial=0))

    def constraints(self) -> list[dict[str, object]]:
        """The slacks in the form that SciPy takes, with the equalities apart."""
        return [
            {
                "type": kind,
                "fun": lambda point, rows=self._kinds == kind: self.slacks(point)[rows],
                "jac": lambda point, rows=self._kinds == kind: self.slack_slopes(point)[rows],
            }
            for kind in np.unique(self._kinds).tolist()
        ]

    def slacks(self, point: Array) -> Array:
        """How far each objective is above the least, and each constraint from being missed."""
        _, probabilities, weights = self._at(point)
        rows = weights @ probabilities.ravel() + self._offsets
        slacks: Array = -(rows + self._extra_slopes @ point[-2:])
        return slacks

    def slack_slopes(self, point: Array) -> Array:
        """Their derivatives by each entry of the point."""
        moved, probabilities, weights = self._at(point)
        slopes = self._search.slopes(moved, point[: self.num_angles])
        by_angle = weights @ slopes.reshape(len(slopes), -1).T
        by_share = (self._swap * probabilities).sum(axis=2)
        return -np.hstack([by_angle, by_share, self._extra_slopes])

    def _at(self, point: Array) -> tuple[Ansatz, Array, Array]:
        """The circuit there, its patterns' chances, and each row's weights on those."""
        step, shares = point[: self.num_angles], point[self.num_angles : -2]
        if step.tobytes() != self._last[0]:
            self._last = step.tobytes(), self._ansatz.moved(step)
        moved, weights = self._last[1], self._best + shares[:, None] * self._swap
        probabilities = self._search.probabilities(moved) + self._correction
        return moved, probabilities, weights.reshape(len(weights), -1)
