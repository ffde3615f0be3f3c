"""Solve each block by itself, for gains that no constraint ties to the other blocks.

Each block is rescaled to look like a whole problem: its states get the trace 1, and its gains the
range 1. The block's *weight* is the range that its gains had before the rescaling, and so says how
much the block matters.
"""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, positive_part
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.request import Solver, SolveRequest
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.scoring import Form

#: Each block is solved to at least this share of its weight, so a tiny total error has three
#: digits.
DIGITS = 1e-3


def is_suitable(request: SolveRequest) -> bool:
    """Whether there are several blocks or skipped rows, and nothing ties the blocks together."""
    sdp = request.sdp
    return (len(sdp.blocks) > 1 or sdp.skipped is not None) and not sdp.first.couples_blocks


def solve(
    request: SolveRequest, gains: Gains, tol: float, solver: Solver, negligible: float = 0.0
) -> Solution:
    """An exact POVM and a feasible X for each block, for the one objective of `gains`.

    `tol` is the gap of all blocks together. A block whose weight is at most `negligible` always
    gives the same answer.
    """
    blocks = request.sdp.blocks
    share = replace(request.options, tol=tol / len(blocks))
    found = []
    for index, block in enumerate(blocks):
        alone = SolveRequest(BlockSDP([block]), share, starts=request.starts[index : index + 1])
        found.append(_solve_block(alone, gains, solver, negligible))
    povms, operators = zip(*found)
    return Solution(povms, tuple(map(Dual, operators)))


def _solve_block(
    request: SolveRequest, gains: Gains, solver: Solver, negligible: float
) -> tuple[Factors, Array]:
    """The POVM and the dual operator X of one block."""
    sdp, table, tol = request.sdp.first, gains.table, request.options.tol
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
    possible = gains if is_possible.all() else Gains(table[:, is_possible])
    whole = SDP(states.scaled(1 / traces), possible.weighted(traces / weight))
    if has_subspaces:
        supports = [support for support in sdp.all_supports() if len(support)]
        whole = replace(whole, form=Form.GENERAL, supports=supports)
    options = replace(request.options, tol=min(tol / weight, DIGITS))
    starts = request.starts if is_free.all() else ()
    found = solver(SolveRequest(BlockSDP([whole]), options, starts=starts, is_part=True))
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
