"""The ordered table of methods, from the fastest to the surest, and the loop that tries them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.constrained import (
    anderson,
    rank_one,
    steering,
    two_states,
)
from qiskit_optdetect.solvers.finishing.feasible import sparsest_feasible
from qiskit_optdetect.solvers.general import choice as general
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.general.faces import face_of
from qiskit_optdetect.solvers.general.party_subspaces import PartySubspaces
from qiskit_optdetect.solvers.min_error import no_regret, reduction
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP
from qiskit_optdetect.solvers.solution import Solution, best_solution
from qiskit_optdetect.strategies.objective import Prices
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
class SolveRequest:
    """A problem in one block, with its options."""

    sdp: SDP
    options: Options
    #: A nearly feasible POVM and dual point from elsewhere, which may spare all the work.
    guess: Solution | None = None
    #: The optimal POVM of a similar problem without constraints, from which an ascent may start.
    start: Factors | None = None

    @property
    def report(self) -> Report:
        """Where the methods say how their gap is closing."""
        return self.options.report

    @property
    def aim(self) -> float:
        """The gap to reach under constraints. Partial transposes and CVXPY allow fewer digits."""
        floor = self.sdp.least_gap if self.options.is_native else tolerances.CONIC_GAP
        return max(self.options.tol, floor) * self.sdp.scale


class Algorithm(NamedTuple):
    """A row of the table of methods."""

    #: Says whether the method suits a problem.
    applies: Callable[[SDP], bool]
    #: Yields any number of solutions. Each has a feasible dual point, and a feasible POVM or none.
    run: Callable[[SolveRequest], Iterator[Solution]]


def solve(request: SolveRequest) -> Solution:
    """The best feasible POVM and dual point that the methods find.

    Raises:
        InvalidInputError: The problem is infeasible, or no method has found a POVM for it.
    """
    sdp = request.sdp
    if request.guess is None and sdp.form is Form.UNCONSTRAINED:
        return _unconstrained(request)
    found = _best(request, _guess_and_then_methods(request))
    if found is None:
        raise InvalidInputError(
            f"This strategy's {sdp.num_outcomes} operators in dimension {sdp.states.dim} do not "
            "fit in memory. Use fewer or smaller states."
        )
    if not found.povms:
        raise InvalidInputError(NOT_FOUND)
    return found


def _best(request: SolveRequest, solutions: Iterable[Solution]) -> Solution | None:
    """Take `solutions` until the gap is within the aim. Refuse a problem that one proves empty."""
    sdp = request.sdp

    def bound(solution: Solution) -> float:
        proved = sdp.bound(solution.dual)
        if proved < sdp.least_value - sdp.rounding:
            raise InvalidInputError(INFEASIBLE)
        return proved

    return best_solution(solutions, lambda povms: sdp.merit(povms[0]), bound, request.aim)


def _guess_and_then_methods(request: SolveRequest) -> Iterator[Solution]:
    if request.guess is not None:
        yield _finished(request, request.guess)
    is_unconstrained = request.sdp.form is Form.UNCONSTRAINED
    found = _unconstrained(request) if is_unconstrained else _on_its_face(request)
    if found is not None:
        yield found


def _unconstrained(request: SolveRequest) -> Solution:
    options = request.options
    cvxpy_solver = None if options.is_native else options.solver
    return reduction.solve(request.sdp, cvxpy_solver, options.tol, options.report, request.start)


def _on_its_face(request: SolveRequest) -> Solution | None:
    """Shrink the problem until it has an interior, and go down the table of methods there."""
    sdp = request.sdp
    smaller = PartySubspaces.of(sdp)
    if smaller is not None:
        found = _on_its_face(replace(request, sdp=smaller.part))
        if found is None:
            return None
        dual = smaller.dual(found.dual)
        dual = sdp.on_face(dual.face).repaired(dual)
        return Solution(tuple(map(smaller.povm, found.povms)), (dual,), found.solver)

    face = face_of([sdp], request.report)
    # A constraint that every point of the face meets would only hold its slack at 0.
    matters = np.array([not each.holds_without(face.zeros) for each in sdp.constraints], bool)
    part = replace(sdp.on_face(face), constraints=tuple(compress(sdp.constraints, matters)))
    request = replace(request, sdp=part)
    table = METHODS if request.options.is_native else [Algorithm(lambda _: True, _cvxpy)]
    runs = (method.run(request) for method in table if method.applies(part))
    found = _best(request, chain.from_iterable(runs))
    if found is None:
        return None
    multipliers = np.zeros(len(matters))
    multipliers[matters] = found.prices.multipliers
    prices = Prices(found.prices.mixture, multipliers)
    return found._replace(duals=(replace(found.dual, prices=prices, face=face),))


def _finished(request: SolveRequest, rough: Solution) -> Solution:
    """Make a POVM and a dual point feasible, if both are only nearly so."""
    repaired = Solution.of(rough.povm, request.sdp.repaired(rough.dual), rough.solver)
    return sparsest_feasible(repaired, request.sdp, request.aim)


def _rank_one(request: SolveRequest) -> Iterator[Solution]:
    sdp = request.sdp
    yield rank_one.solve(sdp, request.aim / max(sdp.scale, 1), request.report)


def _two_states(request: SolveRequest) -> Iterator[Solution]:
    sdp = request.sdp
    yield _finished(request, two_states.solve(sdp, [sdp.states], request.aim / 100, request.report))


def _inactive_margin(request: SolveRequest) -> Iterator[Solution]:
    found = steering.within_margin(request.sdp, request.aim, request.report)
    if found is not None:
        yield found


def _suits_anderson(sdp: SDP) -> bool:
    """Whether the steered iteration applies. It is slow for a tiny bound, so it is then avoided."""
    return sdp.form in steering.FORMS and not (
        sdp.stiffness.any() and standard_form.is_affordable(sdp)
    )


def _anderson(request: SolveRequest) -> Iterator[Solution]:
    sdp, aim = request.sdp, request.aim
    criterion = steering.criterion(sdp)
    has_fallback = standard_form.is_affordable(sdp)
    # It gets about as long as the interior-point method would take.
    max_steps = 100 + sdp.states.dim**2 // 2 if has_fallback else _MAX_ANDERSON_STEPS
    with np.errstate(all="ignore"):
        rough = anderson.solve(criterion, aim / 2, max_steps, request.report)
    if rough.gap <= aim or not has_fallback:
        yield sparsest_feasible(rough, sdp, aim, criterion.factors)


def _no_regret(request: SolveRequest) -> Iterator[Solution]:
    found = no_regret.solve(request.sdp)
    if found is not None:
        yield found


def _has_only_supports(sdp: SDP) -> bool:
    return sdp.form is Form.GENERAL and sdp.supports is not None and not sdp.constraints


def _general(request: SolveRequest) -> Iterator[Solution]:
    sdp = request.sdp
    for rough in general.rough_solutions(sdp, request.aim, request.report):
        yield sparsest_feasible(rough, sdp, request.aim)


def _cvxpy(request: SolveRequest) -> Iterator[Solution]:
    from qiskit_optdetect.solvers.general import cvxpy_models

    solver = request.options.solver
    cvxpy_models.require_usable(solver, request.sdp)
    yield _finished(request, cvxpy_models.solve_dual(request.sdp, solver))


METHODS = [
    Algorithm(rank_one.is_suitable, _rank_one),
    Algorithm(_has_only_supports, _no_regret),
    Algorithm(lambda sdp: two_states.is_suitable(sdp.form, len(sdp.states)), _two_states),
    Algorithm(lambda sdp: sdp.form is Form.ERROR_MARGIN, _inactive_margin),
    Algorithm(_suits_anderson, _anderson),
    Algorithm(lambda _: True, _general),
]
