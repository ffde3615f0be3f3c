"""Split a problem about states into its blocks, and choose how to solve them."""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import sparsity, tolerances
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers import methods
from qiskit_optdetect.solvers.blocks import coupled, hidden, interior_point, uncoupled
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.constrained import steering, two_states
from qiskit_optdetect.solvers.finishing.sparsest import with_fewest_pieces
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.general.faces import face_of
from qiskit_optdetect.solvers.methods import Options, SolveRequest
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution, best_solution
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.scoring import Form, Scoring, Strategy

_SKIPPED_SHARE = 1e-3  # A row of a state is skipped if its weight is below this share of the gap.
# For pure states or two outcomes, splitting into blocks pays only from this dimension on.
_LEAST_QUICK_DIM = 256
_SEARCH_SECONDS = 0.2  # What a search of the multipliers takes at least, as `standard_form.cost`.
_SEARCH_STEPS = 100  # The steps of the ascent that such a search may spend on a typical trial.
# In a smaller dimension the whole problem is quick, so hidden blocks are not looked for.
_LEAST_HIDDEN_DIM = 32


def solve(source: Source, strategy: Strategy, scoring: Scoring, options: Options) -> Solved:
    """The optimum with its certificate. See `OptimalDiscrimination.solve`.

    Args:
        source: The states, with their priors and labels.
        strategy: The user's criterion.
        scoring: That criterion as weights on the confusion matrix.
        options: The solver, the gap to reach, and where to report.
    """
    groups = None
    if not scoring.needs_whole_space:
        is_quick = source.states.is_pure or scoring.num_outcomes <= 2
        least_dim = _LEAST_QUICK_DIM if is_quick else sparsity.LEAST_SPLIT_DIM
        groups = source.space.block_groups(source.states, least_dim)
    if groups is None:
        return solve_whole(source, strategy, scoring, options)

    solved = _solve_blocks(source, strategy, scoring, groups, options)
    if scoring.form is Form.UNCONSTRAINED and options.is_native:
        # A tiny error is solved again, to its own leading digits.
        sharper = max(uncoupled.DIGITS * solved.probability("error"), 10 * tolerances.GAP_FLOOR)
        if solved.gap > 10 * sharper * scoring.scale:
            return _solve_blocks(source, strategy, scoring, groups, replace(options, tol=sharper))
    return solved


def solve_whole(
    source: Source,
    strategy: Strategy,
    scoring: Scoring,
    options: Options,
    guess: Solution | None = None,
) -> Solved:
    """Solve without splitting the states into blocks.

    Args:
        source: The states, with their priors and labels.
        strategy: The user's criterion.
        scoring: That criterion as weights on the confusion matrix.
        options: The solver, the gap to reach, and where to report.
        guess: A nearly optimal POVM and dual point on the whole space, if one is known.
    """
    problem = BlockProblem.of(source, scoring, None)
    if problem.spans[0].basis is not None:
        guess = None
    guess = guess or _guess_from_hidden_blocks(problem, strategy, options)
    guess = guess or _guess_from_multipliers(problem, options)
    solution = methods.solve(SolveRequest(problem.sdps[0], options, guess))
    return _finished(problem, strategy, solution, options)


def _guess_from_multipliers(problem: BlockProblem, options: Options) -> Solution | None:
    """Search the multipliers of linear constraints, if the general methods would be slow."""
    (sdp,) = problem.sdps
    has_only_constraints = sdp.form is Form.GENERAL and sdp.supports is None and len(sdp.gains) == 1
    is_small = standard_form.is_affordable(sdp) and standard_form.cost(sdp) < _SEARCH_SECONDS
    if not (has_only_constraints and sdp.constraints and options.is_native) or is_small:
        return None
    if face_of([sdp], options.report).is_proper:  # Then no finite multipliers are optimal.
        return None
    max_steps = _SEARCH_STEPS * (30 + len(sdp.constraints))
    return coupled.solve(problem, [sdp], options, max_steps)


def _guess_from_hidden_blocks(
    problem: BlockProblem, strategy: Strategy, options: Options
) -> Solution | None:
    """The solution in blocks, if the states have some in another basis and that may save time."""
    scoring, states = problem.scoring, problem.spans[0].states
    is_quick = states.is_pure or scoring.num_outcomes <= 2 or states.dim < _LEAST_HIDDEN_DIM
    # Minimum error and its close relatives have iterations that beat the search over blocks.
    has_own_method = scoring.has_diagonal_gains or scoring.form in steering.FORMS
    if is_quick or has_own_method or scoring.needs_whole_space or not options.is_native:
        return None
    found = hidden.in_blocks(problem.source, states)
    # On a proper face, a guess could gain the square root of its rounding by leaving the face.
    if found is None or face_of(problem.sdps, options.report).is_proper:
        return None
    source, groups, basis = found
    sharper = replace(options, tol=options.tol / 2, minimal=False)
    solved = _solve_blocks(source, strategy, scoring, groups, sharper)
    povm = solved.measurement.on_whole_space("A guess")
    operator = basis @ solved.dense_dual() @ dagger(basis)
    dual = Dual(operator, solved.solution.prices)
    return Solution.of(povm.with_rows(povm.rows @ dagger(basis)), dual)


