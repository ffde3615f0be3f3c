"""Any problem without constraints, as minimum error for some positive operators.

Each row of the confusion matrix sums to 1, so a constant can be taken out of each state's gains.
Taking out the least leaves positive operators C_j = Σ_i (gains[i, j] − least_i) ρ_i.
"""

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, thin_rows
from qiskit_optdetect.solvers.min_error import no_regret, small_errors, solver
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution


def solve(
    sdp: SDP, cvxpy_solver: str | None, tol: float, report: Report, start: Factors | None = None
) -> Solution:
    """An exact POVM and a feasible dual point for a problem without constraints."""
    perfect = no_regret.solve(sdp) if cvxpy_solver is None else None
    if perfect is not None:
        return perfect
    factors, offset, total = reduced(sdp)
    relative_tol = max(tol * min(1, sdp.scale) / total, tolerances.GAP_FLOOR)
    if total > 1:
        relative_tol = max(relative_tol, min(tol, tolerances.ROUNDING))
    if cvxpy_solver is None:
        found = solver.solve(factors, relative_tol, report, start)
    else:
        from qiskit_optdetect.solvers.general import null_spaces

        found = null_spaces.solve(factors, cvxpy_solver, relative_tol, report)
    povm, operator = found.povm, found.dual.operator
    if sdp.gains.diagonal is not None and 1 - operator.trace().real < tolerances.SMALL_ERROR:
        povm = small_errors.refined(povm, factors)
    return Solution.of(povm, Dual(total * operator + offset))


def reduced(sdp: SDP) -> tuple[Factors, Array | float, float]:
    """The C_j, whose traces sum to 1, with an offset and a total: j is worth total·C_j + offset."""
    states = sdp.states
    if sdp.gains.diagonal is not None:
        return states.scaled(sdp.gains.diagonal), 0.0, 1.0
    gains = sdp.gains.table
    require_memory(
        4 * COMPLEX_BYTES * sum(gains.shape) * states.dim**2,
        "This strategy's dense operators",
        "MinimumError needs none.",
    )
    least = gains.min(axis=1, keepdims=True)
    # With one outcome, subtracting the least gain would leave only zeros.
    if sdp.num_outcomes == 1:
        least = least - 1
    above = gains - least
    total = float(above.sum())
    blocks = []
    for weights in above.T / total:
        rows = states.scaled(weights).rows[weights[states.owners] > 0]
        blocks.append(thin_rows(rows, tolerances.SPAN))
    return Factors.from_blocks(blocks), sdp.operators(least)[0], total
