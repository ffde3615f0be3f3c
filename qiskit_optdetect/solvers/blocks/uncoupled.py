"""Solve each block by itself, for gains that no constraint ties to the other blocks.

Each block is rescaled to look like a whole problem: its states get the trace 1, and its gains the
range 1. The block's *weight* is the range that its gains had before the rescaling, and so says how
much the block matters.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, positive_part
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers import methods
from qiskit_optdetect.solvers.methods import Options, SolveRequest
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.objective import full_gains
from qiskit_optdetect.strategies.scoring import Form

#: Each block is solved to at least this share of its weight, so a tiny total error has three
#: digits.
DIGITS = 1e-3


def solve(
    sdps: list[SDP],
    gains: Array,
    tol: float,
    options: Options,
    negligible: float = 0.0,
    starts: Sequence[Factors] = (),
) -> Solution:
    """An exact POVM and a feasible X for each block.

    Args:
        sdps: The states and the supports of each block.
        gains: One objective, as in `SDP`.
        tol: The gap of all blocks together.
        options: The solver, and where to report.
        negligible: A block of at most this weight always gives the same answer.
        starts: For each block, its optimal POVM for similar gains, if that is known.
    """
    table, share = full_gains(gains)[0], replace(options, tol=tol / len(sdps))
    povms, operators = zip(
        *(
            _solve_block(SolveRequest(sdp, share, start=start), gains, table, negligible)
            for sdp, start in zip_longest(sdps, starts)
        )
    )
    return Solution(povms, tuple(map(Dual, operators)))


def _solve_block(
    request: SolveRequest, gains: Array, table: Array, negligible: float
) -> tuple[Factors, Array]:
    """The POVM and the dual operator X of one block.

    Args:
        request: The block, with its share of the gap.
        gains: One objective, as in `SDP`.
        table: The same gains, written out as states by outcomes.
        negligible: Up to this weight, the block always gives the same answer.
    """
    sdp, tol = request.sdp, request.options.tol
    states, dim = sdp.states, sdp.states.dim
    sizes = np.array(
        [dim] * sdp.num_outcomes if sdp.supports is None else [*map(len, sdp.supports)]
    )
    is_possible, is_free = sizes > 0, sizes == dim
    if not is_possible.any():
        raise InvalidInputError(INFEASIBLE)
    traces = states.traces().clip(tolerances.NEGLIGIBLE)
    weighted = table[:, is_possible] * traces[:, None]
    weight = float(np.ptp(weighted, axis=1).sum())
    # States that do not reach this block cannot make one answer better than another here.
    is_negligible = weight <= negligible or not np.ptp(weighted[states.ranks > 0], axis=1).any()

    has_subspaces = (is_possible != is_free).any()
    if is_free.any() and (dim == 1 or is_negligible or has_subspaces):
        best = int(np.where(is_free, traces @ table, -np.inf).argmax())
        operator, gap = _bound_for_constant(sdp, table, best)
        if dim == 1 or is_negligible or gap <= tol:
            return Factors.always(best, sdp.num_outcomes, dim), operator

    weight = max(weight, tolerances.NEGLIGIBLE)
    whole = SDP(
        states.scaled(1 / traces), (gains * traces if gains.ndim == 1 else weighted[None]) / weight
    )
    if has_subspaces:
        supports = [support for support in sdp.all_supports() if len(support)]
        whole = replace(whole, form=Form.GENERAL, supports=supports)
    options = replace(request.options, tol=min(tol / weight, DIGITS))
    found = methods.solve(
        SolveRequest(whole, options, start=request.start if is_free.all() else None)
    )
    ranks = np.zeros(sdp.num_outcomes, int)
    ranks[is_possible] = found.povm.ranks
    return Factors(found.povm.rows, ranks), weight * found.dual.operator


def _bound_for_constant(sdp: SDP, table: Array, best: int) -> tuple[Array, float]:
    """A feasible X for always giving the answer `best`, and what any other POVM could gain."""
    states = sdp.states
    operator = (dagger(states.rows) * table[states.owners, best]) @ states.rows
    if states.dim == 1:  # In dimension 1, the best constant answer is the optimum.
        return operator, 0.0
    extra = np.zeros_like(operator)
    for gains, support in zip(table.T, sdp.all_supports()):
        advantage = sdp.operator_in_basis(gains - table[:, best], support)
        extra = extra + dagger(support) @ positive_part(advantage) @ support
    return operator + extra, float(extra.trace().real)
