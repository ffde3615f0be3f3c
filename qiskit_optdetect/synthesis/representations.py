"""The ways in which a solved problem can be written for a circuit, each computed once.

The states may be written out as amplitudes, may fit into one matrix-product state (MPS), or may be
products of one-qubit states.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_optdetect.core.linalg import Array, padded
from qiskit_optdetect.model.change_of_basis import moved, written_out
from qiskit_optdetect.model.copies import SpinSpace
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.chain import circuits as chain_circuits
from qiskit_optdetect.synthesis.exact.analytic import estimated_gates
from qiskit_optdetect.synthesis.record import MeasurementCircuit, Performance
from qiskit_optdetect.synthesis.specification import MPSSpecification, Specification

#: Up to here any circuit within a budget is tried. States on more qubits are *wide*.
MAX_SEARCHED_QUBITS = 5
#: Shallow circuits are for up to so many qubits, and so many amplitudes in all kets together.
MAX_SHALLOW_QUBITS, MAX_SHALLOW_AMPLITUDES = 12, 2**17
_CLOSE_CONTEST = 6  # Up to this many qubits, a dense fit may beat a chain circuit.


@dataclass(frozen=True, eq=False)
class Representations:
    """A solved problem in each way that some family of circuits needs."""

    solved: Solved

    @property
    def num_qubits(self) -> int:
        return self.solved.source.space.num_qubits

    @property
    def is_wide(self) -> bool:
        """Whether the states have too many qubits for a search over all short circuits."""
        return self.num_qubits > MAX_SEARCHED_QUBITS

    @property
    def max_kets(self) -> int:
        """The largest sum of the states' ranks for a shallow circuit."""
        width = self.num_qubits
        return MAX_SHALLOW_AMPLITUDES >> width if width <= MAX_SHALLOW_QUBITS else 0

    @property
    def has_kets(self) -> bool:
        """Whether the coordinates stand for kets of the qubits, as those of spin blocks do not."""
        return not isinstance(self.solved.source.space, SpinSpace)

    @cached_property
    def has_few_kets(self) -> bool:
        """Whether the states are wide, but can be followed through a circuit as kets."""
        count = int(self.solved.source.states.ranks.sum())
        return self.is_wide and self.has_kets and count <= self.max_kets

    @property
    def has_inexact_circuits(self) -> bool:
        """Whether wide states have any circuit that may take the place of the exact one."""
        return self.solved.scoring.is_linear and (self.has_few_kets or self.marginals is not None)

    def amplitudes(self, kets: Array) -> Array:
        """The rows `kets` of coordinates, with an amplitude for each basis state of the qubits."""
        space = self.solved.source.space
        rows = kets if space.is_dense else moved(kets, space, written_out(space))
        return padded(rows.T, 2**self.num_qubits).T

    @cached_property
    def marginals(self) -> Array | None:
        """Each qubit's density matrix, as states by qubits by 2 by 2, if all are products."""
        return self.solved.source.space.product_marginals(self.solved.source.states)

    @cached_property
    def on_mps(self) -> MPSSpecification | None:
        """The POVM on the last bond of an MPS, if the states have little entanglement."""
        solved = self.solved
        shared = solved.source.as_mps()
        if shared is None:
            return None
        states, povm = solved.states_on_span, solved.measurement.factors
        mps, columns = mps_states.aligned(shared, states.rows.conj())
        povm, states = (each.with_rows(each.rows @ columns) for each in (povm, states))
        return MPSSpecification(mps, povm, states, columns, self._inconclusive)

    @cached_property
    def prefers_mps(self) -> bool:
        """Whether the states fit into an MPS, and a chain circuit beats a dense one."""
        solved, space = self.solved, self.solved.source.space
        if not space.is_dense:
            return self.on_mps is not None
        is_small = space.num_qubits <= _CLOSE_CONTEST
        if is_small or solved.scoring.needs_whole_space or self.on_mps is None:
            return False
        dense_gates = estimated_gates(space.dim, *solved.span_size)
        return chain_circuits.estimated_gates(self.on_mps) < dense_gates

    def on_amplitudes(self, may_widen: bool) -> Specification:
        """The POVM on amplitudes. With `may_widen`, a product POVM may be larger than others.

        Raises:
            TooLargeError: There are too many for a circuit.
        """
        space = self.solved.source.space
        if not space.is_dense and space.qubit_copies() is not None:
            raise methods.TooLargeError(
                f"The collective measurement {space} is too large for a circuit. Use fewer "
                "copies; the probabilities need no circuit."
            )
        if not space.is_dense:
            raise methods.TooLargeError(
                f"These states have a bond dimension above {mps_states.MAX_SHARED_BOND}, which is "
                "too large for a circuit. Use fewer states; the probabilities need no circuit."
            )
        methods.require_size(space.dim, *self.solved.span_size, may_widen)
        measurement = self.solved.measurement
        return Specification.on_span(measurement.factors, measurement.basis, self._inconclusive)

    def as_optimal(self, record: MeasurementCircuit) -> MeasurementCircuit:
        """An exact circuit, with the figures of the POVM that it equals."""
        figures = Performance(self.solved.probability("success"), self.solved.objective)
        return replace(record, performance=figures)

    def ideal_confusion(self, record: MeasurementCircuit) -> Array:
        """P(j|i) without noise, for a circuit that was made for this problem."""
        assert record.performance is not None
        own = record.performance.confusion
        return self.solved.confusion if own is None else own

    def performance(self, confusion: Array) -> Performance:
        scoring = self.solved.scoring
        success = np.vdot(scoring.weights("success", self.solved.source.priors), confusion)
        return Performance(float(success), scoring.objective(confusion), confusion)

    @property
    def _inconclusive(self) -> int | None:
        scoring = self.solved.scoring
        return scoring.num_outcomes - 1 if scoring.inconclusive else None