def _solve_blocks(
    source: Source, strategy: Strategy, scoring: Scoring, groups: Array, options: Options
) -> Solved:
    """Solve in blocks, together if constraints couple them and otherwise one by one.

    Args:
        source: The states, with their priors and labels.
        strategy: The user's criterion.
        scoring: That criterion as weights on the confusion matrix.
        groups: The block of each coordinate.
        options: The solver, the gap to reach, and where to report.
    """
    # No row is skipped if there are supports, which depend on every row. Nor is one skipped for two
    # outcomes, which are quick in any case.
    cutoff = 0.0
    if scoring.supports is None and scoring.num_outcomes > 2:
        # A skipped row costs its weight times the multipliers, which are near 1/√bound.
        least_bound = min([1, *(constraint.bound for constraint in scoring.constraints)])
        cutoff = _SKIPPED_SHARE * min(options.tol, tolerances.GAP) * least_bound**0.5
    problem = BlockProblem.of(source, scoring, groups, cutoff)
    is_coupled = bool(scoring.constraints) or scoring.num_objectives > 1
    if not options.is_native:
        from qiskit_optdetect.solvers.general import cvxpy_models

        cvxpy_models.require_usable_on_blocks(options.solver, problem.sdps, is_coupled)

    if is_coupled:
        solution = _coupled(problem, options)
    else:
        tol = options.tol * min(1, scoring.scale) / 2
        solution = uncoupled.solve(problem.sdps, scoring.gains, tol, options)
    solver = "native" if options.is_native else options.solver
    return _finished(problem, strategy, solution._replace(solver=solver), options)


def _coupled(problem: BlockProblem, options: Options) -> Solution:
    """Solve blocks that share constraints, by the quickest method that closes the gap."""
    face = face_of(problem.sdps, options.report)
    sdps = [sdp.on_face(face) for sdp in problem.sdps]
    methods_in_turn = _two_states, _search, _interior_point, _whole_search
    found = (method(problem, sdps, options) for method in methods_in_turn)
    feasible = (each for each in found if each and not problem.primal_fault(each.povms))
    best = best_solution(feasible, problem.value, problem.bound, SolveRequest(sdps[0], options).aim)
    if best is None:
        raise InvalidInputError(methods.NOT_FOUND)
    return best._replace(duals=tuple(replace(dual, face=face) for dual in best.duals))


def _two_states(problem: BlockProblem, sdps: list[SDP], options: Options) -> Solution | None:
    if not options.is_native or not two_states.is_suitable(sdps[0].form, len(problem.source)):
        return None
    parts = [sdp.states for sdp in sdps]
    return two_states.solve(sdps[0], parts, options.tol / 100, options.report)


def _search(problem: BlockProblem, sdps: list[SDP], options: Options) -> Solution | None:
    """Search the multipliers, for about as long as the interior-point method would take."""
    max_steps = np.inf
    if options.is_native and interior_point.is_affordable(sdps):
        max_steps = sum(200 + sdp.states.dim**2 for sdp in sdps)
    return coupled.solve(problem, sdps, options, max_steps)


def _interior_point(problem: BlockProblem, sdps: list[SDP], options: Options) -> Solution | None:
    if not options.is_native or not interior_point.is_affordable(sdps):
        return None
    return interior_point.solve(problem, sdps, options)


def _whole_search(problem: BlockProblem, sdps: list[SDP], options: Options) -> Solution | None:
    """Search the multipliers with no limit on the steps.

    This is the last resort, because a mixture of trials can be feasible where no single POVM can be
    made so.
    """
    if not options.is_native or not interior_point.is_affordable(sdps):
        return None  # In these cases `_search` has already run without a limit.
    return coupled.solve(problem, sdps, options, np.inf)


def _finished(
    problem: BlockProblem, strategy: Strategy, solution: Solution, options: Options
) -> Solved:
    """The record of a solved problem, after any search for a POVM with fewer pieces.

    Args:
        problem: The states on their spans.
        strategy: The user's criterion.
        solution: A feasible POVM and dual point.
        options: Says whether to look for fewer pieces.
    """
    if options.minimal:
        solution = with_fewest_pieces(problem, solution, options.tol)
    return Solved(problem, strategy, solution)
