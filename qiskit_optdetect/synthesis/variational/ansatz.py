"""A circuit with fixed CZ gates and free one-qubit gates, or a batch of such circuits.

The circuit's unitary U depends on two parameters for each one-qubit gate. Parameter p changes it at
the rate i·U·G_p. The generator is G_p = V†σV, where σ is the Pauli X or Y on that gate's qubit, and
V is the circuit up to that gate. See "Circuits" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import PAULIS, Array, polar
from qiskit_optdetect.synthesis.exact.multiplexers import y_rotations
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.layout.coupling import Edge, Edges

#: Takes the products of a gate's entries to Tr(g†σ_a g σ_b) / 2, for all a and b.
_PAULI_SHARES = np.einsum("aij,blk->ijklab", PAULIS, PAULIS).reshape(16, 9) / 2


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A gate on each qubit; then for each edge a CZ, and a gate on both of its qubits.

    Each gate g moves as exp(i(aX + bY))·g. A turn about Z is not needed: it passes through
    the CZs into the next gate, or vanishes in the measurement.

    In a batch, every array has one more axis in front. NumPy then works on all circuits in one
    call, which for a few qubits takes hardly longer than for one.
    """

    width: int
    #: The two qubits of each CZ, in the order of the CZs.
    edges: Array
    #: The one-qubit gates, in their order.
    unitaries: Array

    @classmethod
    def random(
        cls, width: int, edges: Edges, rng: np.random.Generator, *, real: bool = False
    ) -> "Ansatz":
        """An ansatz with Haar-random one-qubit gates."""
        pairs, count = np.array(edges, int).reshape(-1, 2), width + 2 * len(edges)
        if real:
            return cls(width, pairs, y_rotations(rng.uniform(0, np.pi, count)).astype(complex))
        return cls(width, pairs, polar(rng.normal(size=(count, 2, 4)).view(complex)))

    @classmethod
    def batch(cls, circuits: Sequence["Ansatz"]) -> "Ansatz":
        """The batch of some circuits that have equally many qubits and gates."""
        edges = np.array([each.edges for each in circuits])
        return cls(circuits[0].width, edges, np.array([each.unitaries for each in circuits]))

    def __getitem__(self, which: int | Array) -> "Ansatz":
        """One circuit of a batch, or a smaller batch."""
        part = Ansatz(self.width, self.edges[which], self.unitaries[which])
        if "_products" in vars(self):  # They are not computed twice.
            vars(part)["_products"] = tuple(each[which] for each in self._products)
        return part

    @property
    def num_gates(self) -> int:
        return int(self.edges.shape[-2])

    def grown(self, edge: Edge) -> "Ansatz":
        """This circuit with one more CZ at the end, where it does not change the measurement."""
        unitaries = np.concatenate([self.unitaries, [np.eye(2)] * 2])
        return Ansatz(self.width, np.vstack([self.edges, edge]), unitaries)

    def moved(self, step: Array) -> "Ansatz":
        """This ansatz after a step of two numbers for each one-qubit gate."""
        step = step.reshape(*self.unitaries.shape[:-2], 2)
        angles = np.hypot(step[..., 0], step[..., 1])[..., None, None]
        axes = (step @ PAULIS[:2].reshape(2, 4)).reshape(self.unitaries.shape)
        rotations = np.cos(angles) * np.eye(2) + 1j * np.sinc(angles / np.pi) * axes
        return Ansatz(self.width, self.edges, rotations @ self.unitaries)

    def nudged(self, radians: float, rng: np.random.Generator) -> "Ansatz":
        """This circuit after small random turns, which leave the saddle point of a new CZ."""
        return self.moved(rng.normal(scale=radians, size=2 * len(self.unitaries)))

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """U, and V after each CZ with its two gates. V has its rows as in `rows_by_pair`."""
        size, shape = 2**self.width, self.unitaries.shape[:-3]
        unitaries = self.unitaries.reshape(-1, *self.unitaries.shape[-3:])
        count = len(unitaries)
        unitary = unitaries[:, 0]
        for qubit in range(1, self.width):
            unitary = kron(unitaries[:, qubit], unitary)

        # Each CZ with its two gates is a 4 by 4 matrix, which acts on four rows at a time.
        pairs = kron(unitaries[:, self.width :: 2], unitaries[:, self.width + 1 :: 2])
        pairs[..., 3] *= -1
        edges = self.edges.reshape(count, self.num_gates, 2)
        orders = rows_by_pair(self.width)[edges[..., 0], edges[..., 1]]
        orders = orders + size * np.arange(count)[:, None, None]
        rows = unitary.reshape(count * size, size).copy()
        prefixes = np.empty((count, self.num_gates, size, size), complex)
        for layer in range(self.num_gates):
            order = orders[:, layer].ravel()
            after = pairs[:, layer] @ rows.take(order, axis=0).reshape(count, 4, -1)
            prefixes[:, layer] = after.reshape(count, size, size)
            rows[order] = after.reshape(-1, size)
        return rows.reshape(*shape, size, size), prefixes.reshape(*shape, *prefixes.shape[1:])

    @property
    def unitary(self) -> Array:
        return self._products[0]

    def generated(self, kets: Array, paulis: int = 2) -> Array:
        """G_p applied to each of the rows `kets`, as parameters by kets by amplitudes.

        Args:
            kets: Rows of amplitudes on all qubits. In a batch they may differ between the circuits.
            paulis: With 3, each gate also gets the generator of a turn about Z.
        """
        *batch, num_gates = self.unitaries.shape[:-2]
        count, size = kets.shape[-2:]
        result = np.empty((*batch, num_gates, paulis, count, size), complex)

        # For a first gate g, the generator g†σg acts on one qubit, and is a sum of its Paulis.
        first = self.unitaries[..., : self.width, :, :]
        entries = (first.conj()[..., None, :, None] * first[..., None, :, None, :]).reshape(-1, 16)
        shares = (entries @ _PAULI_SHARES).reshape(*batch, self.width, 3, 3)[..., :paulis, :]
        turned = kets[..., None, None, :, :] @ _paulis_on_each(self.width).swapaxes(2, 3)
        early = shares @ turned.reshape(*turned.shape[:-2], -1)
        result[..., : self.width, :, :, :] = early.reshape(*batch, self.width, paulis, count, size)

        if self.num_gates:
            # In the order of its rows, V has the two qubits of its last CZ as the highest bits.
            prefixes = self._products[1]
            on_pair = _paulis_on_each(self.width)[:-3:-1, :paulis].reshape(-1, size)
            states = kets[..., None, :, :] @ prefixes.swapaxes(-1, -2)
            turned = (states.reshape(-1, size) @ on_pair.T).reshape(*states.shape[:-2], -1, size)
            late = (turned @ prefixes.conj()).reshape(*batch, -1, count, 2 * paulis, size)
            place = result[..., self.width :, :, :, :].reshape(*batch, -1, 2 * paulis, count, size)
            place[...] = late.swapaxes(-2, -3)
        return result.reshape(*batch, -1, count, size)

    def generated_after(self, step: Array, kets: Array) -> Array:
        """As `generated`, for the entries of the `step` that has led to this one circuit.

        A gate exp(i s·σ) with s = a n, in the plane of X and Y, changes with s by the generator
        (n·ds) n + (sin 2a / 2a) ds⊥ + (sin a / a)² ds × s. The last term is a turn about Z.
        """
        step = step.reshape(-1, 2)
        angles = np.hypot(*step.T)[:, None, None]
        along = step[:, :, None] * step[:, None] / (angles**2 + tolerances.NEVER)
        plane = along + np.sinc(2 * angles / np.pi) * (np.eye(2) - along)
        normal = np.sinc(angles / np.pi) ** 2 * (step[:, ::-1] * [1, -1])[:, :, None]
        about_each_axis = self.generated(kets, paulis=3).reshape(len(step), 3, -1)
        mixed: Array = np.concatenate([plane, normal], axis=2) @ about_each_axis
        return mixed.reshape(-1, *kets.shape)

    def gates(self) -> Gates:
        gates = Gates(dict(enumerate(self.unitaries[: self.width])))
        pairs = self.unitaries[self.width :].reshape(-1, 2, 2, 2)
        for (first, second), unitaries in zip(self.edges.tolist(), pairs):
            gates.cz(first, second)
            gates.unitary(first, unitaries[0])
            gates.unitary(second, unitaries[1])
        return gates


def kron(high: Array, low: Array) -> Array:
    """The Kronecker product of each pair of matrices in two stacks."""
    product: Array = high[..., :, None, :, None] * low[..., None, :, None, :]
    size = high.shape[-1] * low.shape[-1]
    return product.reshape(*product.shape[:-4], size, size)


@cache
def rows_by_pair(width: int) -> Array:
    """For each two qubits: the basis states in which they are 00, then 01, 10 and 11."""
    bits = (np.arange(2**width) >> np.arange(width)[:, None]) & 1
    return np.argsort(2 * bits[:, None] + bits, axis=2, kind="stable")


@cache
def _paulis_on_each(width: int) -> Array:
    """X, Y and Z on each of that many qubits, as matrices on all of them."""
    return np.array(
        [np.kron(np.eye(2 ** (width - 1 - q)), np.kron(PAULIS, np.eye(2**q))) for q in range(width)]
    )


def in_turn(edges: Edges, count: int, rng: np.random.Generator) -> Edges:
    """`count` edges: all of `edges` again and again, in one random order."""
    return tuple(edges[i] for i in np.resize(rng.permutation(len(edges)), count))
