"""A solved problem: the one record that results, certificates, circuits and storage read."""

import hashlib
import json
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Protocol

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, is_non_negative, row_weights
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers import methods
from qiskit_optdetect.solvers.min_error import small_errors
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.strategies import Custom
from qiskit_optdetect.strategies.scoring import Form, Kind, Scoring, Strategy


class Certified(Protocol):
    """What every solved problem offers, whether it is about states or about channels."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The best objective lies between these."""

    def dense_dual(self) -> Array:
        """The dual operator on the whole space."""

    def fault(self) -> str | None:
        """Why the bounds do not hold, recomputed from the problem; None if they do."""


def solve_states(
    source: Source,
    strategy: Strategy,
    scoring: Scoring,
    report: Report,
    solver: str = "AUTO",
    tol: float = tolerances.GAP,
    minimal: bool = False,
    guess: tuple[Factors, Dual] | None = None,
) -> "Solved":
    """Solve on the span of the states. See `OptimalDiscrimination.solve`, and `Request`."""
    if scoring.transposition is None:
        basis, states, lost = source.states.on_span()
    else:  # A partial transpose needs the whole space.
        basis, states, lost = None, source.states, np.zeros(len(source))
    sdp = SDP.of(scoring, states)
    found = methods.solve(
        methods.Request(sdp, solver, tol, report, guess if basis is None else None), minimal
    )
    return Solved(source, strategy, scoring, basis, lost, sdp, *found)


