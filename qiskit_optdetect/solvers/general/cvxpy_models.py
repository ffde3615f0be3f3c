"""Everything that goes through CVXPY, which is imported only when this module is."""

import math

import cvxpy as cp
import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import require_memory
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part, root_rows
from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.solvers.two_parties.extensions import Maps
from qiskit_optdetect.strategies.objective import Prices
from qiskit_optdetect.strategies.scoring import Form

_REQUEST = tolerances.CONIC_REQUEST
_SETTINGS: dict[str, dict[str, float]] = {
    "CLARABEL": {"tol_gap_abs": _REQUEST, "tol_gap_rel": _REQUEST, "tol_feas": _REQUEST},
    "SCS": {"eps_abs": _REQUEST, "eps_rel": _REQUEST, "max_iters": 20_000},
    # MOSEK may stall just short of its own tolerance. The certificate judges such an answer.
    "MOSEK": {"accept_unknown": True},
}
# Without constraints, native steps add the last digits far sooner than SCS does.
_POLISHED_SETTINGS = {**_SETTINGS, "SCS": {**_SETTINGS["SCS"], "max_iters": 1_500}}
_EXTENSION_SETTINGS = {**_SETTINGS, "SCS": {**_SETTINGS["SCS"], "max_iters": 10_000}}
_SCS_INTERRUPTED = -5  # SCS traps Ctrl-C, and reports it with this status.
# The limits on the entries of the operators in all blocks. That under constraints is lower, because
# each block is then solved a dozen times.
_MAX_BLOCK_ENTRIES, _MAX_COUPLED_ENTRIES = 10_000, 3_000
_BYTES_PER_ENTRY = 200  # Of CVXPY's sparse matrices and their copies.
_MOSEK_BYTES = 24  # For each entry of its dense matrix, its factor and a working copy.


def require_usable(solver: str, blocks: list[SDP]) -> None:
    """Refuse a solver that is missing, a model that is too large, and blocks that take too long."""
    _require_installed(solver)
    sdp = max(blocks, key=lambda block: block.states.dim)
    dim, outcomes = sdp.states.dim, sdp.num_outcomes
    sizes = [len(support) for support in sdp.all_supports()]
    # A support makes a cone's data dense.
    entries = sum(size**2 * (dim**2 if size < dim else 4) for size in sizes)
    unknowns = dim**2 * (1 + outcomes * len(sdp.cones)) + len(sdp.gains) + len(sdp.constraints)
    require_memory(
        _BYTES_PER_ENTRY * (entries + outcomes * len(sdp.states))
        + _workspace(solver, sizes, unknowns),
        f"A {solver} model with {outcomes} operators of dimension {dim}",
        "Most strategies reach far larger sizes with solver='native'.",
    )
    entries = sum(outcomes * block.states.dim**2 for block in blocks)
    limit = _MAX_COUPLED_ENTRIES if sdp.couples_blocks else _MAX_BLOCK_ENTRIES
    if len(blocks) > 1 and entries > limit:
        raise InvalidInputError(
            f"The operators in these {len(blocks)} blocks have {entries:,} entries, and the limit "
            f"for {solver} with this strategy is {limit:,}. Use solver='auto'."
        )


def _workspace(solver: str, sizes: list[int], unknowns: int) -> int:
    """The bytes of a solver's linear system, for complex cones of those `sizes`."""
    if solver == "SCS":
        return 0
    if solver == "MOSEK":
        # CVXPY hands it the dual of our model, in which each cone is a matrix variable and each of
        # our unknowns is one equation. So its one dense matrix has a row for each unknown.
        return _MOSEK_BYTES * unknowns**2
    return _BYTES_PER_ENTRY * sum(size**4 for size in sizes)  # A dense block for each cone.


def _require_installed(solver: str) -> None:
    if solver not in ("CLARABEL", "SCS") and solver not in cp.installed_solvers():
        remedy = "Install the 'mosek' extra, or use" if solver == "MOSEK" else "Use"
        raise InvalidInputError(
            f"solver {solver!r} is not installed. {remedy} 'auto', 'native', 'CLARABEL' or 'SCS'."
        )


