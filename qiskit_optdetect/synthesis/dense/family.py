"""The dense family: any POVM on the amplitudes of a few qubits, exactly or within a budget."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from qiskit import QuantumCircuit

from qiskit_optdetect.devices import noise
from qiskit_optdetect.devices.noisy_simulation import NoisySimulation
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.decoding import confidence
from qiskit_optdetect.synthesis.decoding.reading import RoughNoise
from qiskit_optdetect.synthesis.dense import free_choices
from qiskit_optdetect.synthesis.dense.budget import BudgetSearch
from qiskit_optdetect.synthesis.dense.constrained import ConstrainedSearch
from qiskit_optdetect.synthesis.family import CircuitRequest, Family, rough_noise
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.layout.placement import Placement, Site
from qiskit_optdetect.synthesis.methods import Effort
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.representations import Representations
from qiskit_optdetect.synthesis.specification import Specification
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz
from qiskit_optdetect.synthesis.variational.growth import MAX_SEARCHED_GATES, GrowingSearch

_PATIENCE = 3  # Under noise, the search ends after this many further gates have gained nothing.


class Dense(Family):
    """Circuits for any POVM on a few qubits. Their gates grow fourfold with each qubit.

    A circuit that a user has written is treated as one of this family too.
    """

    name = "dense"

    def __init__(self, representations: Representations) -> None:
        super().__init__(representations)
        #: For each circuit that was found under constraints: the circuit, its search and its
        #: angles. The key is the circuit's `id`, and `adjusted` looks it up.
        self._origins: dict[int, tuple[QuantumCircuit, ConstrainedSearch, Ansatz]] = {}

    @property
    def is_exact(self) -> bool:
        return not self.representations.prefers_mps

    def may_be_within(self, effort: Effort, max_gates: int) -> bool:
        spec = self.representations.on_amplitudes(may_widen=True)
        # The test is worth making only if there is another circuit to use instead.
        is_only_choice = not self.representations.has_inexact_circuits
        return is_only_choice or methods.may_be_within(spec, max_gates)

    def placement(self, request: CircuitRequest) -> Placement:
        return _placement(self.representations.on_amplitudes(request.may_widen), request)

    def exact(
        self, request: CircuitRequest, placement: Placement, fewer_than: float
    ) -> MeasurementCircuit | None:
        spec, may_widen = self.representations.on_amplitudes(request.may_widen), request.may_widen
        record = methods.synthesize(
            spec,
            request.effort,
            placement.edges,
            may_widen=may_widen,
            may_rewire=True,
            fewer_than=fewer_than,
        )
        return record if record.two_qubit_gates < fewer_than else None

    def suited(self, record: MeasurementCircuit, site: Site) -> MeasurementCircuit:
        layout, width = record.layout, record.circuit.num_qubits
        if site.device is None or layout is None or width > free_choices.MAX_QUBITS:
            return record
        errors, representations = noise.of_device(site.device, sorted(layout)), self.representations
        if errors is None or record.method == "dynamic":
            return record
        edges = tuple((a, b) for a, b in coupling.used_edges(record.circuit))
        spec, rough = representations.on_amplitudes(False), rough_noise(errors, layout, edges, 0)
        return free_choices.best_on_device(self.solved, spec, record, rough)

    def may_fit_within(self, request: CircuitRequest) -> bool:
        assert request.max_gates is not None
        spec = self.representations.on_amplitudes(request.may_widen)
        has_chance = methods.can_fit(spec) and spec.parameter_bound() <= request.max_gates
        return has_chance and not request.effort.is_dynamic

    def alternatives(
        self, request: CircuitRequest, exact: MeasurementCircuit | None
    ) -> Iterator[MeasurementCircuit]:
        if self.representations.is_wide or exact is None or request.effort.is_dynamic:
            return
        # Without constraints, the exact circuit is hard to beat with as many gates.
        is_plain = self.solved.scoring.form is Form.UNCONSTRAINED
        most = min(exact.two_qubit_gates - is_plain, MAX_SEARCHED_GATES)
        if request.max_gates is not None:
            most = min(most, request.max_gates)
        spec = self.representations.on_amplitudes(request.may_widen)
        placement = _placement(spec, request)
        for expected in [RoughNoise()] if is_plain else self._expected_noise(request, placement):
            key = placement.edges, expected, None if is_plain else request.shots
            with self._search(key, partial(self._new_search, spec.num_qubits, *key)) as search:
                found = [search.best(0 if request.compares else most)]
                for count in range(1, most + 1) if request.compares else ():
                    if expected.gate_error and count > found[-1].num_gates + _PATIENCE:
                        break
                    if search.best(count) is not found[-1]:
                        found.append(search.best(count))
            for ansatz in found:
                yield request.site.placed(self._searched(search, ansatz), placement)

    def adjusted(
        self, record: MeasurementCircuit, compiled: QuantumCircuit, states: NoisySimulation
    ) -> MeasurementCircuit | None:
        if id(record.circuit) not in self._origins:
            return None
        probabilities = self._noisy_patterns(record, compiled, states)
        assert probabilities is not None  # These circuits have few qubits.
        _, search, ansatz = self._origins[id(record.circuit)]
        adjusted = self._searched(search, search.adjusted(ansatz, probabilities))
        return replace(adjusted, layout=record.layout)

    def _new_search(
        self, width: int, edges: Edges, expected: RoughNoise, shots: int | None
    ) -> BudgetSearch:
        """A new search. Any `shots` for each state will have to show that constraints hold."""
        solved = self.solved
        states, scoring, prices = solved.source.states, solved.scoring, solved.solution.prices
        if scoring.form is Form.UNCONSTRAINED:
            return BudgetSearch(states, scoring.gains.table, width, edges)
        if shots is not None:
            scoring = confidence.tightened(scoring, shots)
        return ConstrainedSearch(states, scoring, width, edges, prices, expected)

    def _searched(self, search: GrowingSearch, ansatz: Ansatz) -> MeasurementCircuit:
        record = super()._searched(search, ansatz)
        if isinstance(search, ConstrainedSearch):
            self._origins[id(record.circuit)] = record.circuit, search, ansatz
        return record


def for_every_state(measurement: Measurement, request: CircuitRequest) -> MeasurementCircuit:
    """A circuit that equals a POVM on the whole space. See `POVM.to_circuit`."""
    dim, max_gates = measurement.space.dim, request.max_gates
    if measurement.space.is_dense:
        methods.require_size(dim, dim, sum(measurement.ranks), request.may_widen)
    spec = Specification.on_span(measurement.on_whole_space("A circuit for every state"), None)
    placement = _placement(spec, request)
    # For two outcomes on one qubit, spend one CX so that the measured bit is the outcome's index.
    may_rewire = len(measurement.labels) == dim == 2 and max_gates != 0
    record = methods.synthesize(
        spec, request.effort, placement.edges, may_widen=request.may_widen, may_rewire=may_rewire
    )
    if max_gates is not None and record.two_qubit_gates > max_gates:
        raise InvalidInputError(
            f"This POVM's circuit has {record.two_qubit_gates} two-qubit gates, more than "
            f"{max_gates}. Try method='fitted', or call to_circuit on a result, which can trade "
            "success."
        )
    return request.site.placed(record, placement)


def _placement(spec: Specification, request: CircuitRequest) -> Placement:
    width = spec.num_qubits
    if request.effort.is_dynamic:
        width = min(width, spec.num_system_qubits + 1)
    gates = spec.parameter_bound() + spec.num_system_qubits
    return request.site.connected(width, gates, rounds=spec.num_qubits - width)
