"""How good somebody's own measurement is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part, read_only
from qiskit_optdetect.reporting.summaries import meaningful
from qiskit_optdetect.reporting.tables import Rows, Summarised, Summary, number
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies import MinimumError
from qiskit_optdetect.strategies.subspaces import Kernels
from qiskit_optdetect.synthesis.family import Measured


class _Check(NamedTuple):
    """How far a measurement is from one constraint, and how far it may be."""

    name: str
    size: float
    allowed: float


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summarised):
    """A measurement's figures under a result's strategy, beside the optimum. Immutable.

    For minimum error it prints the conditions of Eldar, Megretski and Verghese: with
    X = Σ p_j ρ_j Π_j, a POVM is optimal exactly when X is Hermitian, X ≥ p_i ρ_i and
    (X − p_i ρ_i) Π_i = 0.

    Example:
        >>> from qiskit_optdetect import POVM
        >>> result = OptimalDiscrimination(["0", "+"]).solve()
        >>> score = result.evaluate(POVM.from_vectors(["0", "1"]))
        >>> round(score.success_probability, 6), round(score.shortfall, 6), score.is_optimal
        (0.75, 0.103553, False)
    """

    _solved: Solved
    _measured: Measured
    _tol: float

    @cached_property
    def confusion_matrix(self) -> Array:
        """P(j|i), with a row for each state and a column for each outcome."""
        return read_only(self._measured.confusion.matrix)

    @property
    def _answers(self) -> Array:
        """`confusion_matrix` without an inconclusive outcome that the strategy does not have."""
        return self.confusion_matrix[:, : self._solved.scoring.num_outcomes]

    @property
    def success_probability(self) -> float:
        """The probability of a right answer."""
        weights = self._solved.scoring.weights("success", self._solved.source.priors)
        return float(np.vdot(weights, self._answers))

    @property
    def objective_value(self) -> float:
        """The strategy's own objective."""
        return self._solved.scoring.objective(self._answers)

    @property
    def shortfall(self) -> float:
        """How much worse than the optimum it is, in what the certificate bounds.

        It is negative only if the measurement gains by breaking a constraint, or beats the best
        one-way protocol that was found.
        """
        missing = self._solved.primal_value - self._solved.scoring.value_of(self._answers)
        is_bounded = self.feasible and not self._solved.scoring.is_one_way
        return max(0.0, missing) if is_bounded else missing

    @property
    def feasible(self) -> bool:
        """Whether it meets the strategy's constraints.

        For a protocol or an extension, only two consequences are tested: that it is PPT, and that
        it keeps to the upper bound.
        """
        return not self._broken

    @property
    def is_optimal(self) -> bool:
        """Whether it is feasible, and proved to fall short by no more than the tolerance.

        It is never so for `OneWayLOCC`, which proves no optimum.
        """
        solved = self._solved
        if solved.scoring.is_one_way:
            return False
        allowed = self._tol * solved.significant_range
        if self._measured.confusion.draws is not None:
            allowed -= tolerances.DRAWN * solved.significant_range
        is_proved = solved.is_resolved or self.shortfall + solved.gap <= allowed
        return self.feasible and self.shortfall <= allowed and is_proved

    @cached_property
    def _broken(self) -> list[_Check]:
        checks = [*self._constraint_checks(), *self._support_checks(), *self._cone_checks()]
        if self._solved.scoring.parties is not None:
            excess = self.objective_value - self._solved.dual_bound
            checks.append(_Check("the bound for two parties is exceeded by", excess, self._tol))
        return [check for check in checks if check.size > check.allowed]

    def _constraint_checks(self) -> Iterator[_Check]:
        for _, alike in groupby(
            self._solved.scoring.constraints, lambda each: each.as_written.name
        ):
            constraint = max(alike, key=lambda each: each.violation(self._answers))
            allowed = constraint.allowance(max(self._tol, tolerances.SPECTRUM))
            violation = constraint.violation(self._answers)
            yield _Check("a constraint is missed by", violation, allowed)

    def _support_checks(self) -> Iterator[_Check]:
        supports, confusion = self._solved.scoring.supports, self._answers
        # An angle that is off by `tol` gives a forbidden outcome with the square of that.
        never = max(self._tol**2, tolerances.ROUNDING)
        if isinstance(supports, Kernels):
            allowed = max(never, 2 * (supports.rank_tol or 0))
            worst = confusion[supports.forbidden].max(initial=0)
            yield _Check("a forbidden outcome has probability", worst, allowed)
        elif supports is not None:
            problem, priors = self._solved.problem, self._solved.source.priors[:, None]
            most_confident = [Factors.from_blocks(sdp.all_supports()) for sdp in problem.sdp.blocks]
            best_joint = priors * problem.sdp.confusion(most_confident)[:, :-1]
            highest = best_joint.diagonal() / best_joint.sum(axis=0).clip(tolerances.ERROR_FLOOR)
            joint = priors * confusion[:, :-1]
            excess_errors = (highest * joint.sum(axis=0) - joint.diagonal()).sum()
            yield _Check("wrong answers beyond the best confidence", excess_errors, never)

    def _cone_checks(self) -> Iterator[_Check]:
        povm = self._measured.operators
        if povm is None:  # Then it reads each qubit alone, which no cone rules out.
            return
        allowed = max(self._tol, 2 * tolerances.PPT)
        for cone in self._solved.scoring.cones:
            yield _Check(f"{cone.name} is negative by", cone.violation(povm.dense()), allowed)

    def _summary(self) -> Summary:
        solved = self._solved
        is_one_way = solved.scoring.is_one_way
        pairs = {"success probability": (self.success_probability, solved.probability("success"))}
        if solved.scoring.name is not None:
            pairs[solved.scoring.name] = self.objective_value, solved.objective
        pairs = meaningful(solved.scoring, pairs)
        figures: Rows = [["", "this measurement", "best found" if is_one_way else "optimum"]]
        figures += [[name, *(number(x, 9) for x in pair)] for name, pair in pairs.items()]
        figures.append(["shortfall", number(round(self.shortfall, 12), 9), ""])
        figures += [[name, f"{size:.3g}", ""] for name, size, _ in self._broken]
        verdict = "optimal" if self.is_optimal else "not optimal"
        if is_one_way:
            verdict = "scored, but not tested to be a protocol,"
        has_no_click = self.confusion_matrix.shape != self._answers.shape
        if has_no_click:
            silent = float(solved.source.priors @ self.confusion_matrix[:, -1])
            figures.insert(2, ["inconclusive", number(silent, 9), number(0, 9)])
        if not self.feasible:
            verdict = "not feasible"
        if self._measured.confusion.draws is not None:
            figures.append(["drawn at random, within", f"{tolerances.DRAWN:g}", ""])
        povm = self._measured.operators
        conditions = []
        if solved.strategy == MinimumError() and povm is not None and not has_no_click:
            conditions.append(self._conditions(povm))
        title = f"The measurement is {verdict} for {type(solved.strategy).__name__}"
        return Summary(title, [figures, *conditions])

    def _conditions(self, povm: Factors) -> Rows:
        source = self._solved.source
        weighted = self._solved.states_on_span.scaled(source.priors).dense()
        operators = povm.dense()
        dual = (weighted @ operators).sum(axis=0)
        slacks = hermitian_part(dual) - weighted
        violations = {
            "X is Hermitian": np.linalg.norm([dual - dagger(dual)], 2, (1, 2)),
            "X ≥ p_i ρ_i": -np.linalg.eigvalsh(slacks)[:, 0],
            "(X − p_i ρ_i) Π_i = 0": np.linalg.norm(slacks @ operators, 2, (1, 2)),
        }
        table: Rows = [["condition, for X = Σ p_j ρ_j Π_j", "", "off by", "worst state"]]
        # The conditions are off by about the square root of the shortfall.
        allowed = 10 * np.sqrt(self._tol) if self.is_optimal else tolerances.GAP
        for name, sizes in violations.items():
            fails = sizes.max() > allowed
            state = source.labels[sizes.argmax()] if len(sizes) > 1 else ""
            table.append(
                [name, "fails", f"{sizes.max():.3g}", state] if fails else [name, "holds", "", ""]
            )
        return table
