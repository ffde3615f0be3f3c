"""Two unitaries U and V: everything follows from the eigenphases of D = U†V.

Any experiment ends in two pure states, and the less they overlap, the better under every strategy.
Let θ be the shortest arc that holds the eigenphases. One use adds at most θ to the *angle*
2 arccos |overlap|, so k uses reach min(kθ, π), side by side or in turn. In turn that needs no
reference: undo U after each use. See "Adaptive uses" in docs/explanation/mathematics.md.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, polar
from qiskit_optdetect.model.channel_set import ChannelSet
from qiskit_optdetect.model.scheme import Between, Scheme


class Eigenphases(NamedTuple):
    """The arc of the eigenvalues of D = U†V, with the eigenvectors that the best probe needs."""

    #: θ, or π if it is more.
    arc: float
    #: Eigenvectors as columns: those at the start and the end of the arc, or three around 0.
    vectors: Array
    #: Their weights in the best probe for one use.
    weights: Array

    @classmethod
    def of(cls, first: Array, second: Array) -> "Eigenphases":
        """The outputs' overlap is a point in the convex hull of the eigenvalues.

        The nearest to 0 lies between the two ends of their arc, or is 0 itself, in a triangle.
        """
        triangle, vectors = scipy.linalg.schur(dagger(first) @ second, output="complex")
        eigenvalues = triangle.diagonal()
        angles = np.angle(eigenvalues)
        order = np.argsort(angles, kind="stable")
        gaps = np.diff(angles[order], append=angles.min() + 2 * np.pi)
        if gaps.max() >= np.pi - tolerances.GAP:
            start, end = order[[(gaps.argmax() + 1) % len(order), gaps.argmax()]]
            arc = abs(float(np.angle(eigenvalues[end] / eigenvalues[start])))
            return cls(arc, vectors[:, [start, end]], np.full(2, 0.5))
        opposite = np.searchsorted(angles[order], angles.min() + np.pi)
        chosen = order[[0, opposite - 1, opposite]]
        corners = np.array([eigenvalues[chosen].real, eigenvalues[chosen].imag, np.ones(3)])
        return cls(np.pi, vectors[:, chosen], np.linalg.solve(corners, [0, 0, 1]).clip(0))

    @property
    def probe(self) -> Array:
        """The best probe for one use, as a matrix with one row."""
        return (self.vectors @ np.sqrt(self.weights))[None]


def common_eigenbasis(channels: ChannelSet) -> Array | None:
    """For unitaries U_i: columns that make every U_0† U_i diagonal, on all uses; else None."""
    if sum(map(len, channels.kraus)) > len(channels) or channels.input_dim != channels.output_dim:
        return None
    relative = dagger(channels.kraus[0]) @ np.concatenate(channels.kraus)
    # A generic combination has no eigenspace that the unitaries themselves would split.
    weights = np.random.default_rng(0).normal(size=2 * len(relative)).view(complex)
    _, vectors = scipy.linalg.schur(np.tensordot(weights, relative, 1), output="complex")
    off_diagonal = dagger(vectors) @ relative @ vectors * (1 - np.eye(len(vectors)))
    if np.abs(off_diagonal).max() > tolerances.COMMUTING:
        return None
    basis: Array = reduce(np.kron, [vectors] * channels.uses)
    return basis


def in_turn(first: Array, second: Array, uses: int) -> Scheme:
    phases = Eigenphases.of(first, second)
    undo = dagger(first)
    if uses * phases.arc <= np.pi + tolerances.ROUNDING:
        return Scheme(phases.probe, (Between(undo, uses - 1),))

    # Uses that are not needed come first, and meet an eigenvector, which gains only a phase.
    needed = math.ceil((np.pi - tolerances.ROUNDING) / phases.arc)
    probe, steps = phases.probe, []
    if needed < uses:
        probe = phases.vectors[:, :1].T
        start = _unitary_taking(probe.T, phases.probe.T)
        steps += [Between(undo, uses - needed - 1), Between(start @ undo)]
    if needed > 1:
        steps += [Between(undo, needed - 2), Between(_last_turn(phases, needed - 1) @ undo)]
    return Scheme(probe, tuple(step for step in steps if step.repeats))


def angle_between(first: Array, second: Array) -> float:
    """2 arccos |overlap| for two unit vectors, with its digits also where it is small."""
    overlap = np.vdot(first, second)
    return 2 * math.atan2(float(np.linalg.norm(second - overlap * first)), abs(overlap))


def _last_turn(phases: Eigenphases, done: int) -> Array:
    """The unitary that tilts the states after `done` uses, so that the next parts them fully."""
    angle = done * phases.arc
    before = np.array([[1, 1], [1, np.exp(1j * angle)]]) / np.sqrt(2)
    tilt = math.asin(min(1, math.cos(angle / 2) / math.sin(phases.arc / 2))) / 2
    cos, sin = math.cos(tilt), math.sin(tilt)
    after = np.array([[cos, -sin], [sin, cos * np.exp(-1j * phases.arc)]])
    # The two overlaps have one modulus. A global phase of the second state makes them equal.
    after[:, 1] *= np.exp(1j * (np.angle(np.vdot(*before.T)) - np.angle(np.vdot(*after.T))))
    turn = polar(after @ np.linalg.inv(before))
    vectors = phases.vectors
    return np.eye(len(vectors)) + vectors @ (turn - np.eye(2)) @ dagger(vectors)


def _unitary_taking(start: Array, end: Array) -> Array:
    """A reflection that swaps two unit columns whose overlap is real."""
    normal = (start - end) / np.linalg.norm(start - end)
    reflection: Array = np.eye(len(start)) - 2 * normal @ dagger(normal)
    return reflection
