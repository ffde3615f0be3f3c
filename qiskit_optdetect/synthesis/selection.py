"""A solved problem's circuits: the exact one, dense or along an MPS, and the best in a budget."""

import threading
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.objective import full_gains
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.chain import circuits as chain_circuits
from qiskit_optdetect.synthesis.coupling import Coupling, Edges
from qiskit_optdetect.synthesis.decoders import TableDecoder
from qiskit_optdetect.synthesis.exact.analytic import estimated_gates
from qiskit_optdetect.synthesis.methods import EFFORTS, Effort
from qiskit_optdetect.synthesis.placement import Placement, place, place_alone, placed
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit, Performance
from qiskit_optdetect.synthesis.separable import circuits as separable
from qiskit_optdetect.synthesis.separable import prediction
from qiskit_optdetect.synthesis.specification import MPSSpecification, Specification
from qiskit_optdetect.synthesis.variational import budget

_CLOSE_CONTEST = 6  # Up to this many qubits, a dense fit may beat a chain circuit.


def for_every_state(
    measurement: Measurement,
    effort: Effort = EFFORTS["auto"],
    backend: BackendV2 = None,
    max_gates: int | None = None,
    coupling_map: Coupling = None,
) -> MeasurementCircuit:
    """A circuit that equals a POVM on the whole space. See `POVM.to_circuit`."""
    dim = measurement.space.dim
    may_widen = _may_widen(effort, backend, coupling_map)
    if measurement.space.is_dense:
        methods.require_size(dim, dim, sum(measurement.ranks), may_widen)
    spec = Specification.on_span(measurement.on_whole_space("A circuit for every state"), None)
    placement = methods.placement(spec, effort, backend, coupling_map)
    # Only two outcomes on one qubit are worth a CX for a register that is the outcome.
    may_rewire = len(measurement.labels) == dim == 2 and max_gates != 0
    edges = placement.edges
    record = methods.synthesize(spec, effort, edges, may_widen=may_widen, may_rewire=may_rewire)
    if max_gates is not None and record.two_qubit_gates > max_gates:
        raise InvalidInputError(
            f"This POVM's circuit has {record.two_qubit_gates} two-qubit gates, more than "
            f"{max_gates}. Try method='fitted', or call to_circuit on a result, which can trade "
            "success."
        )
    return placed(record, placement, backend)


def _may_widen(effort: Effort, backend: BackendV2, coupling_map: Coupling) -> bool:
    """Further ancillas are free unless the user has said what the qubits are."""
    return backend is None and coupling_map is None and not effort.is_dynamic


class Plan(NamedTuple):
    """What is settled before any gate is built."""

    #: None if only a chain circuit is possible.
    spec: Specification | None
    placement: Placement
    #: Whether more ancillas than the pieces need are allowed.
    may_widen: bool


