"""The ordered table of methods, from the fastest to the surest, and the loop that tries them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.constrained import (
    anderson,
    multipliers,
    rank_one,
    steering,
    two_states,
)
from qiskit_optdetect.solvers.finishing.feasible import sparsest_feasible
from qiskit_optdetect.solvers.general import choice as general
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.general.faces import face_of
from qiskit_optdetect.solvers.general.local_supports import LocalProblem
from qiskit_optdetect.solvers.min_error import no_regret, reduction
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Dual, PrimalDual
from qiskit_optdetect.strategies.scoring import Form

_MAX_ANDERSON_STEPS = 3000


NOT_FOUND = (
    "No measurement was found that meets the constraints. They are infeasible, or only just "
    "feasible: loosen a bound, or try another solver."
)


@dataclass(frozen=True)
class Options:
    """How the user wants a problem solved. See `OptimalDiscrimination.solve`."""

    report: Report
    #: "AUTO", "NATIVE", or the name of a CVXPY solver.
    solver: str = "AUTO"
    tol: float = tolerances.GAP
    minimal: bool = False

    @property
    def is_native(self) -> bool:
        """Whether the package's own methods are asked for."""
        return self.solver in ("AUTO", "NATIVE")


@dataclass(frozen=True)
class Request:
    """A problem in one block, with its options."""

    sdp: SDP
    options: Options
    #: A nearly feasible POVM and dual point from elsewhere, which may spare all the work.
    guess: tuple[Factors, Dual] | None = None

    @property
    def report(self) -> Report:
        """Where the methods say how their gap is closing."""
        return self.options.report

    @property
    def aim(self) -> float:
        """The gap to reach under constraints. Partial transposes and CVXPY allow fewer digits."""
        floor = self.sdp.least_gap if self.options.is_native else tolerances.CONIC_GAP
        return max(self.options.tol, floor) * self.sdp.scale


class Attempt(NamedTuple):
    """What one method found: a feasible POVM if it has one, and a feasible dual point."""

    povm: Factors | None
    dual: Dual
    solver: str = "native"


class Algorithm(NamedTuple):
    """A row of the table. `run` may make no attempt, or several."""

    applies: Callable[[SDP], bool]
    run: Callable[[Request], Iterator[Attempt]]


def solve(request: Request) -> PrimalDual:
    """The best POVM and dual point that the methods find."""
    sdp, options = request.sdp, request.options
    guessed = _Best(sdp)
    if request.guess and guessed.improve(iter([_finished(request, *request.guess)]), request.aim):
        return guessed.solution()
    if sdp.form is Form.UNCONSTRAINED:  # Its own search has the last word.
        cvxpy_solver = None if options.is_native else options.solver
        return reduction.solve(sdp, cvxpy_solver, options.tol, options.report)
    return _on_its_face(request)


def _on_its_face(request: Request) -> PrimalDual:
    """Solve where the problem has an interior; with `ppt`, also only where the states reach."""
    sdp = request.sdp
    local = LocalProblem.of(sdp)
    if local is not None:
        povm, dual, solver = _on_its_face(replace(request, sdp=local.part))
        dual = local.dual(dual)
        return PrimalDual(local.povm(povm), sdp.on_face(dual.face).repaired(dual), solver)
    face = face_of([sdp], request.report)
    # A constraint that every point of the face meets would only hold its slack at 0.
    matters = np.array([not each.holds_without(face.zeros) for each in sdp.constraints], bool)
    part = replace(sdp.on_face(face), constraints=tuple(compress(sdp.constraints, matters)))
    povm, dual, solver = best_attempt(replace(request, sdp=part))
    multipliers = np.zeros(len(matters))
    multipliers[matters] = dual.multipliers
    return PrimalDual(povm, replace(dual, multipliers=multipliers, face=face), solver)


def best_attempt(request: Request) -> PrimalDual:
    """Go down the table until the best POVM and the best bound so far are within the aim."""
    sdp = request.sdp
    best = _Best(sdp)
    methods = METHODS if request.options.is_native else [Algorithm(lambda _: True, _cvxpy)]
    for method in methods:
        if method.applies(sdp) and best.improve(method.run(request), request.aim):
            break
    return best.solution()


