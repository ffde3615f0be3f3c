"""Split a problem about states into its blocks, and hand those to the table of methods."""

from dataclasses import replace

from qiskit_optdetect.core import sparsity, tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers import methods
from qiskit_optdetect.solvers.blocks import uncoupled
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.finishing.sparsest import with_fewest_pieces
from qiskit_optdetect.solvers.request import Options, SolveRequest
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.scoring import Form, Scoring, Strategy

_SKIPPED_SHARE = 1e-3  # A row of a state is skipped if its weight is below this share of the gap.
# For pure states or two outcomes, splitting into blocks pays only from this dimension on.
_LEAST_QUICK_DIM = 256


def solve(source: Source, strategy: Strategy, scoring: Scoring, options: Options) -> Solved:
    """The optimum with its certificate. See `OptimalDiscrimination.solve`."""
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
    """Solve without splitting the states. A `guess` is a nearly optimal solution on all of it."""
    problem = BlockProblem.of(source, scoring, None)
    return _solved(problem, strategy, options, guess if problem.spans[0].basis is None else None)


def _solve_blocks(
    source: Source, strategy: Strategy, scoring: Scoring, groups: Array, options: Options
) -> Solved:
    # No row is skipped if there are supports, which depend on every row. Nor is one skipped for two
    # outcomes, which are quick in any case.
    cutoff = 0.0
    if scoring.supports is None and scoring.num_outcomes > 2:
        # A skipped row costs its weight times the multipliers, which are near 1/√bound.
        least_bound = min([1, *(constraint.bound for constraint in scoring.constraints)])
        cutoff = _SKIPPED_SHARE * min(options.tol, tolerances.GAP) * least_bound**0.5
    return _solved(BlockProblem.of(source, scoring, groups, cutoff), strategy, options)


def _solved(
    problem: BlockProblem, strategy: Strategy, options: Options, guess: Solution | None = None
) -> Solved:
    solution = methods.solve(SolveRequest(problem.sdp, options, guess))
    if options.minimal:
        solution = with_fewest_pieces(problem, solution, options.tol)
    return Solved(problem, strategy, solution)