def solve_dual(sdp: SDP, solver: str) -> Solution:
    """Solve the dual problem. Its multipliers are the POVM; neither is exactly feasible."""
    dim = sdp.states.dim
    supports = [np.eye(dim) if len(rows) == dim else rows for rows in sdp.all_supports()]
    real = not any(map(np.iscomplexobj, [sdp.states.rows, *sdp.all_supports()]))
    standard, offsets = sdp.standardised()
    gains = standard.gains.stack
    operator = _hermitian(dim, real)
    mixture = cp.Variable(len(gains), nonneg=True) if len(gains) > 1 else cp.Constant(np.ones(1))
    multipliers = [cp.Variable(nonneg=not constraint.exact) for constraint in sdp.constraints]
    witnesses = [_hermitian(dim, real) for _ in sdp.image_supports()]

    # C_j is a sum of these terms: an unknown, times its operator for each outcome j.
    terms = [(mixture[index], sdp.operators(weights)) for index, weights in enumerate(gains)]
    for multiplier, constraint in zip(multipliers, sdp.constraints):
        terms.append((-multiplier, sdp.operators(constraint.weights)))

    def positive_on(rows: Array, matrix: cp.Expression) -> cp.Constraint:
        return _positive(matrix if len(rows) == dim else rows @ matrix @ dagger(rows), real)

    slacks = {}
    for j, support in enumerate(supports):
        slack = operator - sum(unknown * parts[j] for unknown, parts in terms if parts[j].any())
        for cone, witness in zip(sdp.cones, witnesses[j :: len(supports)]):
            flat = cp.vec(witness, order="C")[cone.permutation]
            slack = slack - cp.reshape(flat, (dim, dim), order="C")
        if len(support):
            slacks[j] = positive_on(support, slack)

    bound = cp.real(cp.trace(operator)) if operator.is_complex() else cp.trace(operator)
    for multiplier, constraint in zip(multipliers, sdp.constraints):
        bound = bound + multiplier * constraint.bound
    rules = list(slacks.values())
    for witness, rows in zip(witnesses, sdp.image_supports()):
        if len(rows):
            rules.append(positive_on(rows, witness))
    if len(gains) > 1:
        rules.append(cp.sum(mixture) == 1)
    settings = _POLISHED_SETTINGS if sdp.form is Form.UNCONSTRAINED else _SETTINGS
    _run(cp.Problem(cp.Minimize(bound), rules), solver, settings.get(solver, {}))

    blocks = list(supports)
    for j, positive in slacks.items():
        blocks[j] = root_rows(_multiplier(positive, real)) @ supports[j]
    prices = Prices(mixture.value, np.array([each.value for each in multipliers], float))
    values = [np.zeros((dim, dim)) if each.value is None else each.value for each in witnesses]
    dual = Dual(operator.value, prices, np.array(values))
    return Solution.of(Factors.from_blocks(blocks), sdp.destandardised(dual, offsets))


