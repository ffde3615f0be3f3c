"""A solved problem: the one record that results, certificates, circuits and storage read."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.formats import ForgetsCaches
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, thin_rows, unit_rows
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.min_error import commuting, small_errors
from qiskit_optdetect.solvers.sdp import dual_fault
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies import Custom
from qiskit_optdetect.strategies.scoring import Form, Kind, Scoring, Strategy


@dataclass(frozen=True, eq=False)
class Solved(ForgetsCaches):
    """A problem and a strategy, with the best POVM and the dual point that bounds all others."""

    problem: BlockProblem
    strategy: Strategy
    solution: Solution

    @property
    def source(self) -> Source:
        return self.problem.source

    @property
    def scoring(self) -> Scoring:
        return self.problem.scoring

    @cached_property
    def primal_value(self) -> float:
        return self.problem.sdp.value(self.solution.povms)

    @cached_property
    def feasible_value(self) -> float:
        """A lower bound on the optimum: the POVM's value, once it is made exactly PPT."""
        if self.scoring.form is not Form.CONIC:
            return self.primal_value
        (sdp,), (povm,) = self.problem.sdp.blocks, self.solution.povms
        return sdp.on_face(self.solution.dual.face).feasible_value(povm)

    @cached_property
    def dual_bound(self) -> float:
        """The value that no POVM exceeds, as the dual point proves."""
        bound, scoring = self.problem.sdp.bound(self.solution, self.problem.errors), self.scoring
        bound += sum(dual.hidden_by_rounding(scoring) for dual in self.solution.duals)
        if scoring.rounding > tolerances.GAP * self.significant_range:
            # Here even the infeasibility that the check forgives as rounding could change the
            # answer, so the bound includes it.
            for sdp, dual in zip(self.problem.sdp.blocks, self.solution.duals):
                noise = tolerances.TIE * scoring.scale * sdp.states.traces().max()
                bound += sdp.states.dim * (sdp.on_face(dual.face).infeasibility(dual) + noise)
        return max(self.primal_value, bound)

    @property
    def gap(self) -> float:
        return self.dual_bound - self.feasible_value

    @property
    def significant_range(self) -> float:
        """The size against which a shortfall is judged: 1 for a probability."""
        scoring = self.scoring
        return 1.0 if scoring.name is None else scoring.significant_range(self.primal_value)

    @property
    def is_resolved(self) -> bool:
        """Whether the gap is small beside the objective's significant range."""
        return self.gap <= tolerances.UNRESOLVED * self.significant_range

    @property
    def bounds(self) -> list[float]:
        """The best objective lies between these."""
        return sorted(self.scoring.sign * each for each in (self.feasible_value, self.dual_bound))

    @property
    def span_size(self) -> tuple[int, int]:
        """The dimension of the whole span and the POVM's pieces on it, without building either."""
        blocks, pairs = self.problem.blocks, zip(self.problem.spans, self.solution.povms)
        sizes = [(blocks.multiplicity(span.block), povm) for span, povm in pairs]
        return sum(n * povm.dim for n, povm in sizes), sum(n * len(povm.rows) for n, povm in sizes)

    @cached_property
    def measurement(self) -> Measurement:
        """The POVM on the whole space, with all its blocks in one matrix."""
        problem, povms = self.problem, self.solution.povms
        basis, povm = problem.blocks.joined(problem.bases, list(povms))
        labels = self.scoring.outcome_labels()
        own_span = self.source.states.on_span()[0] if self.scoring.needs_whole_space else None
        outside = problem.outside_outcome(povms)
        measurement = Measurement(povm, self.source.space, labels, basis, outside, own_span)
        resolved = self._resolved_directions()
        if resolved is None:
            return measurement
        rows = [each.reshape(-1, each.shape[2]) for each in problem.blocks.embedded(resolved)]
        return replace(measurement, own_span=np.concatenate(rows), has_unresolved=True)

    def _resolved_directions(self) -> dict[int, Array] | None:
        """For each block, the directions in which the states' weights have decided the POVM.

        The result is None if that is all of their span, or if no state has full rank.
        """
        problem, blocks = self.problem, self.problem.blocks
        is_full = blocks.has_full_rank
        if is_full is None:
            is_full = self.source.states.ranks == self.source.space.dim
        if not is_full.any() or not any(map(commuting.has_faint_rows, blocks.parts)):
            return None
        # Two outcomes are found to rounding, and more only to the solver's gap.
        least = tolerances.SPECTRUM if self.scoring.num_outcomes <= 2 else tolerances.GAP / 100
        resolved = {}
        for span, povm in zip(problem.spans, self.solution.povms):
            if self._is_exact_in(span.states, povm):
                rows = np.eye(povm.dim)
            else:
                rows = unit_rows(thin_rows(span.states.rows, least**0.5))
            resolved[span.block] = rows if span.basis is None else rows @ span.basis
        is_all = sum(map(len, resolved.values())) == sum(part.dim for part in blocks.parts)
        return None if is_all else resolved

    def _is_exact_in(self, states: Factors, povm: Factors) -> bool:
        """Whether the states commute, and each of their eigenvectors gets its best answer."""
        found = commuting.spectra(states) if self.scoring.form is Form.UNCONSTRAINED else None
        if found is None:
            return False
        payoffs = found[1].T @ self.scoring.gains.table
        earned = np.vecdot(Factors(found[0], np.ones(povm.dim, int)).overlaps(povm), payoffs)
        allowed = tolerances.GAP * np.abs(payoffs).max(axis=1)
        return bool((payoffs.max(axis=1) - earned <= allowed).all())

    @cached_property
    def states_on_span(self) -> Factors:
        """The states in the coordinates of `measurement`."""
        if self.problem.groups is None:
            return self.problem.spans[0].states
        return self.source.states.on_basis(self.measurement.basis)

    def span_kets(self) -> Array:
        """The basis of those coordinates, as rows of kets in the coordinates of the space."""
        basis = self.measurement.basis
        return np.eye(self.measurement.factors.dim) if basis is None else basis.conj()

    def dense_dual(self) -> Array:
        """X on the whole space."""
        problem, space = self.problem, self.source.space
        require_memory(
            2 * COMPLEX_BYTES * space.dim**2,
            f"A dense operator {space}",
            "check() verifies the bound without it.",
        )
        columns, images = [], []
        for copies, dual in zip(problem.blocks.embedded(problem.bases), self.solution.duals):
            columns.append(copies.reshape(-1, copies.shape[-1]))
            # A block that occurs several times shares its X among them.
            images.append((dual.operator @ copies / len(copies)).reshape(columns[-1].shape))
        kets, bras = (space.amplitudes(np.concatenate(each).conj()) for each in (columns, images))
        return kets.T @ bras.conj()

    @cached_property
    def confusion(self) -> Array:
        """P(j|i), as states by outcomes."""
        return self.problem.sdp.confusion(self.solution.povms)

    @cached_property
    def successes(self) -> Array:
        """For each state, the probability of a right answer."""
        if self.scoring.correct is None:
            return self.problem.sdp.diagonal(self.solution.povms)
        successes: Array = (self.scoring.correct * self.confusion).sum(axis=1)
        return successes

    def probability(self, kind: Kind) -> float:
        """How often the answer is of that kind. A tiny one keeps its leading digits."""
        priors, success = self.source.priors, self.primal_value
        if self.scoring.gains.diagonal is None:
            probability = float(np.vdot(self.scoring.weights(kind, priors), self.confusion))
        else:  # There may be far too many states for a table.
            probability = {"success": success, "error": 1 - success, "inconclusive": 0.0}[kind]
            if kind == "error" and probability < tolerances.SMALL_ERROR:
                errors = self.problem.sdp.diagonal(self.solution.povms, crossed=True)
                probability = float(priors @ errors)
        return min(1.0, probability) if probability >= tolerances.ERROR_FLOOR else 0.0

    @property
    def objective(self) -> float:
        if self.scoring.name is None:
            return self.probability("success")
        return self.scoring.objective(self.confusion)

    @property
    def least_favorable_priors(self) -> Array | None:
        """For a worst case, the weight μ of each state in the dual point."""
        gains = self.scoring.gains
        if not gains.is_worst_case:
            return None
        return np.bincount(gains.earners, self.solution.prices.mixture, len(self.source))

    @property
    def unresolved_failure(self) -> float | None:
        """The probability of a failure, if it is so small that the gap hides the true minimum.

        A failure is whatever the objective does not count, such as a miss for `NeymanPearson`. The
        result is None if the figure is resolved, or if the strategy has no constraints.
        """
        scoring = self.scoring
        if not (scoring.inconclusive or scoring.constraints) or len(scoring.gains) > 1:
            return None
        gains = scoring.gains.table
        failure = float(np.vdot(gains.max(axis=1, keepdims=True) - gains, self.confusion))
        resolved = 100 * max(self.gap, tolerances.TIE * scoring.scale)
        return failure if tolerances.ERROR_FLOOR <= failure < resolved else None

    @property
    def is_error_unresolved(self) -> bool:
        """Whether the error is so small beside the gap that the least error may be far smaller."""
        if self.scoring.inconclusive or self.scoring.constraints:
            return False
        error = self.probability("error")
        if not 0 < error < 100 * max(self.gap, tolerances.TIE):
            return False
        problem, scoring = self.problem, self.scoring
        is_minimum_error = scoring.form is Form.UNCONSTRAINED and scoring.gains.diagonal is not None
        has_digits = (
            error >= tolerances.RESOLVED_ERROR and problem.errors.max() < 100 * tolerances.FOCK
        )
        if not (is_minimum_error and has_digits and problem.groups is None):
            return True
        weighted = self.states_on_span.scaled(self.source.priors)
        return not small_errors.is_settled(self.solution.povms[0], weighted)

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the problem, by data that saving and loading keep bit for bit."""
        digest = hashlib.sha256(type(self.strategy).__name__.encode())
        bounds = np.array([constraint.bound for constraint in self.scoring.constraints])
        states = self.source.space.defining(self.source.states)
        # Jobs of earlier releases carry this hash, so the gains enter in the shape that they had.
        gains = self.scoring.gains
        entries = gains.stack if self.scoring.form is Form.MINIMAX else gains.diagonal
        entries = gains.table if entries is None else entries
        for array in (states.rows, self.source.priors, entries, bounds):
            digest.update(array.tobytes())
        digest.update(self.source.space.fingerprint())
        if isinstance(self.strategy, Custom):  # The others' weights follow from the priors.
            digest.update(repr(self.strategy).encode())
        digest.update(str(self.scoring.num_outcomes).encode())
        return digest.hexdigest()[:16]

    @cached_property
    def strict_fingerprint(self) -> str:
        """Identifies the problem with its `ppt` and `rank_tol`, which older jobs do not carry."""
        dims = [*map(int, self.source.space.dims)]
        rest = self.strategy._parameters(), dims, self.source.rank_tol
        return hashlib.sha256(json.dumps([self.fingerprint, *rest]).encode()).hexdigest()[:16]

    def fault(self) -> str | None:
        """Recompute both bounds from the states, and say why one fails, or None."""
        # A copy has nothing cached, so all is computed anew.
        fresh = replace(self, problem=replace(self.problem))
        problem, solution, rounding = fresh.problem, self.solution, self.scoring.rounding
        fault = (
            self.source.fault()
            or problem.fault()
            or problem.sdp.primal_fault(solution.povms)
            or fresh._proof_fault()
        )
        if fault:
            return fault
        is_misstated = abs(fresh.primal_value - self.primal_value) > rounding
        if is_misstated or self.feasible_value > fresh.feasible_value + rounding:
            return "the POVM does not reach the stated value"
        bound = fresh._proved_bound()
        if not bound <= self.dual_bound + rounding:
            return "the dual point does not prove the stated bound"
        if bound < self.primal_value - self._allowed_excess() - rounding:
            return "the POVM exceeds the bound"
        return None

    def _proof_fault(self) -> str | None:
        """Why the dual point is not feasible; None if it is."""
        return dual_fault(self.problem.sdp.blocks, self.solution.duals)

    def _proved_bound(self) -> float:
        """The bound that the dual point gives, if it is feasible."""
        return self.problem.sdp.bound(self.solution, self.problem.errors)

    def _allowed_excess(self) -> float:
        """How far a POVM may exceed the bound because it meets its constraints only to rounding."""
        return tolerances.CONIC_WARNING * self.scoring.scale
