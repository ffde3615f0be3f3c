"""The quantum Shannon decomposition in block-ZXZ form, without what a measurement doesn't need.

A unitary is three multiplexers, between Hadamard gates on the top qubit. Each multiplexer A ⊕ B is
V e^(iφZ) W, with smaller unitaries V and W on the lower qubits and a multiplexed phase. See
"Circuits" in docs/explanation/mathematics.md.
"""

import numpy as np
import scipy

from qiskit_optdetect.core.linalg import Array, dagger, polar
from qiskit_optdetect.synthesis.exact.multiplexers import cosine_sine, multiplexed_phase
from qiskit_optdetect.synthesis.exact.two_qubit import two_qubit
from qiskit_optdetect.synthesis.gates import HADAMARD, Gates


def shannon(
    gates: Gates,
    unitary: Array,
    qubits: list[int],
    *,
    fresh: bool = False,
    emptied: bool = False,
    ignored: int = 0,
) -> Array:
    """Apply a unitary up to a diagonal Δ, and return Δ.

    Each of the last three arguments can save a multiplexer.

    Args:
        qubits: Where, from the least significant qubit on.
        fresh: Whether the top qubit starts in 0.
        emptied: Whether the top qubit ends in 0.
        ignored: How many of the lowest qubits will not be read. If any, Δ has no meaning.
    """
    size = len(unitary)
    if ignored >= len(qubits):
        return np.ones(size)
    if size == 2:
        gates.unitary(qubits[0], unitary)
        return np.ones(size)
    if size == 4 and not fresh:
        return two_qubit(gates, unitary, *qubits)

    *lower, top = qubits
    half = size // 2
    only_top_is_read = ignored == len(lower)
    left, angles, right = cosine_sine(polar(unitary))
    top_z = np.repeat([1, -1], half // 2)
    # unitary = (L_0 ⊕ iL_1) H (middle) H (R_0 ⊕ −iR_1). The outer multiplexers each hand one
    # factor and one CX, which H makes a CZ, to the middle one.
    middle = np.array([np.diag(np.exp(-1j * angles)), np.diag(np.exp(1j * angles))])
    diagonal: Array = np.ones(half)
    if fresh:
        middle = middle @ right[0]
    else:
        after, phases, before = _demultiplexed(right[0], -1j * right[1])
        diagonal = shannon(gates, before, lower)
        multiplexed_phase(gates, phases, top, lower)
        middle = middle @ np.array([after, after * top_z])
    needs_last = not (emptied or only_top_is_read)
    if needs_last:
        last, last_phases, before = _demultiplexed(left[0], 1j * left[1])
        middle = np.array([before, top_z[:, None] * before]) @ middle
    else:
        middle = left[0] @ middle

    after, phases, before = _demultiplexed(*middle)
    gates.unitary(top, HADAMARD)
    diagonal = shannon(gates, before * diagonal.conj(), lower)
    # A CX does nothing to a fresh qubit in |+⟩, nor just before it is read in that basis.
    multiplexed_phase(gates, phases, top, lower, mirrored=fresh)
    if needs_last and not fresh:
        gates.cx(lower[-1], top)
    gates.unitary(top, HADAMARD)
    diagonal = shannon(gates, after * diagonal.conj(), lower, ignored=0 if needs_last else ignored)
    if needs_last:
        multiplexed_phase(gates, last_phases, top, lower, mirrored=True)
        diagonal = shannon(gates, last * diagonal.conj(), lower, ignored=ignored)
    return np.tile(diagonal, 2)


def _demultiplexed(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """V, φ and W with `first` = V e^(iφ) W and `second` = V e^(−iφ) W."""
    # Schur vectors stay orthonormal where eigenvalues nearly coincide; eigenvectors don't.
    triangle, vectors = scipy.linalg.schur(first @ dagger(second), output="complex")
    phases = np.angle(triangle.diagonal()) / 2
    return vectors, phases, np.exp(-1j * phases)[:, None] * dagger(vectors) @ first