def solve_extension(
    weighted: Array, maps: Maps, solver: str
) -> tuple[Array, Array, tuple[Array, ...]]:
    """Nearly optimal X_j, Y and witnesses, in the symbols of `two_parties.extensions`."""
    _require_installed(solver)
    (marginal, images), real = maps, not weighted.imag.any()
    sizes = [math.isqrt(image.shape[0]) for image in images]
    unknowns = weighted.shape[1] ** 2 + len(weighted) * sum(size**2 for size in sizes)
    # A real matrix has half as many unknowns as a complex one, and its cone is half as wide.
    saving = (4 if solver == "MOSEK" else 16) if real else 1
    workspace = _workspace(solver, sizes * len(weighted), unknowns) // saving
    require_memory(workspace, f"A {solver} model of this extension", "Use solver='SCS'.")

    def pulled_back(linear_map: scipy.sparse.csr_array, matrix: cp.Expression) -> cp.Expression:
        size = math.isqrt(linear_map.shape[1])
        return cp.reshape(linear_map.T @ cp.vec(matrix, order="C"), (size, size), order="C")

    operator = _hermitian(weighted.shape[1], real)
    witnesses = [[_hermitian(size, real) for size in sizes] for _ in weighted]
    slacks = []
    for state, own in zip(weighted.real if real else weighted, witnesses):
        slack = pulled_back(marginal, operator - state) - sum(map(pulled_back, images, own))
        slacks.append(_positive(slack, real))
    rules = [*slacks, *(_positive(witness, real) for own in witnesses for witness in own)]
    bound = cp.trace(operator) if real else cp.real(cp.trace(operator))
    _run(cp.Problem(cp.Minimize(bound), rules), solver, _EXTENSION_SETTINGS.get(solver, {}))
    by_image = tuple(np.array([witness.value for witness in each]) for each in zip(*witnesses))
    return np.array([_multiplier(slack, real) for slack in slacks]), operator.value, by_image


def positive_blocks(spaces: list[Array], solver: str) -> Factors:
    """Operators inside `spaces` (orthonormal rows) whose sum is as near to 1 as possible."""
    real = not any(map(np.iscomplexobj, spaces))
    unknowns = {i: _hermitian(len(space), real) for i, space in enumerate(spaces) if len(space)}
    total = sum(dagger(spaces[i]) @ block @ spaces[i] for i, block in unknowns.items())
    residual = cp.vec(total - np.eye(spaces[0].shape[1]), order="C")
    parts = residual if real else cp.hstack([cp.real(residual), cp.imag(residual)])
    cones = [_positive(block, real) for block in unknowns.values()]
    _run(cp.Problem(cp.Minimize(cp.norm(parts)), cones), solver, _POLISHED_SETTINGS.get(solver, {}))
    return Factors.from_blocks(
        [root_rows(unknowns[i].value) @ s if len(s) else s for i, s in enumerate(spaces)]
    )


def _hermitian(dim: int, real: bool) -> cp.Expression:
    if real or dim == 1:
        return cp.Variable((dim, dim), symmetric=True)
    return cp.Variable((dim, dim), hermitian=True)


def _positive(matrix: cp.Expression, real: bool) -> cp.Constraint:
    """`matrix` ≥ 0 as a real constraint, whose multiplier cannot come back conjugated."""
    if real:
        return matrix >> 0
    zero = np.zeros(matrix.shape)
    re, im = (cp.real(matrix), cp.imag(matrix)) if matrix.is_complex() else (matrix, zero)
    return cp.bmat([[re, -im], [im, re]]) >> 0


def _multiplier(cone: cp.Constraint, real: bool) -> Array:
    """The Hermitian multiplier of a constraint from `_positive`."""
    value = np.atleast_2d(cone.dual_value)
    if not real:
        top, bottom = (np.hsplit(half, 2) for half in np.vsplit(value, 2))
        value = top[0] + bottom[1] + 1j * (bottom[0] - top[1])
    return hermitian_part(value)


def _run(problem: cp.Problem, solver: str, settings: dict[str, float]) -> None:
    try:
        # These are the steps of problem.solve without its warning, which only guesses at what
        # the certificate measures. Filtering that warning would not be safe in threads.
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(settings))
        raw = chain.solve_via_data(problem, data, solver_opts=dict(settings))
        if solver == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        solution = chain.invert(raw, inverse)
    except Exception as error:  # Solvers raise their own types, such as mosek.Error.
        cause = "has no usable licence" if "licen" in str(error).lower() else "failed"
        raise OptDetectError(
            f"The solver {solver} {cause} ({' '.join(str(error).split())[:200]}). "
            "Use solver='auto', which needs no licence, or another semidefinite solver."
        ) from error
    if solution.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):  # The dual is what is solved.
        raise InvalidInputError(INFEASIBLE)
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        raise OptDetectError(
            f"The solver {solver} ended with status {solution.status!r}. Try another solver."
        )
    problem.unpack(solution)
