"""The chain family: exact circuits that run along the qubits of states with little entanglement."""

from collections.abc import Iterator

from qiskit_optdetect.synthesis.chain import circuits
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder, first_rule
from qiskit_optdetect.synthesis.family import CircuitRequest, Family
from qiskit_optdetect.synthesis.layout.placement import Placement
from qiskit_optdetect.synthesis.methods import EFFORTS, Effort
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.specification import MPSSpecification


class Chain(Family):
    """Circuits that undo an MPS, and whose gates grow only linearly with the qubits."""

    name = "chain"
    is_narrow = True

    @property
    def is_exact(self) -> bool:
        # It is exact only on the span of the states.
        needs_whole_space = self.solved.scoring.needs_whole_space
        return not needs_whole_space and self.representations.on_mps is not None

    @property
    def _spec(self) -> MPSSpecification:
        assert self.representations.on_mps is not None
        return self.representations.on_mps

    def may_be_within(self, effort: Effort, max_gates: int) -> bool:
        return circuits.may_be_within(self._spec, effort, max_gates)

    def placement(self, request: CircuitRequest) -> Placement:
        gates = circuits.estimated_gates(self._spec)
        width = self._spec.num_qubits
        rounds = width - 1 if request.effort.is_dynamic else 0
        return request.site.connected(width, gates, path=True, rounds=rounds)

    def exact(
        self, request: CircuitRequest, placement: Placement, fewer_than: float
    ) -> MeasurementCircuit | None:
        width = self._spec.num_qubits
        if width > placement.width:
            return None
        edges = placement.sparse_edges_among(width)
        return circuits.synthesize(self._spec, request.effort, edges, fewer_than)

    def alternatives(
        self, request: CircuitRequest, exact: MeasurementCircuit | None
    ) -> Iterator[MeasurementCircuit]:
        """For two pure product states, feed-forward can take the place of every two-qubit gate."""
        representations, device = self.representations, request.site.device
        can_branch = request.compares and device is not None and device.has("if_else")
        is_pair = self.solved.source.states.ranks.sum() == 2 and representations.is_wide
        if not (can_branch and is_pair and self.is_exact and representations.marginals is not None):
            return
        dynamic = circuits.synthesize(self._spec, EFFORTS["dynamic"], None, fewer_than=1)
        if dynamic is not None and dynamic.is_dynamic:
            placement = request.site.alone(representations.num_qubits, dynamic.rounds)
            yield request.site.placed(representations.as_optimal(dynamic), placement)

    def _contracts(self, record: MeasurementCircuit) -> bool:
        """Whether to follow the circuit along the MPS, although the states are also written out."""
        # A contraction keeps one branch for each entry of the table. That is cheaper than all
        # amplitudes unless the table has an entry for every basis state.
        rule = first_rule(record.decoder)
        assert isinstance(rule, TableDecoder)
        return record.is_dynamic or len(rule.table) < 2**record.circuit.num_qubits
