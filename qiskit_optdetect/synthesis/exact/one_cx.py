"""Every circuit with one CX and one ancilla that measures three or four pieces on a qubit.

The ancilla's value t picks a pair of rows W_t, and the qubit's value one row of that pair. With one
CX, W_t = V K_t U up to the phase of each row. U turns to the eigenbasis of W_0†W_0, each K_t is
diagonal, and V is the same for both pairs. That is one condition on the rows. Three pieces can
always meet it, by sharing one piece between two patterns.
"""

from collections.abc import Iterator
from itertools import pairwise, permutations

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, eigh, polar, row_weights
from qiskit_optdetect.synthesis.exact.multiplexers import y_rotations
from qiskit_optdetect.synthesis.gates import Gates

_SHARES = (0.001, 0.3, 0.7, 0.999)  # The condition is solved between each two of these.


def guesses(povm: Factors) -> Iterator[tuple[Gates, Array]]:
    """Gates and their tables, but for inverted bits. The caller has to check them."""
    rows, owners = povm.rows.astype(complex), povm.owners
    if len(rows) == 4:
        for others in permutations(range(1, 4)):
            yield _gates(rows[[0, *others]]), owners[[0, *others]]
    for first, second, shared in [(0, 1, 2), (1, 2, 0), (2, 0, 1)] if len(rows) == 3 else ():
        yield _gates(rows[[first, second]]), owners[[first, second, shared, shared]]
        for order in ([first, shared, second, shared], [first, shared, shared, second]):
            for share in _roots(rows[order], order.index(shared, 2)):
                yield _gates(_split(share, rows[order], order.index(shared, 2))), owners[order]


def _split(share: float, rows: Array, place: int) -> Array:
    """The rows, with that share of one piece in row 1 and the rest of it in row `place`."""
    weights = np.ones(4)
    weights[[1, place]] = share, 1 - share
    return np.sqrt(weights)[:, None] * rows


def _roots(rows: Array, place: int) -> Iterator[float]:
    """The shares for which both pairs have the same V."""

    def mismatch(share: float) -> float:
        split = _split(share, rows, place)
        sizes = np.abs(split @ eigh(dagger(split[:2]) @ split[:2])[1][:, 0]) ** 2
        return float(sizes[0] * sizes[3] - sizes[1] * sizes[2])

    for (low, below), (high, above) in pairwise((share, mismatch(share)) for share in _SHARES):
        if below * above < 0:
            yield scipy.optimize.brentq(mismatch, low, high, xtol=tolerances.SPECTRUM)


def _gates(rows: Array) -> Gates:
    """The circuit for four rows. If there are only two, the second pair takes what is left."""
    basis = eigh(dagger(rows[:2]) @ rows[:2])[1]
    turned = rows @ basis
    last = polar(turned[:2])
    first = np.sqrt(row_weights(turned[:2].T))
    second = np.sqrt(1 - first.clip(max=1) ** 2) + 0j
    if len(rows) == 4:  # Each column's phase is what is left of it beside those of the rows.
        second *= np.exp(1j * np.angle(np.linalg.svd(turned[2:] * last.conj())[2][0]))
    # These are the ancilla's final kets for the qubit's values 0 and 1. A CZ makes them from one.
    zero, one = np.array([first, second]).T
    phase = np.exp(1j * np.angle(np.vdot(zero, one)))
    halves = np.array([zero + one / phase, zero - one / phase]).T
    gates = Gates()
    gates.unitary(0, dagger(basis))
    gates.unitary(1, y_rotations(np.arctan2(*np.linalg.norm(halves, axis=0)[::-1, None]))[0])
    gates.cz(0, 1)
    gates.unitary(0, last * [1, phase])
    gates.unitary(1, polar(halves))
    return gates
