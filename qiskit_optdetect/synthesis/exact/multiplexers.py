"""Gates that depend on the values of control qubits. Lists of qubits start with the lowest bit.

A function that returns a diagonal Δ has applied Δ times what was asked. Its caller folds Δ into
the next gate, and the measurement at the end does not see it. See "Circuits" in
docs/explanation/mathematics.md.
"""

from itertools import pairwise

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.synthesis.gates import Gates, z_phase


def y_rotations(angles: Array) -> Array:
    """[[cos, −sin], [sin, cos]] for each of `angles`."""
    cos, sin = np.cos(angles).ravel(), np.sin(angles).ravel()
    return np.array([[cos, -sin], [sin, cos]], complex).transpose(2, 0, 1)


def cosine_sine(unitary: Array) -> tuple[Array, Array, Array]:
    """L, θ and R with `unitary` = (L_0 ⊕ L_1) [[cos θ, −sin θ], [sin θ, cos θ]] (R_0 ⊕ R_1)."""
    half = len(unitary) // 2
    left, angles, right = scipy.linalg.cossin(unitary.astype(complex), half, half, separate=True)
    return np.array(left), angles, np.array(right)


def multiplexed_phase(
    gates: Gates, angles: Array, target: int, controls: list[int], *, mirrored: bool = False
) -> None:
    """Apply exp(iφZ) with an angle φ that depends on the controls, and a CX from the last control.

    The usual Gray-code circuit ends in that same CX, so the two cancel and a gate is saved.

    Args:
        angles: φ for each value of the controls.
        mirrored: Whether the CX comes before the rotation, and not after it.
    """
    size = len(angles)
    gray = np.arange(size) ^ (np.arange(size) >> 1)
    turns = (scipy.linalg.hadamard(size) @ angles / size)[gray]
    order = range(size)[::-1] if mirrored else range(size)
    gates.unitary(target, z_phase(turns[order[0]]))
    for earlier, step in pairwise(order):
        changed_bit = int(gray[earlier] ^ gray[step]).bit_length() - 1
        gates.cx(controls[changed_bit], target)
        gates.unitary(target, z_phase(turns[step]))


def multiplexed(gates: Gates, unitaries: Array, data: list[int], controls: list[int]) -> Array:
    """Apply a unitary that depends on the controls. Returns Δ, with the axes controls and data."""
    count, size, _ = unitaries.shape
    if size == 1:
        return unitaries[:, 0].conj()
    if size == 2:
        return _one_qubit(gates, unitaries, data[0], controls)
    *rest, top = data
    half = size // 2
    left, angles, right = map(np.array, zip(*map(cosine_sine, unitaries)))
    # R, the rotations and L in turn. Each undoes the diagonal that the one before has left.
    diagonal = multiplexed(gates, right.reshape(-1, half, half), rest, [top, *controls])
    undo = diagonal.reshape(count, 2, half).swapaxes(1, 2).reshape(-1, 1, 2).conj()
    diagonal = _one_qubit(gates, y_rotations(angles) * undo, top, [*rest, *controls])
    undo = diagonal.reshape(count, half, 2).swapaxes(1, 2).reshape(-1, 1, half).conj()
    diagonal = multiplexed(gates, left.reshape(-1, half, half) * undo, rest, [top, *controls])
    return diagonal.reshape(count, size)


def _one_qubit(gates: Gates, unitaries: Array, target: int, controls: list[int]) -> Array:
    """`multiplexed` for one data qubit, in 2^c − 1 CZ for c controls.

    Up to a diagonal, a choice between two one-qubit gates is one CZ between two one-qubit gates.
    """
    if not controls:
        gates.unitary(target, unitaries[0])
        return np.ones((1, 2), complex)
    *rest, top = controls
    first, second = unitaries.reshape(2, -1, 2, 2)
    ratio = first @ dagger(second)
    if np.abs(ratio[:, 0, 1]).max() <= tolerances.ANGLE:
        diagonal = _one_qubit(gates, first, target, rest)
        return np.concatenate([diagonal, diagonal * ratio.diagonal(axis1=1, axis2=2)])
    # These phases make the ratio a reflection, whose eigenvectors are well conditioned.
    upper = np.exp(-1j * np.angle(ratio[:, 0, 0]))
    determinant = ratio[:, 0, 0] * ratio[:, 1, 1] - ratio[:, 0, 1] * ratio[:, 1, 0]
    phases = np.stack([upper, -np.exp(-1j * np.angle(upper * determinant))], axis=1)
    after = np.linalg.eigh(phases[:, :, None] * ratio)[1][:, :, ::-1]
    diagonal = _one_qubit(gates, dagger(after) @ (phases[:, :, None] * first), target, rest)
    gates.cz(top, target)
    diagonal = _one_qubit(gates, after * diagonal.conj()[:, None, :], target, rest)
    return np.concatenate([diagonal * phases, diagonal])
