"""The proof that a measurement is optimal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_optdetect import tolerances
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import OptDetectError
from qiskit_optdetect.factors import Factors
from qiskit_optdetect.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.linalg import Array, dagger, read_only, row_weights
from qiskit_optdetect.solvers.program import Dual, Program
from qiskit_optdetect.strategies.goal import Goal


@dataclass(frozen=True, eq=False)
class Problem:
    """An ensemble and a goal, with the states in coordinates on their span."""

    ensemble: Ensemble
    goal: Goal
    #: Orthonormal rows that span the states; None if the whole space is used.
    basis: Array | None
    states: Factors
    #: For each state, the norm of the part of its factor that the span leaves out.
    lost: Array

    @classmethod
    def reduce(cls, ensemble: Ensemble, goal: Goal) -> "Problem":
        """Restrict to the span, unless a partial transpose needs the whole space."""
        if goal.transposition is not None:
            return cls(ensemble, goal, None, ensemble._factors, np.zeros(len(ensemble)))
        return cls(ensemble, goal, *ensemble._factors.on_span())

    @cached_property
    def program(self) -> Program:
        """What the solvers get."""
        return self.goal.program(self.states)

    @property
    def errors(self) -> Array:
        """Bounds on the trace norm of each given state minus the one in the program."""
        errors: Array = self.ensemble._errors + 2 * self.lost + self.lost**2
        return errors


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Bounds on the best possible objective, one from the POVM and one from duality.

    For minimum error, any X ≥ p_i ρ_i proves that no measurement succeeds more often than
    Tr X. The bound includes whatever was left out of the states as rounding.

    Example:
        >>> certificate = OptimalDiscrimination(["0", "+", "1"]).solve().certificate
        >>> certificate.gap <= 1e-9 and certificate.check()
        True
    """

    _problem: Problem
    _povm: Factors
    _dual: Dual
    _reached: float
    _proved: float

    @classmethod
    def _compute(cls, problem: Problem, povm: Factors, dual: Dual) -> "Certificate":
        program = problem.program
        reached = program.value(povm)
        return cls(problem, povm, dual, reached, max(reached, program.bound(dual, problem.errors)))

    def __repr__(self) -> str:
        return f"<Certificate: upper_bound={self.upper_bound:.12g}, gap={self.gap:.1e}>"

    @property
    def upper_bound(self) -> float:
        """The optimum is no higher: the dual bound, or the POVM's own cost for `BayesCost`."""
        return self._proved if self._problem.goal.sign > 0 else -self._reached

    @property
    def lower_bound(self) -> float:
        """The optimum is no lower: the POVM's own value, or the dual bound for `BayesCost`."""
        return self._reached if self._problem.goal.sign > 0 else -self._proved

    @property
    def gap(self) -> float:
        """How much better than the POVM any measurement could be."""
        return self._proved - self._reached

    @property
    def dual(self) -> Array:
        """The dense dual operator X; for minimum error, X ≥ p_i ρ_i.

        Raises:
            InvalidInputError: It does not fit in memory.
        """
        basis, dim = self._problem.basis, self._problem.ensemble.dim
        if basis is None:
            return read_only(self._dual.operator)
        require_memory(
            COMPLEX_BYTES * dim**2,
            f"A dense operator of dimension {dim}",
            "check() verifies the bound without it.",
        )
        return read_only(dagger(basis) @ self._dual.operator @ basis)

    def check(self) -> bool:
        """Recheck both bounds from the states, trusting nothing that a solver said.

        Returns:
            True. A failure raises, so that it cannot be overlooked.

        Raises:
            OptDetectError: The POVM or the dual point is infeasible, or a bound is misstated.
        """
        if fault := self._fault():
            raise OptDetectError(f"The certificate does not hold: {fault}. Solve the problem anew.")
        return True

    def _fault(self) -> str | None:
        problem = self._problem
        given, rows, basis = problem.ensemble._factors, problem.states.rows, problem.basis
        if basis is not None:
            if np.abs(basis @ dagger(basis) - np.eye(len(basis))).max() > tolerances.ROUNDING:
                return "the basis of the span is not orthonormal"
            rows = rows @ basis
        missing = np.sqrt(given.totals(row_weights(given.rows - rows)))
        if (missing > problem.lost + tolerances.ROUNDING).any():
            return "it was made for other states"
        program = problem.goal.program(problem.states)
        if fault := program.primal_fault(self._povm):
            return fault
        if not program.is_dual_feasible(self._dual):
            return "the dual point is infeasible"
        if abs(program.value(self._povm) - self._reached) > program.rounding:
            return "the POVM does not reach the stated value"
        if program.bound(self._dual, problem.errors) > self._proved + program.rounding:
            return "the dual point does not prove the stated bound"
        return None
