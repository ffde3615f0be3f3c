"""Raise the gain of one circuit, by following the states' kets through it.

A gate costs 2ⁿ for each ket, where a whole unitary would cost 4ⁿ. Each pattern gets the answer that
gains most. The *costates* are the final kets times the gain of their patterns, run backwards. The
overlap of the kets after a gate with the costates there is its *environment*, which gives the slope
of the gain for any turn of that gate. L-BFGS climbs those slopes.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import PAULIS, Array, bits_for, dagger
from qiskit_optdetect.synthesis.decoding.reading import RoughNoise
from qiskit_optdetect.synthesis.layout.coupling import Edge, Edges
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz, kron, rows_by_pair


class Ascent:
    """Follows some states, whose rows have one amplitude for each pattern, under rough noise."""

    def __init__(self, states: Factors, noise: RoughNoise) -> None:
        self.width = bits_for(states.dim)
        self._kets, self._noise = dagger(states.rows).astype(complex, order="C"), noise
        #: Kets by states: which state each is a part of.
        self._owners = np.eye(len(states))[states.owners]

    def probabilities(self, ansatz: Ansatz) -> Array:
        """The chance of each pattern, as a row, for each state."""
        kets = _Pairs(ansatz).forwards(self._kets, ansatz.unitaries)[1][-1]
        return self._noise.blurred(np.abs(kets) ** 2 @ self._owners, ansatz.num_gates)

    def climbed(self, start: Ansatz, gains: Array, steps: int) -> tuple[Ansatz, float]:
        """Where at most so many steps lead, and the gain there. Each gate g moves as Ry Rx g."""
        pairs = _Pairs(start)

        def turned(angles: Array) -> Array:
            cos, sin = (f(angles.reshape(2, -1, 1, 1) / 2) for f in (np.cos, np.sin))
            about_x, about_y = cos * np.eye(2) - 1j * sin * PAULIS[:2, None]
            unitaries: Array = about_y @ about_x @ start.unitaries
            return unitaries

        def loss_and_slopes(angles: Array) -> tuple[float, Array]:
            matrices, history = pairs.forwards(self._kets, turned(angles))
            gain, costates = self._gain(history[-1], gains, start.num_gates)
            environments = pairs.environments(matrices, history, costates)
            x, y, z = np.einsum("pab,gba->pg", PAULIS, environments).imag
            later = angles[len(x) :]  # The turn about Y tilts the axis of the one about X.
            return -gain, -np.concatenate([np.cos(later) * x - np.sin(later) * z, y])

        found = scipy.optimize.minimize(
            loss_and_slopes,
            np.zeros(2 * len(start.unitaries)),
            jac=True,
            method="L-BFGS-B",
            options={"maxfun": steps, "ftol": tolerances.ROUGH_FIT / 10, "gtol": tolerances.BUDGET},
        )
        return Ansatz(start.width, start.edges, turned(found.x)), -float(found.fun)

    def promising(self, ansatz: Ansatz, gains: Array, edges: Edges) -> tuple[Edges, Edges]:
        """The `edges` by how steeply a gate on them would gain: at the start, and at the end."""
        pairs = _Pairs(ansatz)
        final = pairs.forwards(self._kets, ansatz.unitaries)[1][-1]
        costates = self._gain(final, gains, ansatz.num_gates)[1]

        def ranked(kets: Array, costates: Array) -> Edges:
            def steepness(edge: Edge) -> float:
                order = _order(self.width, edge)
                overlap = kets[order].reshape(4, -1) @ dagger(costates[order].reshape(4, -1))
                return float(np.linalg.norm(overlap - dagger(overlap)))

            return tuple(sorted(edges, key=steepness, reverse=True))

        first_costates = ansatz.gates().inverse().applied(costates)
        return ranked(self._kets, first_costates), ranked(final, costates)

    def _gain(self, kets: Array, gains: Array, num_gates: int) -> tuple[float, Array]:
        """The gain of the final `kets` with the best answers, and their costates."""
        payoffs = self._noise.blurred(np.abs(kets) ** 2 @ self._owners, num_gates) @ gains
        weights = self._noise.blurred(gains.T[payoffs.argmax(axis=1)], num_gates, backwards=True)
        return float(payoffs.max(axis=1).sum()), weights @ self._owners.T * kets


class _Pairs:
    """A circuit as 4 by 4 matrices: the first gates two by two, and each CZ with its two gates."""

    def __init__(self, ansatz: Ansatz) -> None:
        self._width = width = ansatz.width
        firsts = [(qubit, (qubit + 1) % width) for qubit in range(0, width, 2)]
        edges = firsts + [(a, b) for a, b in ansatz.edges.tolist()]
        self._num_firsts = len(firsts)
        #: How the amplitudes are rearranged before each matrix, and at the end.
        self._moves = [_move(width, *step) for step in pairwise([None, *edges, None])]

    def forwards(self, kets: Array, unitaries: Array) -> tuple[Array, list[Array]]:
        """The matrices, and the kets after each in its own order. The last are in the usual one."""
        if self._width % 2:  # The last qubit's first gate shares its matrix with an identity.
            unitaries = np.insert(unitaries, self._width, np.eye(2), axis=0)
        matrices = kron(unitaries[::2], unitaries[1::2])
        matrices[self._num_firsts :, :, 3] *= -1
        history, shape = [], kets.shape
        for matrix, (move, _) in zip(matrices, self._moves):
            history.append(matrix.dot(kets.take(move, axis=0).reshape(4, -1)))
            kets = history[-1].reshape(shape)
        return matrices, [*history, kets.take(self._moves[-1][0], axis=0)]

    def environments(self, matrices: Array, history: list[Array], costates: Array) -> Array:
        """The 2 by 2 environment of each one-qubit gate."""
        overlaps, shape, bras = np.empty_like(matrices), costates.shape, costates.conj()
        for index in reversed(range(len(matrices))):
            bras = bras.reshape(shape).take(self._moves[index + 1][1], axis=0).reshape(4, -1)
            overlaps[index] = history[index].dot(bras.T)
            bras = matrices[index].T.dot(bras)
        blocks = overlaps.reshape(-1, 2, 2, 2, 2)
        both = np.stack([blocks.trace(0, 2, 4), blocks.trace(0, 1, 3)], axis=1).reshape(-1, 2, 2)
        return np.delete(both, self._width, axis=0) if self._width % 2 else both


def _order(width: int, edge: Edge | None) -> Array:
    return np.arange(2**width) if edge is None else rows_by_pair(width)[edge]


@lru_cache(maxsize=256)
def _move(width: int, before: Edge | None, after: Edge | None) -> tuple[Array, Array]:
    """The permutation from one `_order` to another, and its inverse."""
    move = np.argsort(_order(width, before))[_order(width, after)]
    return move, np.argsort(move)
