"""A circuit with fixed CZ gates and free one-qubit gates, and a damped Newton method on it.

The circuit's unitary U depends on two parameters for each one-qubit gate. Parameter p changes it at
the rate i·U·G_p, with a Hermitian generator G_p. A cost supplies its derivatives from those, and
Levenberg–Marquardt steps lower it. See "Circuits" in docs/explanation/mathematics.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, polar
from qiskit_optdetect.synthesis.coupling import Edge, Edges
from qiskit_optdetect.synthesis.exact.multiplexers import y_rotations
from qiskit_optdetect.synthesis.gates import PAULIS, Gates

Derivatives: TypeAlias = Callable[[], tuple[Array, Array]]
"""Computes half the gradient and half the Hessian of a cost."""

_FIRST_DAMPING = 0.1
_LEAST_DAMPING = 1e-14
_MAX_DAMPING = 1e4


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A gate on each qubit; then for each edge a CZ, and a gate on both of its qubits.

    Each gate g moves as exp(i(aX + bY))·g. A turn about Z is not needed: it passes through
    the CZs into the next gate, or vanishes in the measurement.
    """

    width: int
    #: Where the CZs are, in their order.
    edges: Edges
    #: The one-qubit gates, in theirs.
    unitaries: Array

    @classmethod
    def random(
        cls, width: int, edges: Edges, rng: np.random.Generator, *, real: bool = False
    ) -> "Ansatz":
        """An ansatz with Haar-random one-qubit gates, or if `real` with rotations about Y."""
        if real:
            return cls(width, edges, y_rotations(rng.uniform(0, np.pi, width + 2 * len(edges))))
        gaussian = rng.normal(size=(width + 2 * len(edges), 2, 4)).view(complex)
        return cls(width, edges, polar(gaussian))

    def grown(self, edge: Edge) -> "Ansatz":
        """This ansatz with one more CZ at the end, where it does not change the measurement."""
        unitaries = np.concatenate([self.unitaries, [np.eye(2)] * 2])
        return Ansatz(self.width, (*self.edges, edge), unitaries)

    def moved(self, step: Array) -> "Ansatz":
        """This ansatz after a step of two numbers for each one-qubit gate."""
        step = step.reshape(-1, 2)
        angles = np.hypot(*step.T)[:, None, None]
        axes = (step @ PAULIS[:2].reshape(2, 4)).reshape(-1, 2, 2)
        rotations = np.cos(angles) * np.eye(2) + 1j * np.sinc(angles / np.pi) * axes
        return Ansatz(self.width, self.edges, rotations @ self.unitaries)

    @cached_property
    def _qubits(self) -> Array:
        return np.array([*range(self.width), *(qubit for edge in self.edges for qubit in edge)])

    @cached_property
    def _prefixes(self) -> Array:
        """The unitary of the circuit up to and including each one-qubit gate."""
        bits = _index_tables(self.width)[0]
        size = 2**self.width
        prefixes = np.empty((len(self.unitaries), size, size), complex)
        current = np.eye(size, dtype=complex)
        firsts, seconds = self._qubits[self.width :].reshape(-1, 2).T
        signs = (1 - 2 * (bits[firsts] & bits[seconds]))[:, :, None]
        for index, qubit in enumerate(self._qubits.tolist()):
            layer, second = divmod(index - self.width, 2)
            if layer >= 0 and not second:
                current = signs[layer] * current
            shape = -1, 2, size << qubit
            np.matmul(
                self.unitaries[index], current.reshape(shape), out=prefixes[index].reshape(shape)
            )
            current = prefixes[index]
        return prefixes

    @property
    def unitary(self) -> Array:
        """The whole circuit's matrix U."""
        unitary: Array = self._prefixes[-1]
        return unitary

    def generators(self) -> Array:
        """The Hermitian G_p for which parameter p changes U at the rate i·U·G_p."""
        halves = _index_tables(self.width)[1][self._qubits]
        rows = self._prefixes[np.arange(len(halves))[:, None, None], halves]
        raising = dagger(rows[:, 0]) @ rows[:, 1]
        lowering = dagger(raising)
        both = np.stack([raising + lowering, 1j * (lowering - raising)], axis=1)
        return both.reshape(-1, *raising.shape[1:])

    def generators_after(self, step: Array) -> Array:
        """The `generators` for the entries of the `step` that has led to this ansatz.

        A gate exp(i s·σ) with s = a n, in the plane of X and Y, changes with s by the generator
        (n·ds) n + (sin 2a / 2a) ds⊥ + (sin a / a)² ds × s. The last term is a turn about Z.
        """
        step, in_plane = step.reshape(-1, 2), self.generators()
        about_x, about_y = in_plane[::2], in_plane[1::2]
        all_three = np.stack([about_x, about_y, -1j * about_x @ about_y], axis=1)
        angles = np.hypot(*step.T)[:, None, None]
        along = step[:, :, None] * step[:, None] / (angles**2 + tolerances.NEVER)
        plane = along + np.sinc(2 * angles / np.pi) * (np.eye(2) - along)
        normal = np.sinc(angles / np.pi) ** 2 * (step[:, ::-1] * [1, -1])[:, :, None]
        mixed = np.concatenate([plane, normal], axis=2) @ all_three.reshape(len(step), 3, -1)
        generators: Array = mixed.reshape(in_plane.shape)
        return generators

    def gates(self) -> Gates:
        """The ansatz as a sequence of CX and one-qubit gates."""
        gates = Gates()
        for qubit in range(self.width):
            gates.unitary(qubit, self.unitaries[qubit])
        for edge, unitaries in zip(self.edges, self.unitaries[self.width :].reshape(-1, 2, 2, 2)):
            gates.cz(*edge)
            gates.unitary(edge[0], unitaries[0])
            gates.unitary(edge[1], unitaries[1])
        return gates


@cache
def _index_tables(width: int) -> tuple[Array, Array]:
    """For each qubit: its bit in each basis state, and the basis states where it is 0 and 1."""
    bits = (np.arange(2**width) >> np.arange(width)[:, None]) & 1
    return bits, np.argsort(bits, axis=1, kind="stable").reshape(width, 2, -1)


def in_turn(edges: Edges, count: int, rng: np.random.Generator) -> Edges:
    """`count` edges: all of `edges` again and again, in one random order."""
    return tuple(edges[i] for i in np.resize(rng.permutation(len(edges)), count))


def descend(
    ansatz: Ansatz,
    assess: Callable[[Ansatz], tuple[float, Derivatives]],
    finished: Callable[[list[float]], bool],
) -> tuple[Ansatz, float]:
    """Lower the cost by Levenberg–Marquardt steps, until `finished(costs so far)`."""
    cost, derivatives = assess(ansatz)
    costs = [cost]
    damping = _FIRST_DAMPING
    while not finished(costs):
        gradient, hessian = derivatives()
        identity = np.eye(len(gradient))
        growth = 2
        while True:
            if damping > _MAX_DAMPING:
                return ansatz, costs[-1]
            damped = hessian + damping * identity
            if _is_positive(damped):
                step = -np.linalg.solve(damped, gradient)
                trial = ansatz.moved(step)
                cost, derivatives = assess(trial)
                if cost < costs[-1]:
                    break
            damping *= growth
            growth *= 2
        # Nielsen's rule: damp less, the better the quadratic model foretold the drop.
        quality = min(1.0, (costs[-1] - cost) / float(step @ (damping * step - gradient)))
        damping = max(_LEAST_DAMPING, damping * max(0.2, 1 - (2 * quality - 1) ** 3))
        ansatz = trial
        costs.append(cost)
    return ansatz, costs[-1]


def _is_positive(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
