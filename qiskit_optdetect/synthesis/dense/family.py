"""The dense family: any POVM on the amplitudes of a few qubits, exactly or within a budget."""

import threading
from collections.abc import Iterator

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.coupling import Edges
from qiskit_optdetect.synthesis.decoders import TableDecoder
from qiskit_optdetect.synthesis.dense import budget
from qiskit_optdetect.synthesis.family import Family, Request
from qiskit_optdetect.synthesis.forms import Forms
from qiskit_optdetect.synthesis.methods import Effort
from qiskit_optdetect.synthesis.placement import Placement
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.specification import Specification


class Dense(Family):
    """Circuits whose gates grow fourfold with each qubit. A user's own counts as one of these."""

    name = "dense"

    def __init__(self, forms: Forms) -> None:
        super().__init__(forms)
        self._searches: dict[Edges, budget.BudgetSearch] = {}
        self._lock = threading.Lock()  # A search grows gate by gate.

    @property
    def is_exact(self) -> bool:
        return not self.forms.prefers_mps

    def may_be_within(self, effort: Effort, max_gates: int) -> bool:
        spec = self.forms.on_amplitudes(may_widen=True)
        # Only product states have another circuit to fall back on.
        return self.forms.marginals is None or methods.may_be_within(spec, max_gates)

    def placement(self, request: Request) -> Placement:
        return _placement(self.forms.on_amplitudes(request.may_widen), request)

    def exact(
        self, request: Request, placement: Placement, fewer_than: float
    ) -> MeasurementCircuit:
        spec, may_widen = self.forms.on_amplitudes(request.may_widen), request.may_widen
        return methods.synthesize(
            spec, request.effort, placement.edges, may_widen=may_widen, may_rewire=True
        )

    def may_fit_within(self, request: Request) -> bool:
        assert request.max_gates is not None
        spec = self.forms.on_amplitudes(request.may_widen)
        has_chance = methods.can_fit(spec) and spec.parameter_bound() <= request.max_gates
        return has_chance and not request.effort.is_dynamic

    def alternatives(
        self, request: Request, exact: MeasurementCircuit | None
    ) -> Iterator[MeasurementCircuit]:
        if self.forms.is_wide or exact is None:
            return
        if request.effort.is_dynamic:
            raise InvalidInputError(
                "Dynamic circuits cannot be cut to a budget. The exact circuit has "
                f"{exact.two_qubit_gates} two-qubit gates; allow that many."
            )
        most = min(exact.two_qubit_gates - 1, budget.MAX_GATES)
        if request.max_gates is not None:
            most = min(most, request.max_gates)
        spec = self.forms.on_amplitudes(request.may_widen)
        placement = _placement(spec, request)
        for count in range(most + 1) if request.compares else [most]:
            yield request.site.placed(self._budgeted(spec, placement.edges, count), placement)

    def _budgeted(self, spec: Specification, edges: Edges, max_gates: int) -> MeasurementCircuit:
        """The best circuit that a search finds within `max_gates`."""
        solved = self.forms.solved
        with self._lock:
            # An interrupted search is not put back, for it may be halfway through a gate count.
            search = self._searches.pop(edges, None) or budget.BudgetSearch(
                solved.source.states, self.forms.gains, spec.num_qubits, edges
            )
            ansatz, table = search.best(max_gates)
            self._searches[edges] = search
        circuit = ansatz.gates().measured(spec.num_system_qubits, ansatz.width)
        decoder = TableDecoder(table, solved.scoring.num_outcomes)
        return self.with_figures(
            MeasurementCircuit(circuit, decoder, spec.num_system_qubits, "budget")
        )


def for_every_state(measurement: Measurement, request: Request) -> MeasurementCircuit:
    """A circuit that equals a POVM on the whole space. See `POVM.to_circuit`."""
    dim, max_gates = measurement.space.dim, request.max_gates
    if measurement.space.is_dense:
        methods.require_size(dim, dim, sum(measurement.ranks), request.may_widen)
    spec = Specification.on_span(measurement.on_whole_space("A circuit for every state"), None)
    placement = _placement(spec, request)
    # Only two outcomes on one qubit are worth a CX for a register that is the outcome.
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


def _placement(spec: Specification, request: Request) -> Placement:
    width = spec.num_qubits
    if request.effort.is_dynamic:
        width = min(width, spec.num_system_qubits + 1)
    gates = spec.parameter_bound() + spec.num_system_qubits
    return request.site.connected(width, gates, rounds=spec.num_qubits - width)
