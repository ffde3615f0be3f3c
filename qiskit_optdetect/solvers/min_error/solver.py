"""Maximise Σ Tr(C_i Π_i) over POVMs: choose the method, and finish its result.

The C_i are positive, and given as factors. The dual is to minimise Tr X over X ≥ C_i. See "Which
method runs" in docs/explanation/mathematics.md.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import dagger, row_weights
from qiskit_optdetect.solvers.finishing.pruning import exact_solution
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.min_error import newton
from qiskit_optdetect.solvers.min_error.bfgs import ascend
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual, least_multiples
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.gains import Gains

_MAX_STEPS = 5000
_POLISHING_STEPS = 40
_MAX_WORKING_SETS = 100
_FEW_STATES = 200
# A start from the POVM of a similar problem pays from this dimension on, and gets this many steps.
_LEAST_WARM_DIM, _WARM_STEPS = 9, 400
_MAX_SEED = 1e-3  # The multiple of 1 that is added to such a start, so that new pieces can grow.


def solve(factors: Factors, tol: float, report: Report, start: Factors | None = None) -> Solution:
    """An exact POVM and a feasible X, for operators C_i whose traces sum to about 1."""
    if len(factors) <= 2:
        return _helstrom(factors)
    factors, white_noise = _without_white_noise(factors)
    # The search gets half of the gap. The other half is left for dropping light pieces.
    if len(factors) > max(_FEW_STATES, 4 * factors.dim**2):
        rough = _by_working_sets(factors, tol / 2, report)
    else:
        rough = _search(factors, tol / 2, report, start)
    found = exact_solution(rough, factors, tol)
    if not white_noise:
        return found
    return Solution.of(found.povm, Dual(found.dual.operator + white_noise * np.eye(factors.dim)))


def _helstrom(factors: Factors) -> Solution:
    """Project on the negative and positive parts of C_1 − C_0."""
    operators, dim = factors.dense(), factors.dim
    if len(factors) == 1:
        return Solution.of(Factors(np.eye(dim), np.array([dim])), Dual(operators[0]))
    values, vectors = np.linalg.eigh(operators[1] - operators[0])
    # Directions that are tied go to the first state, as far as rank Π_i ≤ rank C_i allows.
    first_rank = max(int((values <= tolerances.TIE).sum()), dim - factors.ranks[1])
    first_rank = min(first_rank, max(factors.ranks[0], (values < 0).sum()))
    dual = operators[0] + (vectors * np.maximum(values, 0)) @ dagger(vectors)
    povm = Factors(dagger(vectors), np.array([first_rank, dim - first_rank]))
    return Solution.of(povm, Dual(dual))


def _without_white_noise(factors: Factors) -> tuple[Factors, float]:
    """Subtract the multiple of 1 that all operators contain: it slows the ascent down."""
    if (factors.ranks != factors.dim).any():
        return factors, 0.0
    rows = factors.rows.reshape(len(factors), factors.dim, factors.dim)
    weights = row_weights(rows)
    shared = float(weights.min())
    # Rescaling the rows subtracts it only if they are eigenvectors, as those of an ensemble are.
    skew = np.abs(rows @ dagger(rows) - weights[:, :, None] * np.eye(factors.dim)).max()
    if skew > tolerances.TIE or not 0 < shared < weights.max():
        return factors, 0.0
    return factors.with_rows(factors.rows * np.sqrt(1 - shared / weights.reshape(-1, 1))), shared


def _search(factors: Factors, tol: float, report: Report, start: Factors | None = None) -> Solution:
    """Try Newton's method, then BFGS, and if that stalls the interior-point method."""
    if newton.is_suitable(factors):
        found = newton.solve(factors, tol, report)
        if found.gap <= tol:
            return found
    if start is not None and factors.dim >= _LEAST_WARM_DIM:
        found = ascend(factors, tol, _WARM_STEPS, report, start, seed=min(tol, _MAX_SEED))
        if found.gap <= tol:
            return found
    sdp = SDP(factors, Gains(np.ones(len(factors))))
    if not standard_form.is_affordable([sdp]):
        return ascend(factors, tol, _MAX_STEPS, report)
    # BFGS gets about as long as the interior-point method would take.
    found = ascend(factors, tol, 200 + factors.dim**2, report)
    if found.gap <= tol:
        return found
    central = standard_form.solve([sdp], tol / 100, report)
    # A few steps from there bring the ranks down to those of the states, and lose nothing.
    polished = ascend(factors, tol / 4, _POLISHING_STEPS, report, start=central.povm)
    value = factors.paired_overlaps(polished.povm).sum()
    dual = min(found.dual, central.dual, polished.dual, key=sdp.bound)
    return Solution.of(polished.povm, dual, gap=sdp.bound(dual) - value)


def _by_working_sets(factors: Factors, tol: float, report: Report) -> Solution:
    """Solve for a few of very many operators, and add those that X fails to dominate.

    Some optimum in dimension d uses at most d² of them, so the cost is linear in their number.
    """
    found = ascend(factors, tol, 1, report)
    if found.gap <= tol:
        return found
    batch_size = 2 * factors.dim**2
    chosen = np.zeros(len(factors), bool)
    multiples = least_multiples(factors, found.dual.operator)
    for _ in range(_MAX_WORKING_SETS):
        worst_first = np.argsort(np.where(chosen, 0, -multiples))
        chosen[worst_first[:batch_size]] = True
        subset = factors.selected(chosen)
        found = _search(subset, tol / 2, report)
        multiples = least_multiples(factors, found.dual.operator)
        if multiples[~chosen].max(initial=0) <= 1 + tol / 2:
            break
    ranks = np.zeros_like(factors.ranks)
    ranks[chosen] = found.povm.ranks
    dual = Dual(found.dual.operator * multiples[~chosen].max(initial=1))
    return Solution.of(Factors(found.povm.rows, ranks), dual)
