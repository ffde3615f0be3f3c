"""The one table of methods, from the fastest to the surest, and the loop that goes down it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.blocks import hidden, multipliers, uncoupled
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.constrained import anderson, rank_one, steering, two_states
from qiskit_optdetect.solvers.finishing.feasible import sparsest_feasible
from qiskit_optdetect.solvers.general import member_form, rough, standard_form, working_set
from qiskit_optdetect.solvers.general.faces import face_of
from qiskit_optdetect.solvers.general.party_subspaces import PartySubspaces
from qiskit_optdetect.solvers.min_error import commuting, no_regret, reduction
from qiskit_optdetect.solvers.request import SolveRequest
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP
from qiskit_optdetect.solvers.solution import Solution, best_solution
from qiskit_optdetect.strategies.objective import Prices
from qiskit_optdetect.strategies.scoring import Form

_MAX_ANDERSON_STEPS = 3000
# If the interior-point method takes less than this `standard_form.cost`, it beats the search of
# multipliers. In many blocks, each step of that search has far more overhead.
_SEARCH_SECONDS, _SEARCH_SECONDS_IN_BLOCKS = 0.2, 0.8
_SEARCH_STEPS = 100  # The steps of the ascent that such a search may spend on typical multipliers.


class Algorithm(NamedTuple):
    """A row of the table of methods."""

    name: str
    applies: Callable[[SolveRequest], bool]
    #: Each solution has a feasible dual point, and a feasible POVM or none. None is passed over.
    run: Callable[[SolveRequest], Iterable[Solution | None]]
    #: Whether no later row could do better, so that the table ends here.
    is_last: bool = False


def solve(request: SolveRequest) -> Solution:
    """The best feasible POVM and dual point that the methods find."""
    sdp, options = request.sdp, request.options
    smaller = PartySubspaces.of(sdp.first)
    if smaller is not None:
        found = solve(replace(request, sdp=BlockSDP([smaller.part])))
        dual = smaller.dual(found.dual)
        dual = sdp.first.on_face(dual.face).repaired(dual)
        return Solution((smaller.povm(found.povm),), (dual,), found.solver)
    if not options.is_native:
        from qiskit_optdetect.solvers.general import cvxpy_models

        cvxpy_models.require_usable(options.solver, sdp.blocks)
    found = _on_its_face(request)
    return found._replace(solver="native" if options.is_native else options.solver)


def _on_its_face(request: SolveRequest) -> Solution:
    """Shrink the problem until it has an interior, and go down the table there."""
    sdp, constraints = request.sdp, request.sdp.first.constraints
    face = face_of(sdp.blocks, request.report)
    if not (face.is_proper or sdp.first.cones):
        return _down_the_table(request)
    # A constraint that every point of the face meets would only hold its slack at 0. Skipped rows
    # can leave the face, so with those each constraint matters.
    matters = [
        sdp.skipped is not None or not each.holds_without(face.zeros) for each in constraints
    ]
    kept = tuple(compress(constraints, matters))
    blocks = [replace(block, constraints=kept) for block in sdp.on_face(face).blocks]
    found = _down_the_table(replace(request, sdp=replace(sdp, blocks=blocks), face=face))
    all_multipliers = np.zeros(len(constraints))
    all_multipliers[np.flatnonzero(matters)] = found.prices.multipliers
    prices = Prices(found.prices.mixture, all_multipliers)
    return found._replace(duals=tuple(replace(x, prices=prices, face=face) for x in found.duals))


def _down_the_table(request: SolveRequest) -> Solution:
    """Try the methods that apply, until the gap is within the aim."""
    sdp = request.sdp

    def solutions() -> Iterator[Solution]:
        for method in METHODS:
            if method.applies(request):
                yield from filter(None, method.run(request))
                if method.is_last:
                    return

    def bound(solution: Solution) -> float:
        proved = sdp.bound(solution)
        if sdp.first.is_disproved_by(proved, *solution.duals):
            raise InvalidInputError(INFEASIBLE)
        return proved

    found = best_solution(solutions(), sdp.ranking_value, bound, request.aim)
    if found is None and len(sdp.blocks) == 1:
        raise InvalidInputError(
            f"This strategy's {sdp.first.num_outcomes} operators in dimension "
            f"{sdp.first.states.dim} do not fit in memory. Use fewer or smaller states."
        )
    if found is None or not found.povms:
        raise InvalidInputError(
            "No measurement was found that meets the constraints. They are infeasible, or only "
            "just feasible: loosen a bound, or try another solver."
        )
    return found


def _finished(request: SolveRequest, rough: Solution | None) -> Iterator[Solution]:
    """Make a POVM and a dual point feasible, if both are only nearly so."""
    if rough is not None:
        repaired = Solution(rough.povms, request.sdp.repaired(rough.duals))
        yield sparsest_feasible(repaired, request.sdp, request.aim)


def _in_one_block(suits: Callable[[SDP], bool]) -> Callable[[SolveRequest], bool]:
    """The test for a native method that takes a single block."""
    return lambda request: (
        request.options.is_native and len(request.sdp.blocks) == 1 and suits(request.sdp.first)
    )


def _unconstrained(request: SolveRequest) -> Iterator[Solution]:
    options = request.options
    cvxpy_solver = None if options.is_native else options.solver
    yield reduction.solve(
        request.sdp.first, cvxpy_solver, options.tol, options.report, *request.starts
    )


def _has_faint_directions(sdp: SDP) -> bool:
    is_full = sdp.form is Form.UNCONSTRAINED and sdp.states.ranks.max() == sdp.states.dim
    return is_full and commuting.has_faint_rows(sdp.states)


def _block_by_block(request: SolveRequest) -> Iterator[Solution]:
    sdp = request.sdp.first
    yield uncoupled.solve(request, sdp.gains, request.options.tol * min(1, sdp.scale) / 2, solve)


def _cvxpy(request: SolveRequest) -> Iterator[Solution]:
    from qiskit_optdetect.solvers.general import cvxpy_models

    return _finished(request, cvxpy_models.solve_dual(request.sdp.first, request.options.solver))


def _rank_one(request: SolveRequest) -> Iterator[Solution]:
    sdp = request.sdp.first
    yield rank_one.solve(sdp, request.aim / max(sdp.scale, 1), request.report)


def _two_states(request: SolveRequest) -> Iterator[Solution]:
    found = two_states.solve(request.sdp.blocks, request.aim / 100, request.report)
    if len(found.povms) > 1 and not request.sdp.primal_fault(found.povms):
        yield found._replace(duals=request.sdp.repaired(found.duals))
    yield from _finished(request, found)


def _suits_anderson(sdp: SDP) -> bool:
    """Whether the steered iteration applies. It is slow for a tiny bound, so it is then avoided."""
    is_too_slow = sdp.stiffness.any() and standard_form.is_affordable([sdp])
    return sdp.form in steering.FORMS and not is_too_slow


def _anderson(request: SolveRequest) -> Iterator[Solution]:
    sdp, aim = request.sdp.first, request.aim
    criterion = steering.criterion(sdp)
    has_fallback = standard_form.is_affordable([sdp])
    # It gets about as long as the interior-point method would take.
    max_steps = 100 + sdp.states.dim**2 // 2 if has_fallback else _MAX_ANDERSON_STEPS
    with np.errstate(all="ignore"):
        found = anderson.solve(criterion, aim / 2, max_steps, request.report)
    if found.gap <= aim or not has_fallback:
        yield sparsest_feasible(found, request.sdp, aim, criterion.factors)


def _suits_short_search(request: SolveRequest) -> bool:
    """Whether a search of the multipliers may spare a slow run of the general methods."""
    blocks, sdp = request.sdp.blocks, request.sdp.first
    seconds = (
        sum(map(standard_form.cost, blocks)) if standard_form.is_affordable(blocks) else np.inf
    )
    if working_set.is_suitable(sdp):
        return False
    if len(blocks) > 1:
        return request.options.is_native and _SEARCH_SECONDS_IN_BLOCKS < seconds < np.inf
    has_only_constraints = sdp.form is Form.GENERAL and sdp.supports is None and len(sdp.gains) == 1
    return has_only_constraints and seconds > _SEARCH_SECONDS


def _short_search(request: SolveRequest) -> Iterator[Solution]:
    """Search the multipliers, for about as long as the general methods would take."""
    blocks = request.sdp.blocks
    max_steps = sum(200 + block.states.dim**2 for block in blocks)
    if len(blocks) == 1:
        max_steps = _SEARCH_STEPS * (30 + len(request.sdp.first.constraints))
    return multipliers.search(request, solve, max_steps)


def _general(method: rough.Method, request: SolveRequest) -> Iterator[Solution]:
    for found in rough.solutions(request.sdp, [method], request.aim, request.report):
        yield sparsest_feasible(found, request.sdp, request.aim)


METHODS = [
    Algorithm(
        "guess",
        lambda request: request.guess is not None,
        lambda request: _finished(request, request.guess),
    ),
    Algorithm(
        "hidden blocks",
        hidden.may_save_time,
        lambda request: _finished(request, hidden.guess(request, solve)),
    ),
    Algorithm("block by block", uncoupled.is_suitable, _block_by_block, is_last=True),
    Algorithm(
        "commuting",
        _in_one_block(_has_faint_directions),
        lambda request: [commuting.solve(request.sdp.first)],
    ),
    Algorithm(
        "minimum error",
        lambda request: request.sdp.first.form is Form.UNCONSTRAINED,
        _unconstrained,
        is_last=True,
    ),
    Algorithm(
        "CVXPY",
        lambda request: not request.options.is_native and len(request.sdp.blocks) == 1,
        _cvxpy,
        is_last=True,
    ),
    Algorithm("rank one", _in_one_block(rank_one.is_suitable), _rank_one),
    Algorithm(
        "no regret",
        _in_one_block(lambda sdp: sdp.has_only_supports),
        lambda request: [no_regret.solve(request.sdp.first)],
    ),
    Algorithm(
        "two states",
        lambda request: request.options.is_native and two_states.is_suitable(request.sdp.first),
        _two_states,
    ),
    Algorithm(
        "inactive margin",
        _in_one_block(lambda sdp: sdp.form is Form.ERROR_MARGIN),
        lambda request: [steering.within_margin(request.sdp.first, request.aim, request.report)],
    ),
    Algorithm("Anderson", _in_one_block(_suits_anderson), _anderson),
    Algorithm(
        "many members", _in_one_block(member_form.is_suitable), partial(_general, member_form.solve)
    ),
    Algorithm("short search", _suits_short_search, _short_search),
    Algorithm("splitting", _in_one_block(lambda _: True), partial(_general, rough.by_splitting)),
    Algorithm(
        "interior point",
        lambda request: request.options.is_native,
        partial(_general, rough.by_interior_point),
    ),
    # A mixture from this search can be feasible where no single POVM can be made so.
    Algorithm(
        "whole search",
        lambda request: len(request.sdp.blocks) > 1,
        lambda request: multipliers.search(request, solve),
    ),
]