class _Best:
    """The best POVM and the best bound, which may come from different attempts."""

    def __init__(self, sdp: SDP) -> None:
        self.sdp = sdp
        self.povm: Factors | None = None
        self.dual: Dual | None = None
        self.solver = "native"
        self.value = -np.inf
        self.bound = np.inf

    @property
    def gap(self) -> float:
        return self.bound - self.value

    def improve(self, attempts: Iterator[Attempt], aim: float) -> bool:
        """Take in `attempts` until the gap is within `aim`. Returns whether it is."""
        for povm, dual, solver in attempts:
            bound = self.sdp.bound(dual)
            if bound < self.sdp.least_value - self.sdp.rounding:
                raise InvalidInputError(INFEASIBLE)
            if bound < self.bound:
                self.dual, self.bound = dual, bound
            value = -np.inf if povm is None else self.sdp.merit(povm)
            if value > self.value:
                self.povm, self.value, self.solver = povm, value, solver
            if self.gap <= aim:
                return True
        return False

    def solution(self) -> PrimalDual:
        if self.dual is None:
            raise InvalidInputError(
                f"This strategy's {self.sdp.num_outcomes} operators in dimension "
                f"{self.sdp.states.dim} do not fit in memory. Use fewer or smaller states."
            )
        if self.povm is None:
            raise InvalidInputError(NOT_FOUND)
        return PrimalDual(self.povm, self.dual, self.solver)


def _finished(request: Request, rough: Factors, dual: Dual, solver: str = "native") -> Attempt:
    """An attempt from a POVM and a dual point that are both only nearly feasible."""
    dual = request.sdp.repaired(dual)
    return Attempt(sparsest_feasible(rough, dual, request.sdp, request.aim), dual, solver)


def _rank_one(request: Request) -> Iterator[Attempt]:
    sdp = request.sdp
    yield Attempt(*rank_one.solve(sdp, request.aim / max(sdp.scale, 1), request.report))


def _two_states(request: Request) -> Iterator[Attempt]:
    sdp = request.sdp
    (povm,), (operator,), prices = two_states.solve(
        sdp, [sdp.states], request.aim / 100, request.report
    )
    yield _finished(request, povm, replace(prices, operator=operator))


def _inactive_margin(request: Request) -> Iterator[Attempt]:
    found = steering.within_margin(request.sdp, request.aim, request.report)
    if found is not None:
        yield Attempt(*found)


def _suits_anderson(sdp: SDP) -> bool:
    """A tiny bound is left to the interior-point method, where that is affordable."""
    return sdp.form in steering.FORMS and not (
        sdp.stiffness.any() and standard_form.is_affordable(sdp)
    )


def _anderson(request: Request) -> Iterator[Attempt]:
    sdp, aim = request.sdp, request.aim
    criterion = steering.criterion(sdp)
    has_fallback = standard_form.is_affordable(sdp)
    # It gets about as long as the interior-point method would take.
    max_steps = 100 + sdp.states.dim**2 // 2 if has_fallback else _MAX_ANDERSON_STEPS
    with np.errstate(all="ignore"):
        rough, dual, gap = anderson.solve(criterion, aim / 2, max_steps, request.report)
    if gap <= aim or not has_fallback:
        yield Attempt(sparsest_feasible(rough, dual, sdp, aim, criterion.factors), dual)


def _no_regret(request: Request) -> Iterator[Attempt]:
    found = no_regret.solve(request.sdp)
    if found is not None:
        yield Attempt(*found)


def _has_only_supports(sdp: SDP) -> bool:
    return sdp.form is Form.GENERAL and sdp.supports is not None and not sdp.constraints


def _multiplier_search(request: Request) -> Iterator[Attempt]:
    with np.errstate(all="ignore"):
        rough, dual = multipliers.solve(request.sdp, request.aim, request.report)
    yield _finished(request, rough, dual)


def _general(request: Request) -> Iterator[Attempt]:
    sdp = request.sdp
    for rough, dual in general.rough_solutions(sdp, request.aim, request.report):
        yield Attempt(sparsest_feasible(rough, dual, sdp, request.aim), dual)


def _cvxpy(request: Request) -> Iterator[Attempt]:
    from qiskit_optdetect.solvers.general import cvxpy_models

    solver = request.options.solver
    cvxpy_models.require_usable(solver, request.sdp)
    yield _finished(request, *cvxpy_models.solve_dual(request.sdp, solver), solver)


METHODS = [
    Algorithm(rank_one.is_suitable, _rank_one),
    Algorithm(_has_only_supports, _no_regret),
    Algorithm(lambda sdp: two_states.is_suitable(sdp.form, len(sdp.states)), _two_states),
    Algorithm(lambda sdp: sdp.form is Form.ERROR_MARGIN, _inactive_margin),
    Algorithm(_suits_anderson, _anderson),
    Algorithm(multipliers.is_suitable, _multiplier_search),
    Algorithm(lambda _: True, _general),
]
