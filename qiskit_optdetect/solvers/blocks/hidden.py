"""Find the blocks that states share in some basis, when their own basis hides them.

A subspace that every state leaves invariant is also invariant under any real combination A of the
states. So each eigenvector of a random A lies within one such subspace, and in A's eigenbasis a
second random combination shows the blocks as its pattern of zeros.
"""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import sparsity, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, thin_rows
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.constrained import steering
from qiskit_optdetect.solvers.request import Solver, SolveRequest
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution

_LEAST_DIM = 32  # In a smaller dimension the whole problem is quick.
_LARGEST_SHARE = 2 / 3  # If one block has more of the dimensions than this, splitting does not pay.


def may_save_time(request: SolveRequest) -> bool:
    """Whether a problem is slow enough in one block to look for hidden ones."""
    sdp, states = request.sdp.first, request.sdp.first.states
    is_quick = states.dim < _LEAST_DIM or states.is_pure or sdp.num_outcomes <= 2
    # Minimum error and its close relatives have iterations that beat the search over blocks.
    has_own_method = sdp.gains.diagonal is not None or sdp.form in steering.FORMS
    # On a proper face, a guess could gain the square root of its rounding by leaving the face.
    is_delicate = request.face.is_proper or sdp.needs_whole_space
    is_whole = len(request.sdp.blocks) == 1 and not request.is_part
    return (
        is_whole and request.options.is_native and not (is_quick or has_own_method or is_delicate)
    )


def guess(request: SolveRequest, solver: Solver) -> Solution | None:
    """The solution in the hidden blocks; None if there are none worth using.

    Whatever joins two blocks is rounding, and is left out. So this is only a guess for the real
    states.
    """
    sdp, bases = request.sdp.first, block_bases(request.sdp.first.states)
    if not bases:
        return None
    blocks = BlockSDP([_restricted(sdp, basis) for basis in bases])
    try:
        found = solver(SolveRequest(blocks, replace(request.options, tol=request.options.tol / 2)))
    except InvalidInputError:  # Only the real states can prove that a problem is infeasible.
        return None
    parts = [(1.0, povm.with_rows(povm.rows @ basis)) for povm, basis in zip(found.povms, bases)]
    operators = [dagger(basis) @ dual.operator @ basis for dual, basis in zip(found.duals, bases)]
    return Solution.of(Factors.mixture(parts), Dual(np.sum(operators, axis=0), found.prices))


def block_bases(states: Factors) -> list[Array]:
    """Orthonormal rows that span each block; empty if splitting does not pay."""
    weights = np.random.default_rng(0).uniform(-1, 1, (2, len(states)))[:, states.owners]
    _, basis = np.linalg.eigh(dagger(states.rows) * weights[0] @ states.rows)
    rows = states.rows @ basis
    second = np.abs(dagger(rows) * weights[1] @ rows)
    is_joined = second > tolerances.HIDDEN_BLOCK * second.max()
    groups = sparsity.column_groups(is_joined | np.eye(states.dim, dtype=bool))
    if groups is None:
        return []
    # A direction in which the states have almost no weight, such as a high photon number of a
    # thermal state, looks like a block of its own. Splitting off only those would save nothing.
    sizes = np.bincount(groups[is_joined.any(axis=1)])
    if sizes.max() > _LARGEST_SHARE * sizes.sum():
        return []
    return [dagger(basis[:, groups == group]) for group in range(groups.max() + 1)]


def _restricted(sdp: SDP, basis: Array) -> SDP:
    """The problem in one block. The supports follow from the states, so they split as those do."""
    factors = [thin_rows(each, tolerances.SPAN) for each in sdp.states.on_basis(basis).blocks()]
    states = Factors.from_blocks(factors)
    states = states.kept(np.linalg.norm(states.rows, axis=1) > tolerances.HIDDEN_BLOCK)
    return replace(sdp, states=states, supports=sdp.supports_on(basis))
