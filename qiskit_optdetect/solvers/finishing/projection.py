"""Move nearly feasible rows V onto the constraints, without raising any rank.

The equations are V†V = 1 and the active linear constraints, with each outcome's rows inside its
support. They are solved by Newton steps of least norm. See "Finishing" in
docs/explanation/mathematics.md.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part, polar
from qiskit_optdetect.solvers.sdp import SDP

_MAX_STEPS = 40
_PATIENCE = 4  # Steps in which the miss has to halve.
_MAX_LSQR_STEPS = 300


def projected(povm: Factors, sdp: SDP, multipliers: Array | float = 0.0) -> Factors | None:
    """A feasible POVM near `povm`; None if its ranks allow none.

    If an inequality's entry in `multipliers` exceeds its slack, it is made to hold with equality.
    """
    if len(povm.rows) < povm.dim:
        return None
    projectors = [dagger(support) @ support for support in sdp.supports or []]
    if projectors:
        povm = povm.with_rows(_inside(povm, povm.rows, projectors))
    states, constraints = sdp.states, sdp.constraints
    # As constraint by row of the POVM by row of the states.
    weights = np.reshape(
        [constraint.weights.T[povm.owners][:, states.owners] for constraint in constraints],
        (-1, len(povm.rows), len(states.rows)),
    )
    bounds = np.array([constraint.bound for constraint in constraints])
    is_active = np.array([constraint.exact for constraint in constraints], bool)
    unused_slack = np.minimum(multipliers, tolerances.PRUNABLE * np.abs(bounds))
    # A small bound has to be met to its own digits.
    allowed = tolerances.SPECTRUM * np.sqrt(np.clip(np.abs(bounds), tolerances.TIE, 1))

    misses: list[float] = []
    for _ in range(_MAX_STEPS):
        if not projectors:
            povm = povm.with_rows(polar(povm.rows))
        amplitudes = povm.rows @ dagger(states.rows)
        excess = np.tensordot(weights, np.abs(amplitudes) ** 2) - bounds
        is_active |= excess > -unused_slack
        defect = dagger(povm.rows) @ povm.rows - np.eye(povm.dim)
        incompleteness = np.abs(defect).max()
        meets_constraints = (np.abs(excess) <= allowed)[is_active].all()
        if incompleteness > 1 or (incompleteness <= tolerances.SPECTRUM and meets_constraints):
            break
        misses.append(incompleteness + np.abs(excess[is_active]).sum())
        if len(misses) > _PATIENCE and misses[-1] > misses[-1 - _PATIENCE] / 2:
            break
        # Half the gradient of each active constraint, shaped like the rows.
        slopes = (weights[is_active] * amplitudes) @ states.rows
        if projectors:
            step = _least_step(povm, projectors, slopes, _joined(defect, excess[is_active]))
        else:
            (step,) = tangent_steps([povm.rows], [slopes], excess[is_active])
        povm = povm.with_rows(povm.rows - step)
    return None if sdp.primal_fault(povm) else povm


def tangent_steps(rows: Sequence[Array], slopes: Sequence[Array], excess: Array) -> list[Array]:
    """The shortest steps that meet the constraints and keep V†V = 1, both to first order.

    Args:
        rows: The isometry V of each block.
        slopes: For each block, half the gradient of each constraint by V.
        excess: How far each constraint is above its bound, summed over the blocks.

    Returns:
        For each block, the step to subtract from V.
    """
    tangents = [each - v @ hermitian_part(dagger(v) @ each) for v, each in zip(rows, slopes)]
    flat = np.hstack([each.reshape(len(excess), v.size) for v, each in zip(rows, tangents)])
    step = np.linalg.lstsq(2 * flat.view(float), excess, tolerances.ROUNDING)[0].view(flat.dtype)
    parts = np.split(step, np.cumsum([v.size for v in rows])[:-1])
    return [part.reshape(v.shape) for v, part in zip(rows, parts)]


def _least_step(povm: Factors, projectors: list[Array], slopes: Array, residual: Array) -> Array:
    """The shortest step within the supports that removes the residual, to first order.

    Args:
        povm: The present rows V.
        projectors: The projector on each outcome's support.
        slopes: Half the gradient of each active constraint by V.
        residual: The misses of those constraints and of V†V = 1, as `_joined` gives them.
    """
    rows, count = povm.rows, len(slopes)

    def jacobian_times(flat: Array) -> Array:
        step = _inside(povm, flat.view(rows.dtype).reshape(rows.shape), projectors)
        half = dagger(rows) @ step
        return _joined(half + dagger(half), 2 * np.tensordot(slopes, step.conj()).real)

    def transpose_times(flat: Array) -> Array:
        square = flat[count:].view(rows.dtype).reshape(povm.dim, povm.dim)
        step = rows @ (square + dagger(square)) + 2 * np.tensordot(flat[:count], slopes, axes=1)
        return _inside(povm, step, projectors).ravel().view(float)

    shape = len(residual), rows.size * rows.itemsize // 8
    jacobian = scipy.sparse.linalg.LinearOperator(
        shape, matvec=jacobian_times, rmatvec=transpose_times, dtype=float
    )
    found = scipy.sparse.linalg.lsqr(
        jacobian, residual, conlim=1 / tolerances.KERNEL, iter_lim=_MAX_LSQR_STEPS
    )
    step: Array = found[0].view(rows.dtype).reshape(rows.shape)
    return step


def _inside(povm: Factors, rows: Array, projectors: list[Array]) -> Array:
    """Each outcome's share of `rows`, projected on its support."""
    blocks = povm.with_rows(rows).blocks()
    return np.concatenate([block @ projector for block, projector in zip(blocks, projectors)])


def _joined(square: Array, numbers: Array) -> Array:
    """The residuals of the linear constraints and of V†V = 1, as one real vector."""
    return np.concatenate([numbers, square.ravel().view(float)])
