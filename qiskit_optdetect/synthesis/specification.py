"""What a circuit has to do, and which bit pattern stands for which outcome."""

import math
from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, bits_for, padded, qubits_for
from qiskit_optdetect.mps.states import MPS


@dataclass(frozen=True, eq=False)
class Specification:
    """A POVM that a circuit must equal on the span of the orthonormal columns `inputs`."""

    #: One row for each basis state of the system qubits.
    inputs: Array
    #: In the coordinates of `inputs`.
    povm: Factors
    #: The outcome of each bit pattern, if the circuit is not free to choose.
    table: Array | None = None
    #: The outcome that means "don't know", if any. It gets the patterns that only noise produces.
    inconclusive: int | None = None

    @classmethod
    def on_span(
        cls, povm: Factors, basis: Array | None, inconclusive: int | None = None
    ) -> "Specification":
        """Specify a POVM on the span of the rows `basis`, or on the whole space. Pads qudits."""
        columns = np.eye(povm.dim) if basis is None else basis.conj().T
        height = 2 ** qubits_for(len(columns))
        if len(columns) < height:
            columns = padded(columns, height)
        return cls(columns, povm, inconclusive=inconclusive)

    @property
    def num_system_qubits(self) -> int:
        return qubits_for(len(self.inputs))

    @property
    def num_qubits(self) -> int:
        """The system qubits and as many ancillas as the rows need."""
        rows = self.povm.rows if self.table is None else self.table
        return max(self.num_system_qubits, qubits_for(len(rows)))

    def embedded_inputs(self) -> Array:
        """The inputs, with the ancillas in 0."""
        return padded(self.inputs.astype(complex), 2**self.num_qubits)

    def rows_for(self, table: Array) -> Array:
        """The isometry that puts each outcome's rows on its first patterns in `table`."""
        patterns = np.argsort(table, kind="stable")
        owners = table[patterns]
        place = np.arange(len(table)) - np.searchsorted(owners, owners)
        rows = np.zeros((len(table), self.povm.dim), complex)
        rows[patterns[place < self.povm.ranks[owners]]] = self.povm.rows
        return rows

    def packed_table(self) -> Array:
        """A table that uses as few qubits as possible, and depends on as few low bits as possible.

        The analytic construction needs fewer gates for such a table.
        """
        if self.table is not None:
            return self.table
        ranks = self.povm.ranks
        size = 1 << bits_for(len(self.povm.rows))
        # Each outcome gets whole blocks of patterns, as large as the register allows.
        block = size
        while _rounded_up(ranks, block).sum() > size:
            block //= 2
        table = np.repeat(np.arange(len(ranks)), _rounded_up(ranks, block))
        return np.resize(np.pad(table, (0, size - len(table)), "edge"), 2**self.num_qubits)

    def roomy_table(self) -> Array:
        """A table that gives the spare patterns to the outcomes of highest rank.

        There they leave the most freedom to a fit.
        """
        if self.table is not None:
            return self.table
        ranks = self.povm.ranks
        spare = np.resize(np.flatnonzero(ranks == ranks.max()), 2**self.num_qubits - ranks.sum())
        return np.concatenate([self.povm.owners, spare])

    def parameter_bound(self) -> int:
        """The fewest two-qubit gates with as many parameters as a generic POVM like this has.

        An isometry from k into D dimensions has 2Dk − k². An outcome of rank r on p patterns
        leaves 2pr − r² of them free. A system qubit supplies 2, an ancilla 1 and a gate 4.
        """
        span, ranks = self.povm.dim, self.povm.ranks
        patterns = np.bincount(self.roomy_table(), minlength=len(ranks))
        of_isometry = 2 * patterns.sum() * span - span**2
        free = (2 * patterns * ranks - ranks**2).sum()
        supplied = self.num_system_qubits + self.num_qubits
        return max(0, math.ceil((of_isometry - free - supplied) / 4))


@dataclass(frozen=True, eq=False)
class MPSSpecification:
    """A POVM that a circuit must equal on the last bond of an MPS."""

    #: Left-canonical.
    mps: MPS
    povm: Factors
    #: The states that are sent, in the same coordinates.
    states: Factors
    #: The last bond, in the coordinates in which the problem was solved.
    columns: Array
    #: The outcome that means "don't know", if there is one.
    inconclusive: int | None = None

    @property
    def num_qubits(self) -> int:
        """The circuit's width. Released qubits serve as ancillas, so it seldom needs more."""
        return max(len(self.mps), qubits_for(len(self.povm.rows)))


def _rounded_up(counts: Array, block: int) -> Array:
    rounded: Array = -(-counts // block) * block
    return rounded
