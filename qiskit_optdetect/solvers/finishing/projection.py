"""Move nearly feasible rows V onto the constraints, without raising any rank.

The equations are V†V = 1 and the active linear constraints, with each outcome's rows inside its
support. The constraints apply to the sum over the blocks, so all blocks take their Newton steps of
least norm together. See "Finishing" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part, polar, slices
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.solution import Povms
from qiskit_optdetect.strategies.objective import Constraint, excesses

_MAX_STEPS = 40
_PATIENCE = 4  # Steps in which the miss has to halve.
_MAX_LSQR_STEPS = 300


def projected(
    povms: Povms, sdp: BlockSDP, limits: Sequence[Constraint], reach: Array | float = 0.0
) -> Povms | None:
    """A feasible POVM near `povms`; None if their ranks allow none.

    The `limits` are the constraints, and any others that should hold too. An inequality whose slack
    is below its entry in `reach` is made to hold with equality.
    """
    if any(len(povm.rows) < povm.dim for povm in povms):
        return None
    blocks = list(map(_Block, povms, sdp.all_states, (each.supports for each in sdp.blocks)))
    has_supports = sdp.first.supports is not None
    shape = -1, len(sdp.first.states), sdp.first.num_outcomes
    bounds = np.array([each.bound for each in limits])
    is_active = np.array([each.exact for each in limits], bool)
    # A small bound has to be met to its own digits.
    sizes = np.where(bounds, np.abs(bounds), 1)
    allowed = tolerances.SPECTRUM * np.sqrt(np.clip(sizes, tolerances.TIE, 1))

    misses: list[float] = []
    for _ in range(_MAX_STEPS):
        for block in () if has_supports else blocks:
            block.rows = polar(block.rows)
        povms = tuple(block.povm for block in blocks)
        excess = excesses(limits, sdp.confusion(povms)) if limits else bounds
        is_active |= excess > -reach
        defects = [dagger(povm.rows) @ povm.rows - np.eye(povm.dim) for povm in povms]
        incompleteness = max(np.abs(defect).max() for defect in defects)
        meets_constraints = (np.abs(excess) <= allowed)[is_active].all()
        if incompleteness > 1 or (incompleteness <= tolerances.SPECTRUM and meets_constraints):
            break
        misses.append(incompleteness + np.abs(excess[is_active]).sum())
        if len(misses) > _PATIENCE and misses[-1] > misses[-1 - _PATIENCE] / 2:
            break
        weights = np.reshape([each.weights for each in compress(limits, is_active)], shape)
        slopes = [block.slopes(weights) for block in blocks]
        if has_supports:
            step = _least_step(blocks, slopes, defects, excess[is_active])
        else:
            step = _tangent_step(blocks, slopes, excess[is_active])
        for block, part in zip(blocks, _split(step, [block.rows for block in blocks])):
            block.rows = block.rows - part
    return None if sdp.primal_fault(povms) else povms


class _Block:
    def __init__(self, povm: Factors, states: Factors, supports: list[Array] | None) -> None:
        self._start, self._states = povm, states
        self._projectors = [dagger(support) @ support for support in supports or []]
        self.rows = self.inside(povm.rows.astype(np.result_type(povm.rows, states.rows)))

    @property
    def povm(self) -> Factors:
        return self._start.with_rows(self.rows)

    def inside(self, rows: Array) -> Array:
        """Each outcome's share of `rows`, projected on its support."""
        if not self._projectors:
            return rows
        pairs = zip(self._start.with_rows(rows).blocks(), self._projectors)
        return np.concatenate([block @ projector for block, projector in pairs])

    def slopes(self, weights: Array) -> Array:
        """Half the gradient by V of each ⟨weights[c], P⟩."""
        states = self._states
        by_rows = weights.swapaxes(1, 2)[:, self._start.owners][:, :, states.owners]
        slopes: Array = (by_rows * (self.rows @ dagger(states.rows))) @ states.rows
        return slopes


def _tangent_step(blocks: list[_Block], slopes: list[Array], excess: Array) -> Array:
    """The shortest step that removes the `excess` and keeps V†V = 1, both to first order."""
    tangents = []
    for block, each in zip(blocks, slopes):
        tangent = each - block.rows @ hermitian_part(dagger(block.rows) @ each)
        tangents.append(tangent.reshape(len(excess), block.rows.size).view(float))
    step: Array = np.linalg.lstsq(2 * np.hstack(tangents), excess, tolerances.ROUNDING)[0]
    return step


def _least_step(
    blocks: list[_Block], slopes: list[Array], defects: list[Array], excess: Array
) -> Array:
    """The shortest step within the supports that removes the `excess` and each V†V − 1."""
    all_rows = [block.rows for block in blocks]

    def jacobian_times(flat: Array) -> Array:
        steps = list(map(_Block.inside, blocks, _split(flat, all_rows)))
        changes = sum(2 * np.tensordot(each, step.conj()).real for each, step in zip(slopes, steps))
        halves = [dagger(rows) @ step for rows, step in zip(all_rows, steps)]
        return _joined([np.asarray(changes), *(half + dagger(half) for half in halves)])

    def transpose_times(flat: Array) -> Array:
        numbers, *squares = _split(flat, [excess, *defects])
        steps = []
        for block, each, square in zip(blocks, slopes, squares):
            step = block.rows @ (square + dagger(square)) + 2 * np.tensordot(numbers, each, axes=1)
            steps.append(block.inside(step))
        return _joined(steps)

    residual = _joined([excess, *defects])
    shape = len(residual), len(_joined(all_rows))
    jacobian = scipy.sparse.linalg.LinearOperator(
        shape, matvec=jacobian_times, rmatvec=transpose_times, dtype=float
    )
    step: Array = scipy.sparse.linalg.lsqr(
        jacobian, residual, conlim=1 / tolerances.KERNEL, iter_lim=_MAX_LSQR_STEPS
    )[0]
    return step


def _joined(arrays: list[Array]) -> Array:
    """All real and imaginary parts as one vector."""
    return np.concatenate([array.ravel().view(float) for array in arrays])


def _split(flat: Array, like: list[Array]) -> list[Array]:
    """Undo `_joined`, for arrays of the same shapes and types as those in `like`."""
    parts = slices(array.nbytes // 8 for array in like)
    return [flat[part].view(array.dtype).reshape(array.shape) for part, array in zip(parts, like)]
