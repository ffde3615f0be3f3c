"""Among equally good POVMs, look for one with few rank-one pieces, by linear programs."""

from dataclasses import replace

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, outer_products, row_weights
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.finishing.projection import projected
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.scoring import Form

_STARTS = 24


def with_fewest_pieces(problem: BlockProblem, solution: Solution, tol: float) -> Solution:
    """`solution` with sparser POVMs. Its objective may sink as far as `tol` still allows."""
    scoring, whole = problem.scoring, problem.sdp
    value = whole.value(solution.povms)
    gap = whole.bound(solution, problem.errors) - value
    spare = max(tol * min(1, scoring.scale) - gap, 0) + scoring.rounding
    if scoring.scale <= 1:  # A probability near 0 or 1 keeps its leading digits too.
        relative = tolerances.SMALL_ERROR * abs(1 - value) + tolerances.SPECTRUM
        spare = min(spare, abs(value) * relative)

    povms = []
    for sdp, povm in zip(whole.blocks, solution.povms):
        if problem.groups is not None and sdp.constraints:  # Each block keeps its own share.
            confusion = sdp.states.overlaps(povm)
            shares = [replace(c, bound=c.bound + c.excess(confusion)) for c in sdp.constraints]
            sdp = replace(sdp, constraints=tuple(shares))
        povms.append(fewest_pieces(povm, sdp, sdp.value(povm) - spare / len(whole.blocks)))
    if whole.primal_fault(povms) or whole.value(povms) < value - 2 * spare:
        return solution
    return Solution(tuple(povms), solution.duals, solution.solver)


def fewest_pieces(povm: Factors, sdp: SDP, least_value: float) -> Factors:
    """Reweight the pieces of an optimal `povm` so that as many as possible vanish.

    The weights that keep it optimal form a polytope, and a vertex has at most d² that are not
    zero (one more for each constraint). Heavy pieces mean few pieces, so each try makes one
    piece as heavy as it can be, then moves to the vertex that favours the heavy ones.
    """
    count = len(povm.rows)
    if count == povm.dim:
        return povm
    require_memory(
        3 * COMPLEX_BYTES * count * povm.dim**2,
        f"minimal=True on {count} pieces in dimension {povm.dim}",
        "Solve without it.",
    )
    pieces = povm.orthogonalised()
    weights = row_weights(pieces.rows)
    pieces = pieces.with_rows(pieces.rows / np.sqrt(weights)[:, None])
    equations = _equations(pieces, sdp)
    if len(equations) == count:
        return povm
    for first in np.random.default_rng(0).permutation(count)[:_STARTS]:
        favoured = np.eye(1, count, first)[0]
        for _ in range(2):
            vertex = scipy.optimize.linprog(
                -favoured, A_eq=equations, b_eq=equations @ weights, method="highs-ds"
            )
            favoured = weights if vertex.x is None else np.maximum(vertex.x, 0)
            keep = favoured > tolerances.DEPENDENT * favoured.max()
            if keep.sum() < len(povm.rows):
                sparse = pieces.with_rows(pieces.rows * np.sqrt(favoured)[:, None]).kept(keep)
                exact = projected((sparse,), BlockSDP([sdp]), sdp.constraints)
                if exact is not None and sdp.value(*exact) >= least_value:
                    (povm,) = exact
        if len(povm.rows) == povm.dim:
            break
    return povm


def _equations(pieces: Factors, sdp: SDP) -> Array:
    """Independent linear forms in the weights that must keep their values."""
    forms = [outer_products(pieces.rows)]
    if sdp.form is not Form.UNCONSTRAINED:
        each = Factors(pieces.rows, np.ones(len(pieces.rows), int))
        probabilities = sdp.states.overlaps(each)
        for weights in (*sdp.gains.stack, *(c.weights for c in sdp.constraints)):
            forms.append((weights[:, pieces.owners] * probabilities).sum(axis=0, keepdims=True))
    _, values, right = np.linalg.svd(np.vstack(forms), full_matrices=False)
    independent: Array = right[values > tolerances.DEPENDENT * values[0]]
    return independent
