"""Facial reduction under `ppt`: find one outcome's exposers Q and its interior operator S.

`ppt_face` defines both. Let the rows K span the subspace that holds Π, and the rows T the one that
holds Π^Γ. One round has three steps.

1. Over the S = K†BK whose S^Γ lies in T, at a fixed trace, the interior-point method minimises t
   under B + t ≥ 0 and T S^Γ T† + t ≥ 0. If t is negative, S is interior.
2. Otherwise the multipliers of those two conditions give an exposer, whose kernels are the next K
   and T.
3. The search gives only half of the digits. Gauss-Newton steps on all exposers, S and the
   subspaces together give the rest.

One round mostly suffices. Damped states, whose supports touch the product vectors, need two.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import (
    Array,
    LinearSolver,
    dagger,
    lu_solver,
    polar,
    positive_part,
)
from qiskit_optdetect.core.packing import packed, packed_congruence, unpacked
from qiskit_optdetect.solvers.general.interior_point import (
    InteriorPoint,
    Stacks,
    follow_central_path,
)
from qiskit_optdetect.solvers.ppt_face import PPTFace
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.strategies.cones import Cone

_MAX_DIM = 42  # A step costs d⁶.
_MAX_ROUNDS = 4
_PROJECTIONS = 100
_NEWTON_STEPS = 30
_PATIENCE = 4  # Steps in which the residual has to halve.
_DIFFERENCE = 1e-5  # The step of a central difference, which is then right to ten digits.
# S is far enough inside once its least eigenvalue is this share of its mean eigenvalue.
_ROOM = 0.1


class _Reduction(NamedTuple):
    """The exposers so far, the subspaces that they leave, and S."""

    exposers: Array
    #: Orthonormal rows. The first few of each are K and T after any number of rounds.
    own: Array
    transposed: Array
    #: How many rows K and T have: at the start, and after each exposer.
    sizes: tuple[tuple[int, int], ...]
    #: B.
    inner: Array

    @property
    def subspaces(self) -> tuple[Array, Array]:
        """The present K and T."""
        own_size, transposed_size = self.sizes[-1]
        return self.own[..., :own_size, :], self.transposed[..., :transposed_size, :]

    @property
    def interior(self) -> Array:
        """S."""
        own, _ = self.subspaces
        interior: Array = dagger(own) @ self.inner @ own
        return interior


def exposers_and_interior(cone: Cone, support: Array, report: Report) -> tuple[Array, Array]:
    """The exposers, as a stack that may be empty, and S. That is 0 if none is found."""
    size, dim = support.shape
    none = np.zeros((0, dim, dim), support.dtype)
    interior = _by_projections(cone, support)
    if interior is not None:
        return none, interior
    state = _Reduction(none, support, np.eye(dim), ((size, dim),), np.eye(size))
    for _ in range(_MAX_ROUNDS if dim <= _MAX_DIM else 0):
        state, has_room = _next_round(state, cone, report)
        if len(state.exposers):
            state = _polished(state, cone)
        exposers, interior = state.exposers, state.interior
        if support.dtype.kind == "f":
            exposers, interior = exposers.real, interior.real
        if not len(exposers) or PPTFace.of(cone, support, exposers, interior).is_narrowed:
            return exposers, interior
        if has_room or not len(state.inner):
            break
    return none, np.zeros((dim, dim), support.dtype)


def _by_projections(cone: Cone, support: Array) -> Array | None:
    """Look for S by raising the eigenvalues of S and of S^Γ to 1 in turn; None if that fails.

    This is far quicker than the interior-point method when the problem has a roomy interior.
    """
    identity, inner_identity = np.eye(support.shape[1]), np.eye(len(support))
    interior: Array = dagger(support) @ support
    face = PPTFace(cone, support, identity, interior)
    for _ in range(_PROJECTIONS):
        if not len(support) or face.lowest_eigenvalues(interior).min() > _ROOM:
            return interior
        lacking = cone.image(positive_part(identity - cone.image(interior)))
        inner = support @ (interior + 2 * lacking) @ dagger(support)
        inner += positive_part(inner_identity - inner)
        interior = dagger(support) @ inner @ support
    return None


def _next_round(state: _Reduction, cone: Cone, report: Report) -> tuple[_Reduction, bool]:
    """Steps 1 and 2. Also returns whether S is interior, so that no exposer was added."""
    own, transposed = state.subspaces
    size, dim = own.shape
    # On packed operators: B ↦ S^Γ, and B ↦ the part of S^Γ that lies outside T.
    to_transpose = packed_congruence(dagger(own)[None])[cone.permutation]
    inside = packed_congruence((dagger(transposed) @ transposed)[None])
    to_outside = to_transpose - inside @ to_transpose
    left, values, right = np.linalg.svd(to_outside, full_matrices=False)
    is_bound = values > tolerances.ROUGH_FACE
    allowed = right[~is_bound].T

    form = _MostInterior(allowed, packed_congruence(transposed[None]) @ to_transpose)
    # After the first round the subspaces are rough, and further digits would only follow that.
    gap = tolerances.INTERIOR if len(state.exposers) else tolerances.TIE
    room, inner, own_part, transposed_part = form.solve(gap, report)
    if room > tolerances.INTERIOR:
        return state._replace(inner=inner), True

    # Outside T the exposer is free. There it is chosen so that K Q^Γ K† is minus `own_part`.
    exposer = packed(dagger(transposed) @ transposed_part @ transposed)
    missing = packed(own_part) + exposer @ to_transpose
    exposer = exposer - left[:, is_bound] @ (right[is_bound] @ missing / values[is_bound])
    exposer = unpacked(exposer.reshape(dim, dim))
    scale = np.linalg.norm(exposer)

    # The kernels come first in the new order of the rows.
    own_values, own_vectors = np.linalg.eigh(own_part / scale)
    transposed_values, transposed_vectors = np.linalg.eigh(transposed_part / scale)
    own_size, transposed_size = (
        int((each < 10 * tolerances.EXPOSED).sum()) for each in (own_values, transposed_values)
    )
    inner = (dagger(own_vectors) @ inner @ own_vectors)[:own_size, :own_size]
    reduced = _Reduction(
        np.concatenate([state.exposers, [exposer / scale]]),
        np.vstack([dagger(own_vectors) @ own, state.own[size:]]),
        np.vstack([dagger(transposed_vectors) @ transposed, state.transposed[len(transposed) :]]),
        (*state.sizes, (own_size, transposed_size)),
        inner,
    )
    return reduced, False


def _polished(state: _Reduction, cone: Cone) -> _Reduction:
    """Step 3: damped Gauss-Newton steps of least norm."""
    state = state._replace(inner=state.inner / (np.linalg.norm(state.inner) or 1))
    count = state.exposers.size + len(state.own) ** 2 + state.transposed.size + state.inner.size
    nudges = _DIFFERENCE * np.eye(count)
    misses: list[float] = []
    for _ in range(_NEWTON_STEPS):
        residual = _residual(state, cone)
        misses.append(np.abs(residual).max(initial=0))
        has_stalled = len(misses) > _PATIENCE and misses[-1] > misses[-1 - _PATIENCE] / 2
        if misses[-1] <= tolerances.TIE or has_stalled:
            break
        ahead, behind = (_residual(_moved(state, each), cone) for each in (nudges, -nudges))
        slopes = (ahead - behind) / (2 * _DIFFERENCE)
        damping = max(float(residual @ residual), tolerances.SPECTRUM)
        step = lu_solver(slopes @ slopes.T + damping * np.eye(count))(slopes @ residual)
        state = _moved(state, -step)
        state = state._replace(own=polar(state.own), transposed=polar(state.transposed))
    return state


def _moved(state: _Reduction, step: Array) -> _Reduction:
    """Change each exposer and B, and turn the rows to first order. `step` may be a stack."""
    count, dim, _ = state.exposers.shape
    sides = [dim] * count + [len(state.own), dim, len(state.inner)]
    parts = np.split(step, np.cumsum(np.square(sides))[:-1], axis=-1)
    *by_exposer, own_turn, transposed_turn, by_inner = (
        unpacked(part.reshape(*step.shape[:-1], side, side)) for part, side in zip(parts, sides)
    )
    return _Reduction(
        np.array([exposer + change for exposer, change in zip(state.exposers, by_exposer)]),
        state.own + 1j * own_turn @ state.own,
        state.transposed + 1j * transposed_turn @ state.transposed,
        state.sizes,
        state.inner + by_inner,
    )


def _residual(state: _Reduction, cone: Cone) -> Array:
    """What must vanish: each exposer on the subspaces that it leaves, and S^Γ outside T."""
    parts = [state.transposed[..., state.sizes[-1][1] :, :] @ cone.image(state.interior)]
    for exposer, before, after in zip(state.exposers, state.sizes, state.sizes[1:]):
        sides = (state.own, cone.image(exposer)), (state.transposed, exposer)
        for (rows, operator), old_size, new_size in zip(sides, before, after):
            parts.append(rows[..., :old_size, :] @ operator @ dagger(rows[..., :new_size, :]))
    flat = [part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts]
    return np.concatenate(flat, axis=-1).view(float)


class _MostInterior:
    """The standard form of step 1. The unknowns are the moves of B that keep its trace, and t."""

    def __init__(self, allowed: Array, to_transpose: Array) -> None:
        """`allowed` has a column for each packed B, which `to_transpose` takes to T S^Γ T†."""
        self._sizes = [int(np.sqrt(len(each))) for each in (allowed, to_transpose)]
        identities = [np.eye(size).ravel() for size in self._sizes]
        traces = identities[0] @ allowed
        self._has_trace = np.linalg.norm(traces) > tolerances.ROUGH_FACE
        if not self._has_trace:
            return
        centre = allowed @ traces * self._sizes[0] / (traces @ traces)
        moves = allowed @ scipy.linalg.null_space(traces[None])
        starts = zip((centre, to_transpose @ centre), self._sizes)
        self.costs = [-unpacked(start.reshape(1, size, size)) for start, size in starts]
        #: What each unknown adds to the two slacks, as columns of packed matrices.
        self._effects = [
            np.column_stack(pair) for pair in zip((moves, to_transpose @ moves), identities)
        ]
        self.bounds = np.append(np.zeros(moves.shape[1]), 1)

    def solve(self, gap: float, report: Report) -> tuple[float, Array, Array, Array]:
        """Minimise t. Returns −t, B, and the multipliers of the two conditions.

        If t is not negative, those multipliers give an exposer: the first is −K Q^Γ K†, and the
        second is T Q T†.
        """
        identity, other = (np.eye(size) for size in self._sizes)
        if not self._has_trace:  # Then no B but 0 is positive.
            return -np.inf, 0 * identity, identity, 0 * other
        roots = [each[None] / np.sqrt(sum(self._sizes)) + 0j for each in (identity, other)]
        height = 2 * max(np.linalg.norm(cost) for cost in self.costs)
        start = InteriorPoint(roots, height * self.bounds)
        end = follow_central_path(self, start, gap, report, floor=-_ROOM)
        shift = float(end.y[-1])
        inner = (self.adjoint(end.y)[0] - self.costs[0])[0] - shift * identity
        own_part, transposed_part = (dagger(root[0]) @ root[0] for root in end.roots)
        return -shift, inner, own_part + shift * identity / len(identity), transposed_part

    def apply(self, blocks: Stacks) -> Array:
        values: Array = packed(blocks[0]) @ self._effects[0] + packed(blocks[1]) @ self._effects[1]
        return values

    def adjoint(self, y: Array) -> Stacks:
        pairs = zip(self._effects, self.costs)
        return [unpacked((effects @ y).reshape(cost.shape)) for effects, cost in pairs]

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        inner, outer = (
            effects.T @ packed_congruence(scaling) @ effects
            for effects, scaling in zip(self._effects, scalings)
        )
        return lu_solver(inner + outer)
