"""Find the face on which a problem has an interior.

For linear constraints that is the work of `implied_zeros`. Under `ppt`, each outcome needs an
interior operator S, and perhaps an exposer Q; `ppt_face` defines both. With S = K†BK on the support
K, the interior-point method minimises t over B + t ≥ 0 and S^Γ + t ≥ 0, at a fixed trace of B. A
negative t gives an interior operator.
Otherwise the multiplier of the second condition is an exposer, and S is interior on its face.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import (
    Array,
    LinearSolver,
    dagger,
    hermitian_part,
    lu_solver,
    positive_part,
)
from qiskit_optdetect.core.packing import packed, packed_congruence, unpacked
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.general.interior_point import Blocks, Point, follow_central_path
from qiskit_optdetect.solvers.implied_zeros import implied_zeros
from qiskit_optdetect.solvers.ppt_face import PPTFace
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Face
from qiskit_optdetect.strategies.cones import Cone
from qiskit_optdetect.strategies.scoring import Form

_MAX_DIM = 42  # A step costs d⁶.
_PROJECTIONS = 100
_NEWTON_STEPS = 8
_MAX_LSQR_STEPS = 2000
_ROOM = 0.1  # An interior operator with this least eigenvalue, for a mean of 1, is good enough.


def face_of(blocks: Sequence[SDP], report: Report) -> Face:
    """The face of the problem that has those `blocks`. With `ppt` it has only one."""
    sdp = blocks[0]
    if sdp.form is Form.CONIC and sdp.supports is not None:
        found = [_exposer_and_interior(sdp.cones[0], each, report) for each in sdp.supports]
        exposers, interiors = map(np.array, zip(*found))
        return Face(exposers=exposers, interiors=interiors)
    if sdp.form is Form.GENERAL and sdp.constraints and not _has_room(sdp):
        parts = [(block.states, block.all_supports()) for block in blocks]
        zeros = implied_zeros(parts, sdp.constraints)
        if zeros.all(axis=1).any():  # Some state could give no outcome at all.
            raise InvalidInputError(INFEASIBLE)
        return Face(zeros)
    return Face()


def _has_room(sdp: SDP) -> bool:
    """Whether some answer that ignores the state is strictly inside every constraint."""
    if sdp.supports is not None or any(each.exact for each in sdp.constraints):
        return False
    slacks = np.array([each.bound - each.weights.sum(axis=0) for each in sdp.constraints])
    return bool((slacks.min(axis=0) > tolerances.ROUNDING).any())


def _exposer_and_interior(cone: Cone, support: Array, report: Report) -> tuple[Array, Array]:
    """Q and S for one outcome. Either is 0 if there is none, or if none is found."""
    dim = support.shape[1]
    nothing = np.zeros((dim, dim), support.dtype)
    whole = PPTFace.of(cone, support, nothing, nothing)
    interior = _by_projections(whole)
    if interior is not None:
        return nothing, interior
    if dim > _MAX_DIM:
        return nothing, nothing

    form = _MostInterior(whole)
    roots = [np.eye(size, dtype=complex)[None] / np.sqrt(sum(support.shape)) for size in form.sizes]
    start = Point(roots, dim * form.bounds)
    end = follow_central_path(form, start, tolerances.TIE, report, floor=-_ROOM)
    is_real = support.dtype.kind == "f"
    interior = form.operator(end.y).real if is_real else form.operator(end.y)
    if abs(end.y[-1]) < tolerances.CONIC_WARNING:
        exposer = dagger(end.roots[1][0]) @ end.roots[1][0]
        pair = np.array(_polished(whole, exposer, interior))
        exposer, on_face = pair.real if is_real else pair
        # A face that is tangent to the cone is known to too few digits, and fails this test.
        if PPTFace.of(cone, support, exposer, on_face).is_narrowed:
            return exposer, on_face
    return nothing, interior


def _by_projections(face: PPTFace) -> Array | None:
    """Lift S above 1 on the support, and S^Γ above 1, in turn. That is quick if there is room."""
    support = face.support
    identity, inner_identity = np.eye(support.shape[1]), np.eye(len(support))
    interior: Array = dagger(support) @ support
    for _ in range(_PROJECTIONS):
        if not len(support) or face.lowest_eigenvalues(interior).min() > _ROOM:
            return interior
        lacking = face.cone.image(positive_part(identity - face.cone.image(interior)))
        inner = support @ (interior + 2 * lacking) @ dagger(support)
        inner += positive_part(inner_identity - inner)
        interior = dagger(support) @ inner @ support
    return None


def _polished(face: PPTFace, exposer: Array, interior: Array) -> tuple[Array, Array]:
    """Newton steps towards Q S^Γ = 0 and K Q^Γ S = 0. The search gives only half of the digits."""
    projector, flip = dagger(face.support) @ face.support, face.cone.image
    shape = 2, *exposer.shape

    def products(first: Array, second: Array) -> Array:
        both = np.array([first @ flip(second), projector @ flip(first) @ second])
        return both.ravel().view(float)

    def as_pair(numbers: Array) -> tuple[Array, Array]:
        first, second = unpacked(numbers.reshape(shape))
        return first, projector @ second @ projector

    def jacobian_times(numbers: Array) -> Array:
        first, second = as_pair(numbers)
        change: Array = products(first, interior) + products(exposer, second)
        return change

    def transpose_times(numbers: Array) -> Array:
        outer, inner = numbers.view(complex).reshape(shape)
        first = outer @ flip(interior) + flip(projector @ inner @ interior)
        second = projector @ (flip(exposer @ outer) + flip(exposer) @ projector @ inner) @ projector
        return packed(hermitian_part(np.array([first, second])))

    size = 2 * exposer.size
    jacobian = LinearOperator((2 * size, size), jacobian_times, transpose_times, dtype=float)
    exposer, interior = (each / np.linalg.norm(each) for each in (exposer, interior))
    for _ in range(_NEWTON_STEPS):
        residual = products(exposer, interior)
        if np.abs(residual).max() <= tolerances.TIE:
            break
        step = lsqr(
            jacobian,
            residual,
            atol=tolerances.FLAT,
            btol=tolerances.DEPENDENT,
            iter_lim=_MAX_LSQR_STEPS,
        )[0]
        first, second = as_pair(step)
        exposer, interior = exposer - first, interior - second
    return exposer, interior


class _MostInterior:
    """The standard form of the search. Its unknowns are the packed entries of B − 1, and then t.

    The last diagonal entry of B is no unknown, for it makes up the trace.
    """

    def __init__(self, face: PPTFace) -> None:
        self.face = face
        self.sizes = face.support.shape
        projector = dagger(face.support) @ face.support
        self.costs = [-np.eye(self.sizes[0])[None] + 0j, -face.cone.image(projector)[None] + 0j]
        self.bounds = np.eye(1, self.sizes[0] ** 2, self.sizes[0] ** 2 - 1)[0]
        # What each unknown adds to the two slacks, as columns of packed matrices.
        inner = np.eye(self.sizes[0] ** 2)
        inner[-1] = -np.eye(self.sizes[0]).ravel()
        outer = packed_congruence(dagger(face.support)[None])[face.cone.permutation] @ inner
        inner[:, -1], outer[:, -1] = (np.eye(size).ravel() for size in self.sizes)
        self._effects = inner, outer

    def operator(self, y: Array) -> Array:
        """The operator S for those unknowns."""
        inner = self.adjoint(np.append(y[:-1], 1))[0][0]
        operator: Array = dagger(self.face.support) @ inner @ self.face.support
        return operator

    def apply(self, blocks: Blocks) -> Array:
        values: Array = packed(blocks[0]) @ self._effects[0] + packed(blocks[1]) @ self._effects[1]
        return values

    def adjoint(self, y: Array) -> Blocks:
        pairs = zip(self._effects, self.costs)
        return [unpacked((effects @ y).reshape(cost.shape)) for effects, cost in pairs]

    def schur_solver(self, scalings: Blocks) -> LinearSolver:
        inner, outer = (
            effects.T @ packed_congruence(scaling) @ effects
            for effects, scaling in zip(self._effects, scalings)
        )
        return lu_solver(inner + outer)