@dataclass(frozen=True, eq=False)
class Solved:
    """A source and a strategy, with the best POVM and the dual point that bounds all others."""

    source: Source
    strategy: Strategy
    scoring: Scoring
    #: Orthonormal rows that span the states; None if the whole space is used.
    basis: Array | None
    #: For each state, the norm of the part of its factor that the span leaves out.
    lost: Array
    #: This, the POVM and the dual point are in coordinates on the span.
    sdp: SDP
    povm: Factors
    dual: Dual
    solver: str

    def __getstate__(self) -> dict[str, object]:
        # What is cached can be far larger than what it is computed from.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def errors(self) -> Array:
        """Bounds on the trace norm of each given state minus the one in the SDP."""
        errors: Array = self.source.errors + 2 * self.lost + self.lost**2
        return errors

    @cached_property
    def reached(self) -> float:
        """The POVM's value in the SDP."""
        return self.sdp.value(self.povm)

    @cached_property
    def secured(self) -> float:
        """The optimum is no lower. It is `reached`, less what being only nearly PPT can gain."""
        if self.sdp.transposition is None:
            return self.reached
        return self.sdp.on_face(self.dual.face).secured_value(self.povm)

    @cached_property
    def proved(self) -> float:
        """No POVM has a higher one."""
        bound = self.sdp.bound(self.dual, self.errors)
        if self.sdp.rounding > tolerances.GAP * self.stake:
            # The rounding that the check allows for would show, so the bound pays for it.
            noise = tolerances.TIE * self.sdp.scale
            bound += self.povm.dim * (
                max(0, self.sdp.on_face(self.dual.face).infeasibility(self.dual)) + noise
            )
        return max(self.reached, bound)

    @property
    def gap(self) -> float:
        """How much better any POVM could be."""
        return self.proved - self.secured

    @property
    def stake(self) -> float:
        """The size against which a shortfall is judged: 1 for a probability."""
        return 1.0 if self.scoring.name is None else self.sdp.stake(self.reached)

    @property
    def is_resolved(self) -> bool:
        """Whether the gap is small beside what is at stake."""
        return self.gap <= tolerances.UNRESOLVED * self.stake

    @property
    def bounds(self) -> tuple[float, float]:
        """The best objective lies between these."""
        lower, upper = sorted(self.scoring.sign * bound for bound in (self.secured, self.proved))
        return lower, upper

    def span_kets(self) -> Array:
        """The basis of the span, as rows of kets in the coordinates of the source's space."""
        return np.eye(self.povm.dim) if self.basis is None else self.basis.conj()

    def dense_dual(self) -> Array:
        """X on the whole space."""
        basis, space, operator = self.basis, self.source.space, self.dual.operator
        require_memory(
            COMPLEX_BYTES * space.dim**2,
            f"A dense operator {space}",
            "check() verifies the bound without it.",
        )
        if space.dim == len(operator):
            return operator if basis is None else dagger(basis) @ operator @ basis
        columns = space.amplitudes(self.span_kets()).T
        dense: Array = columns @ operator @ dagger(columns)
        return dense

    @cached_property
    def confusion(self) -> Array:
        """P(j|i), as states by outcomes."""
        states = self.sdp.states
        require_memory(
            2 * COMPLEX_BYTES * len(states.rows) * max(len(self.povm), len(self.povm.rows)),
            f"The confusion matrix of {len(states)} states",
            "povm.probabilities(state) gives one row of it.",
        )
        return states.overlaps(self.povm)

    @cached_property
    def successes(self) -> Array:
        """For each state, the probability of a right answer."""
        if self.scoring.correct is None:
            return self.sdp.states.paired_overlaps(self.povm)
        successes: Array = (self.scoring.correct * self.confusion).sum(axis=1)
        return successes

    def probability(self, kind: Kind) -> float:
        """How often the answer is of that kind. A tiny one keeps its leading digits."""
        priors = self.source.priors
        if not self.sdp.has_diagonal_gains:
            probability = float(np.vdot(self.scoring.weights(kind, priors), self.confusion))
        else:  # There may be far too many states for a table.
            probability = {"success": self.reached, "error": 1 - self.reached}.get(kind, 0.0)
            if kind == "error" and probability < tolerances.SMALL_ERROR:
                probability = float(priors @ self.sdp.states.crossed_overlaps(self.povm))
        return min(1.0, probability) if probability >= tolerances.ERROR_FLOOR else 0.0

    @property
    def objective(self) -> float:
        """The strategy's own figure of merit."""
        if self.scoring.name is None:
            return self.probability("success")
        return self.scoring.objective(self.confusion)

    @property
    def confidences(self) -> Array:
        """For each conclusive outcome, the probability that it is right; NaN if it never occurs."""
        right = (self.scoring.weights("success", self.source.priors) * self.confusion).sum(axis=0)
        occurs = self.source.priors @ self.confusion
        ratios: Array = right / np.where(occurs > tolerances.NEVER, occurs, np.nan)
        return ratios[: len(self.scoring.outcomes)]

    @property
    def is_error_unresolved(self) -> bool:
        """Whether the least error may be far below this one, for all that the gap says."""
        if self.scoring.inconclusive or self.scoring.constraints:
            return False
        error = self.probability("error")
        if not 0 < error < 100 * max(self.gap, tolerances.TIE):
            return False
        is_minimum_error = self.sdp.form is Form.UNCONSTRAINED and self.sdp.has_diagonal_gains
        has_digits = (
            error >= tolerances.RESOLVED_ERROR and self.errors.max() < 100 * tolerances.FOCK
        )
        if not (is_minimum_error and has_digits):
            return True
        return not small_errors.is_settled(self.povm, self.sdp.states.scaled(self.source.priors))

    def measurement(self) -> Measurement:
        """The POVM on the whole space."""
        # What lies outside the span goes to an outcome that occurs, so that zeros stay zero.
        outside = len(self.povm) - 1 if self.scoring.inconclusive else int(self.povm.ranks.argmax())
        labels = self.scoring.outcome_labels()
        return Measurement(self.povm, self.source.space, labels, self.basis, outside)

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the problem, by data that saving and loading keep bit for bit."""
        digest = hashlib.sha256(type(self.strategy).__name__.encode())
        bounds = np.array([constraint.bound for constraint in self.scoring.constraints])
        states = self.source.space.defining(self.source.states)
        for array in (states.rows, self.source.priors, self.scoring.gains, bounds):
            digest.update(array.tobytes())
        digest.update(self.source.space.fingerprint())
        if isinstance(self.strategy, Custom):  # The others' weights follow from the priors.
            digest.update(repr(self.strategy).encode())
        digest.update(str(len(self.povm)).encode())
        return digest.hexdigest()[:16]

    @cached_property
    def strict_fingerprint(self) -> str:
        """The same, with what `fingerprint` cannot take in without disowning older jobs."""
        rest = vars(self.strategy), list(map(int, self.source.space.dims)), self.source.rank_tol
        return hashlib.sha256(json.dumps([self.fingerprint, *rest]).encode()).hexdigest()[:16]

    def fault(self) -> str | None:
        """Why `reached` or `proved` does not hold, recomputed from the states; None if they do."""
        return self.source.fault() or self._span_fault() or self._bounds_fault()

    def _span_fault(self) -> str | None:
        given, rows = self.source.states, self.sdp.states.rows
        if not is_non_negative(self.lost, len(given)):
            return "the losses of the span are not one number of at least 0 for each state"
        if self.basis is not None:
            if not is_isometry(dagger(self.basis)):
                return "the basis of the span is not orthonormal"
            rows = rows @ self.basis
        missing = np.sqrt(given.totals(row_weights(given.rows - rows)))
        if (missing > self.lost + tolerances.ROUNDING).any():
            return "it was made for other states"
        return None

    def _bounds_fault(self) -> str | None:
        sdp = SDP.of(self.scoring, self.sdp.states)
        fault = sdp.primal_fault(self.povm) or sdp.dual_fault(self.dual)
        if fault:
            return fault
        if self.secured > sdp.on_face(self.dual.face).secured_value(self.povm) + sdp.rounding:
            return "no exactly feasible POVM reaches the stated bound"
        if abs(sdp.value(self.povm) - self.reached) > sdp.rounding:
            return "the POVM does not reach the stated value"
        bound = sdp.bound(self.dual, self.errors)
        if bound > self.proved + sdp.rounding:
            return "the dual point does not prove the stated bound"
        if bound < self.reached - tolerances.CONIC_WARNING * sdp.scale - sdp.rounding:
            return "the POVM exceeds the bound"
        return None