class CircuitSelector:
    """Builds the circuits for one solved problem, and remembers the searches behind them."""

    def __init__(self, solved: Solved) -> None:
        self.solved = solved
        self._exact_circuits: dict[tuple[Effort, Edges | None, bool], MeasurementCircuit] = {}
        self._searches: dict[Edges, budget.BudgetSearch] = {}
        self._lock = threading.Lock()  # A search grows gate by gate.

    def build(
        self,
        effort: Effort = EFFORTS["auto"],
        backend: BackendV2 = None,
        max_gates: int | None = None,
        coupling_map: Coupling = None,
    ) -> MeasurementCircuit:
        """The exact circuit if it has at most `max_gates`, and else the best one that has."""
        if max_gates is not None and not self.can_search:
            return self._wide_within(effort, backend, max_gates, coupling_map)
        try:
            plan = self.plan(effort, backend, coupling_map)
            return placed(self.on_plan(plan, effort, max_gates), plan.placement, backend)
        except methods.TooLargeError as error:
            if self.solved.scoring.form is not Form.UNCONSTRAINED or self.marginals is None:
                raise
            raise methods.TooLargeError(
                f"{error} result.to_circuit(max_two_qubit_gates=0) reads each qubit alone; pass "
                "that to verify(circuit=...)."
            ) from None

    def _wide_within(
        self, effort: Effort, backend: BackendV2, max_gates: int, coupling_map: Coupling
    ) -> MeasurementCircuit:
        """Beyond the reach of a search, the one inexact circuit has no two-qubit gate at all."""
        exact = self.exact_within(effort, backend, max_gates, coupling_map)
        if exact is not None:
            return exact
        remedy = "Leave max_two_qubit_gates out for the exact circuit."
        if not self._has_exact_circuit():
            remedy = "The exact circuit is too large to build, so use fewer qubits."
        self.require_unconstrained(f"max_two_qubit_gates={max_gates}", remedy)
        if self.marginals is None:
            raise InvalidInputError(
                f"The exact circuit has more than {max_gates} two-qubit gates. A search for a "
                f"shorter one is beyond the limit of {budget.MAX_QUBITS} qubits. Reading each "
                f"qubit alone needs product states, but these are entangled or correlated. {remedy}"
            )
        placement = place_alone(self.solved.source.space.num_qubits, backend)
        return placed(self._gate_free, placement, backend)

    def _has_exact_circuit(self) -> bool:
        try:
            plan = self.plan(EFFORTS["auto"], None, None)
        except methods.TooLargeError:
            return False
        if plan.spec is not None:
            return True
        assert self.mps_spec is not None
        return chain_circuits.estimated_gates(self.mps_spec) <= methods.MAX_GATES

    def exact_within(
        self, effort: Effort, backend: BackendV2, max_gates: int | None, coupling_map: Coupling
    ) -> MeasurementCircuit | None:
        """The exact circuit; None if it has over `max_gates`, or too many to be built at all."""
        self.solved.source.space.require_qubits("run a circuit on")
        limit = methods.MAX_GATES if max_gates is None else max_gates
        try:
            if not self._may_be_within(effort, limit):
                return None
            plan = self.plan(effort, backend, coupling_map)
            record = self._exact(plan, effort)
            if record.two_qubit_gates > limit:
                record = self._fitted_within(plan, effort, limit) or record
        except methods.TooLargeError:
            return None
        return placed(record, plan.placement, backend) if record.two_qubit_gates <= limit else None

    def _may_be_within(self, effort: Effort, limit: int) -> bool:
        """False spares building an exact circuit that is sure to be too long."""
        if self.mps_spec is not None and chain_circuits.may_be_within(self.mps_spec, effort, limit):
            return True
        if self.needs_chain:
            return False
        return self.marginals is None or methods.may_be_within(self.dense_spec(True), limit)

    @property
    def can_search(self) -> bool:
        """Whether the states have so few qubits that any circuit within a budget is tried."""
        return self.solved.source.space.num_qubits <= budget.MAX_QUBITS

    @cached_property
    def marginals(self) -> Array | None:
        """See `Space.product_marginals`."""
        return self.solved.source.space.product_marginals(self.solved.source.states)

    @cached_property
    def _gate_free(self) -> MeasurementCircuit:
        assert self.marginals is not None
        return self.with_figures(separable.readout(self.marginals, self.gains))

    def with_figures(self, record: MeasurementCircuit) -> MeasurementCircuit:
        """A circuit that reads each qubit alone, with the figures that its gates have."""
        confusion = self.separable_confusion(record)
        assert confusion is not None
        accuracy = 0.0 if confusion.draws is None else tolerances.DRAWN
        performance = self.performance(confusion.matrix)._replace(accuracy=accuracy)
        return replace(record, performance=performance).signed()

    def separable_chances(self, record: MeasurementCircuit) -> Array | None:
        """The chance of a 1, as bits by states, if product states are read alone by likelihood."""
        if isinstance(record.decoder, TableDecoder) or self.marginals is None:
            return None
        return separable.chances_of_one(record.circuit, self.marginals)

    def separable_confusion(self, record: MeasurementCircuit) -> Confusion | None:
        """The confusion matrix that follows from those, without noise."""
        chances = self.separable_chances(record)
        if chances is None or isinstance(record.decoder, TableDecoder):
            return None
        return prediction.confusion(chances, record.decoder, self.solved.source.priors)

    def plan(self, effort: Effort, backend: BackendV2, coupling_map: Coupling) -> Plan:
        """Choose the qubits, and whether a dense circuit is tried."""
        self.solved.source.space.require_qubits("run a circuit on")
        may_widen = _may_widen(effort, backend, coupling_map)
        if self.needs_chain:
            assert self.mps_spec is not None
            gates = chain_circuits.estimated_gates(self.mps_spec)
            placement = place(self.mps_spec.num_qubits, gates, backend, coupling_map, path=True)
            return Plan(None, placement, may_widen)
        spec = self.dense_spec(may_widen)
        return Plan(spec, methods.placement(spec, effort, backend, coupling_map), may_widen)

    def on_plan(self, plan: Plan, effort: Effort, max_gates: int | None) -> MeasurementCircuit:
        """`build`, without the layout."""
        record = self._exact(plan, effort)
        if max_gates is None or record.two_qubit_gates <= max_gates:
            return record
        record = self._fitted_within(plan, effort, max_gates) or record
        if record.two_qubit_gates <= max_gates:
            return record

        remedy = f"The exact circuit has {record.two_qubit_gates} two-qubit gates; allow that many."
        if effort.is_dynamic:
            raise InvalidInputError(f"Dynamic circuits cannot be cut to a budget. {remedy}")
        self.require_unconstrained(f"max_two_qubit_gates={max_gates}", remedy)
        if plan.spec is None:
            raise InvalidInputError(f"A search needs the states' amplitudes. {remedy}")
        return self.budgeted(plan.spec, plan.placement.edges, max_gates)

    def _fitted_within(self, plan: Plan, effort: Effort, limit: int) -> MeasurementCircuit | None:
        """The exact circuit from the longest search, if that has a chance to be short enough."""
        spec = plan.spec
        may_fit = spec is not None and methods.can_fit(spec) and spec.parameter_bound() <= limit
        if not may_fit or effort.is_dynamic:
            return None
        return self._exact(plan._replace(may_widen=False), EFFORTS["fitted"])

    @cached_property
    def mps_spec(self) -> MPSSpecification | None:
        """The problem on an MPS, if the states have little entanglement."""
        solved = self.solved
        shared = solved.source.as_mps()
        if shared is None:
            return None
        states, povm = solved.states_on_span, solved.measurement.factors
        mps, columns = mps_states.aligned(shared, states.rows.conj())
        povm = povm.with_rows(povm.rows @ columns)
        states = states.with_rows(states.rows @ columns)
        return MPSSpecification(mps, povm, states, columns, self._inconclusive)

    @cached_property
    def needs_chain(self) -> bool:
        """Whether there is a chain circuit, and no dense one can compete with it."""
        space = self.solved.source.space
        if not space.is_dense:
            return self.mps_spec is not None
        if space.num_qubits <= _CLOSE_CONTEST or self._is_for_whole_space or self.mps_spec is None:
            return False
        dense_gates = estimated_gates(space.dim, *self.solved.span_size)
        return chain_circuits.estimated_gates(self.mps_spec) < dense_gates

    def dense_spec(self, may_widen: bool = False) -> Specification:
        """The POVM on amplitudes. Refuses one that is too large for a circuit."""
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

    def require_unconstrained(self, request: str, remedy: str) -> None:
        """Refuse a `request` for an inexact circuit if the strategy guarantees anything."""
        if self.solved.scoring.form is not Form.UNCONSTRAINED:
            raise InvalidInputError(
                f"{request} would change the measurement, which could break this strategy's "
                f"guarantees; only MinimumError, BayesCost and plain Exclusion allow it. {remedy}"
            )

    def budgeted(self, spec: Specification, edges: Edges, max_gates: int) -> MeasurementCircuit:
        """The best circuit that a search finds within `max_gates`."""
        with self._lock:
            # An interrupted search is not put back, for it may be halfway through a gate count.
            search = self._searches.pop(edges, None)
            if search is None:
                states = self.solved.source.states
                search = budget.BudgetSearch(states, self.gains, spec.num_qubits, edges)
            ansatz, table = search.best(max_gates)
            self._searches[edges] = search
        circuit = ansatz.gates().measured(spec.num_system_qubits, ansatz.width)
        decoder = TableDecoder(table, self.solved.scoring.num_outcomes)
        return self.inexact(MeasurementCircuit(circuit, decoder, spec.num_system_qubits, "budget"))

    def inexact(self, record: MeasurementCircuit) -> MeasurementCircuit:
        """A small circuit that need not equal the POVM, with the figures that its gates have."""
        performance = self.performance(record.confusion(self.solved.source.states))
        return replace(record, exact=False, performance=performance).signed()

    def performance(self, confusion: Array) -> Performance:
        """The figures for that confusion matrix."""
        scoring = self.solved.scoring
        success = np.vdot(scoring.weights("success", self.solved.source.priors), confusion)
        return Performance(float(success), scoring.objective(confusion), confusion)

    @property
    def gains(self) -> Array:
        """Of a strategy without constraints, as states by outcomes."""
        gains: Array = full_gains(self.solved.scoring.gains)[0]
        return gains

    @property
    def _is_for_whole_space(self) -> bool:
        """A POVM with positive partial transposes has to keep them outside the span too."""
        return self.solved.scoring.needs_whole_space

    @property
    def _inconclusive(self) -> int | None:
        return self.solved.scoring.num_outcomes - 1 if self.solved.scoring.inconclusive else None

    def _exact(self, plan: Plan, effort: Effort) -> MeasurementCircuit:
        key = effort, plan.placement.sparse_edges, plan.may_widen
        if key not in self._exact_circuits:
            performance = Performance(self.solved.probability("success"), self.solved.objective)
            record = self._shorter_exact(plan, effort)
            self._exact_circuits[key] = replace(record, performance=performance)
        return self._exact_circuits[key]

    def _shorter_exact(self, plan: Plan, effort: Effort) -> MeasurementCircuit:
        """The dense circuit or the chain circuit, whichever has fewer gates."""
        spec, placement, may_widen = plan
        record = None
        if spec is not None:
            edges = placement.edges
            record = methods.synthesize(spec, effort, edges, may_widen=may_widen, may_rewire=True)
        fewer_than = np.inf if record is None else record.two_qubit_gates
        mps_spec = self.mps_spec if fewer_than > 0 and not self._is_for_whole_space else None
        if mps_spec is not None and mps_spec.num_qubits <= placement.width:
            sparse_edges = placement.sparse_edges_among(mps_spec.num_qubits)
            record = chain_circuits.synthesize(mps_spec, effort, sparse_edges, fewer_than) or record
        if record is None:
            raise methods.no_match()
        return record
