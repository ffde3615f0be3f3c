"""Maximise Σ Tr(C_i Π_i) over POVMs: choose the method, and finish its result.

The C_i are positive, and given as factors. The dual is to minimise Tr X over X ≥ C_i. See "Which
method runs" in docs/explanation/mathematics.md.
"""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, row_weights
from qiskit_optdetect.solvers.finishing.pruning import exact_povm
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.min_error import newton
from qiskit_optdetect.solvers.min_error.bfgs import ascend
from qiskit_optdetect.solvers.min_error.iterate import Iterate
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, least_multiples

_MAX_STEPS = 5000
_POLISHING_STEPS = 40
_MAX_WORKING_SETS = 100
_FEW_STATES = 200


def solve(factors: Factors, tol: float, report: Report) -> tuple[Factors, Array]:
    """An exact POVM and a feasible X for the operators `factors`, whose traces sum to about 1."""
    if len(factors) <= 2:
        return _helstrom(factors)
    factors, white_noise = _without_white_noise(factors)
    are_very_many = len(factors) > max(_FEW_STATES, 4 * factors.dim**2)
    search = _by_working_sets if are_very_many else _search
    found = search(factors, tol / 2, report)  # The other half is left for pruning.
    povm, dual = found.povm, found.dual
    if not found.is_exact:
        povm = exact_povm(povm, factors, dual.trace().real, tol)
    if white_noise:
        dual = dual + white_noise * np.eye(factors.dim)
    return povm, dual


def _helstrom(factors: Factors) -> tuple[Factors, Array]:
    """Project on the negative and positive parts of C_1 − C_0."""
    operators, dim = factors.dense(), factors.dim
    if len(factors) == 1:
        return Factors(np.eye(dim), np.array([dim])), operators[0]
    values, vectors = np.linalg.eigh(operators[1] - operators[0])
    # Directions that are tied go to the first state, as far as rank Π_i ≤ rank C_i allows.
    first_rank = max(int((values <= tolerances.TIE).sum()), dim - factors.ranks[1])
    first_rank = min(first_rank, max(factors.ranks[0], (values < 0).sum()))
    dual = operators[0] + (vectors * np.maximum(values, 0)) @ dagger(vectors)
    return Factors(dagger(vectors), np.array([first_rank, dim - first_rank])), dual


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


def _search(factors: Factors, tol: float, report: Report) -> Iterate:
    """Newton's method, then BFGS, and if that stalls the interior-point method."""
    if newton.is_suitable(factors):
        found = newton.solve(factors, tol, report)
        if found.gap <= tol:
            return found
    sdp = SDP(factors, np.ones(len(factors)))
    if not standard_form.is_affordable(sdp):
        return ascend(factors, tol, _MAX_STEPS, report)
    # BFGS gets about as long as the interior-point method would take.
    found = ascend(factors, tol, 200 + factors.dim**2, report)
    if found.gap <= tol:
        return found
    central_povm, central_dual = standard_form.solve(sdp, tol / 100, report)
    # A few steps from there bring the ranks down to those of the states, and lose nothing.
    polished = ascend(factors, tol / 4, _POLISHING_STEPS, report, start=central_povm)
    value = factors.paired_overlaps(polished.povm).sum()
    duals = found.dual, central_dual.operator, polished.dual
    dual = min(duals, key=lambda operator: operator.trace().real)
    return Iterate(polished.povm, dual, dual.trace().real - value)


def _by_working_sets(factors: Factors, tol: float, report: Report) -> Iterate:
    """Solve for a few of very many operators, and add those that X fails to dominate.

    Some optimum in dimension d uses at most d² of them, so the cost is linear in their number.
    """
    found = ascend(factors, tol, 1, report)
    if found.gap <= tol:
        return found
    batch_size = 2 * factors.dim**2
    chosen = np.zeros(len(factors), bool)
    multiples = least_multiples(factors, found.dual)
    for _ in range(_MAX_WORKING_SETS):
        worst_first = np.argsort(np.where(chosen, 0, -multiples))
        chosen[worst_first[:batch_size]] = True
        subset = Factors(factors.rows[chosen[factors.owners]], factors.ranks[chosen])
        found = _search(subset, tol / 2, report)
        multiples = least_multiples(factors, found.dual)
        if multiples[~chosen].max(initial=0) <= 1 + tol / 2:
            break
    ranks = np.zeros_like(factors.ranks)
    ranks[chosen] = found.povm.ranks
    dual = found.dual * multiples[~chosen].max(initial=1)
    return replace(found, povm=Factors(found.povm.rows, ranks), dual=dual)
