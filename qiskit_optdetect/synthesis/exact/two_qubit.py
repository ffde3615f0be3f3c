"""Any two-qubit unitary in at most two CX, up to a diagonal after it.

Its Weyl decomposition is K₁ exp(i(a XX + b YY + c ZZ)) K₂, with one-qubit gates K. A diagonal
exp(iψ ZZ) is chosen that makes c zero, and two CX then suffice.
"""

import numpy as np
from qiskit.synthesis import TwoQubitWeylDecomposition

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import PAULIS, Array, dagger
from qiskit_optdetect.synthesis.gates import HADAMARD, Gates, z_phase

_ZZ = np.array([1, -1, -1, 1])
_X_QUARTER_TURN = HADAMARD @ z_phase(np.pi / 4) @ HADAMARD
_MAX_TWISTS = 4


def two_qubit(gates: Gates, unitary: Array, low: int, high: int) -> Array:
    """Apply a two-qubit unitary up to a diagonal Δ, and return Δ."""
    diagonal = np.ones(4, complex)
    for _ in range(_MAX_TWISTS):
        # Without fidelity=None, Qiskit rounds to a nearby special gate, by as much as 1e-5.
        weyl = TwoQubitWeylDecomposition(diagonal[:, None] * unitary, fidelity=None)
        if abs(weyl.c) <= tolerances.ANGLE:
            break
        diagonal *= np.exp(1j * _twist(weyl) * _ZZ)

    gates.unitary(low, weyl.K2r)
    gates.unitary(high, weyl.K2l)
    if weyl.b <= tolerances.ANGLE and abs(weyl.a - np.pi / 4) <= tolerances.ANGLE:
        for qubit in (low, high):
            gates.unitary(qubit, z_phase(np.pi / 4) @ HADAMARD)
        gates.cz(low, high)
        for qubit in (low, high):
            gates.unitary(qubit, HADAMARD)
    elif weyl.a > tolerances.ANGLE:
        # CX turns X⊗1 and 1⊗Z into XX and ZZ, and the quarter turns make ZZ into YY.
        for qubit in (low, high):
            gates.unitary(qubit, _X_QUARTER_TURN)
        gates.cx(low, high)
        gates.unitary(low, HADAMARD @ z_phase(weyl.a) @ HADAMARD)
        gates.unitary(high, z_phase(weyl.b))
        gates.cx(low, high)
        for qubit in (low, high):
            gates.unitary(qubit, dagger(_X_QUARTER_TURN))
    gates.unitary(low, weyl.K1r)
    gates.unitary(high, weyl.K1l)
    return diagonal


def _twist(weyl: TwoQubitWeylDecomposition) -> float:
    """The ψ for which exp(iψ ZZ)·U has no third Weyl coordinate.

    That is where Tr(U YY Uᵀ YY) is real. Written as products of sines, the condition keeps
    its relative accuracy near the identity, where the trace itself would cancel.
    """
    angles = 2 * np.array([weyl.a, weyl.b, weyl.c])
    sines, cosines = np.sin(angles), np.cos(angles)
    left, right = (
        np.einsum("pij,ji->p", PAULIS, dagger(gate) @ PAULIS[2] @ gate).real / 2
        for gate in (weyl.K1l, weyl.K1r)
    )
    slope = (left * right * cosines * np.roll(sines, 1) * np.roll(sines, 2)).sum()
    return float(np.arctan2(-sines.prod() * np.copysign(1, slope), abs(slope)) / 2)
