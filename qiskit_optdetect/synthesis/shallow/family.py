"""The shallow family: short circuits that read every qubit of states on 6 to 12 qubits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, row_weights
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis.chain import circuits as chain_circuits
from qiskit_optdetect.synthesis.decoding import confidence
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.decoding.reading import RoughNoise
from qiskit_optdetect.synthesis.exact.product import product_guess
from qiskit_optdetect.synthesis.family import CircuitRequest, Family, Measured
from qiskit_optdetect.synthesis.gates import HADAMARD, Gates
from qiskit_optdetect.synthesis.layout.placement import Placement
from qiskit_optdetect.synthesis.methods import Effort
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.shallow.search import ShallowSearch
from qiskit_optdetect.synthesis.specification import Specification
from qiskit_optdetect.synthesis.variational.growth import MAX_SEARCHED_GATES

_COMPARED_GATES = 16  # Without a budget, circuits with up to this many are compared on a device.
_FAINT_MISREADING = 1e-3  # It decides only what the patterns mean that never occur without noise.
_TO_Z = np.eye(2), HADAMARD, HADAMARD @ np.diag([1, -1j])


class Shallow(Family):
    """A few gates and no ancilla. Such a circuit is exact only if it needs no two-qubit gate."""

    name = "shallow"

    @property
    def is_exact(self) -> bool:
        return self._read_alone is not None

    def placement(self, request: CircuitRequest) -> Placement:
        # The qubits are connected even for no gate, because the states have to be prepared on them.
        width = self.representations.num_qubits
        return request.site.connected(width, 2 * width, path=True)

    def exact(
        self, request: CircuitRequest, placement: Placement, fewer_than: float
    ) -> MeasurementCircuit | None:
        return self._read_alone

    def alternatives(
        self, request: CircuitRequest, exact: MeasurementCircuit | None
    ) -> Iterator[MeasurementCircuit]:
        representations, scoring = self.representations, self.solved.scoring
        most = _COMPARED_GATES if request.max_gates is None else request.max_gates
        most = min(most, MAX_SEARCHED_GATES)
        if exact is not None:
            most = min(most, max(exact.two_qubit_gates - 1, 0))
        # On a device, a few gates gain nothing for product states over reading each qubit alone.
        is_gate_free = representations.marginals is not None and (request.compares or not most)
        if not representations.has_few_kets or is_gate_free:
            return
        placement = self.placement(request)
        expected = self._expected_noise(request, placement)[-1]
        shots = None if scoring.form is Form.UNCONSTRAINED else request.shots
        key = placement.edges, expected, shots
        aim = scoring if shots is None else confidence.tightened(scoring, shots)
        noise = expected if scoring.constraints else replace(expected, gate_error=0.0)
        start = partial(ShallowSearch, self._states, aim, placement.edges, noise)
        with self._search(key, start) as search:
            search.best(most)
            counts = range(most + 1) if request.compares else [most]
            found = {id(search.best(count)): search.best(count) for count in counts}
        for ansatz in found.values():
            yield request.site.placed(self._searched(search, ansatz), placement)

    def measured(self, record: MeasurementCircuit) -> Measured | None:
        if not self.representations.has_few_kets:
            return super().measured(record)
        inputs = self.representations.amplitudes(self.solved.span_kets()).T
        return Measured.of(self.solved, record.operators(inputs))

    def ideal_patterns(self, record: MeasurementCircuit) -> Array | None:
        rows, _ = simulation.amplitudes(record.circuit, dagger(self._states.rows))
        return self._states.totals(np.abs(rows.T) ** 2).T

    @cached_property
    def _states(self) -> Factors:
        states = self.solved.source.states
        return states.with_rows(self.representations.amplitudes(states.rows.conj()).conj())

    @cached_property
    def _read_alone(self) -> MeasurementCircuit | None:
        """The exact circuit that reads each qubit alone, if an obvious choice of axes gives one."""
        representations, solved = self.representations, self.solved
        if not representations.has_few_kets or solved.scoring.needs_whole_space:
            return None
        if representations.marginals is not None:  # The other families read those with fewer bits.
            return None
        width, povm = representations.num_qubits, solved.measurement.factors
        spec = Specification(representations.amplitudes(solved.span_kets()).T, povm)
        alike = [Gates(dict.fromkeys(range(width), gate)) for gate in _TO_Z]
        for gates in [*alike, product_guess(spec, ())[0]]:
            rows = gates.applied(spec.inputs)
            table = povm.totals(np.abs(povm.rows @ dagger(rows)) ** 2).argmax(axis=0)
            actual = Factors.from_rows(rows, table, len(povm))
            # The traces are quick to compare, and nearly always differ.
            if np.abs(actual.traces() - povm.traces()).max() > povm.dim * tolerances.CIRCUIT:
                continue
            is_exact = simulation.deviation(actual, povm) <= tolerances.CIRCUIT
            if is_exact and not self._has_free_chain():
                decoder = TableDecoder(self._with_spare_patterns(table, rows), len(povm))
                circuit = gates.measured(width, width)
                record = MeasurementCircuit(circuit, decoder, width, "product", family=self.name)
                return record.signed()
        return None

    def _has_free_chain(self) -> bool:
        """Whether a chain circuit needs no gate either. Its table is then smaller."""
        spec = self.representations.on_mps
        return spec is not None and chain_circuits.has_guess_within(spec, Effort(), 0)

    def _with_spare_patterns(self, table: Array, rows: Array) -> Array:
        """Give each pattern that only noise produces the answer of the likeliest misreading."""
        solved, width = self.solved, self.representations.num_qubits
        occurs = row_weights(rows) > tolerances.SPECTRUM
        if solved.scoring.inconclusive:
            return np.where(occurs, table, solved.scoring.num_outcomes - 1)
        by_outcome = (row_weights(rows) * occurs)[:, None] * np.eye(table.max() + 1)[table]
        blurred = RoughNoise(((_FAINT_MISREADING,) * 2,) * width).blurred(by_outcome, 0)
        return np.where(occurs, table, blurred.argmax(axis=1))
