"""The circuit of a one-way protocol. No gate joins the parties, and each has its own ancillas."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, islice, permutations
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.linalg import Array, bits_for
from qiskit_optdetect.core.simulation import Step
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.two_parties.protocols import OneWayProtocol
from qiskit_optdetect.solvers.two_parties.solved import SolvedForTwoParties
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.family import CircuitRequest, Family
from qiskit_optdetect.synthesis.gates import empty_circuit
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.layout.placement import Placement, Site
from qiskit_optdetect.synthesis.methods import Effort
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.specification import Specification

_MAX_ORDERS = 5040  # Of the qubits, to try on a device that has no path of them.


class _Party(NamedTuple):
    """What a party may have to measure, and its qubits in the circuit, ancillas last."""

    specs: list[Specification]
    qubits: list[int]

    def edges(self, placement: Placement) -> Edges:
        """The edges among its own qubits, numbered from 0."""
        pairs = coupling.all_edges(len(self.qubits))
        known = set(placement.edges)
        return tuple((a, b) for a, b in pairs if (self.qubits[a], self.qubits[b]) in known)

    def is_connected(self, placement: Placement) -> bool:
        """Whether each of its measurements has connected qubits."""
        widths = {spec.num_qubits for spec in self.specs}
        return all(coupling.is_connected(self.edges(placement), width) for width in widths)


class _Stage(NamedTuple):
    """Gates on a party's qubits, and the outcome for each value of those afterwards."""

    gates: list[Step]
    table: Array


class TwoParties(Family):
    """Dynamic circuits in which only the first party's bits reach the second."""

    name = "local"
    is_exclusive = True

    @property
    def is_exact(self) -> bool:
        return self.solved.scoring.is_one_way

    @cached_property
    def _parties(self) -> tuple[_Party, _Party]:
        solved = self.solved
        assert isinstance(solved, SolvedForTwoParties)
        assert isinstance(solved.origin, OneWayProtocol)
        dims = solved.parties.dims
        if any(dim != 2 ** bits_for(dim) for dim in dims):
            raise InvalidInputError(
                f"The subsystems have the dimensions {dims}, but each party's circuit needs qubits "
                "of its own. Pad each subsystem with empty levels up to a power of two, and solve "
                "that; result.protocol needs no circuit."
            )
        starts = [0, *accumulate(map(bits_for, dims))]
        parties, next_ancilla = [], starts[-1]
        for own, povms in zip(
            solved.parties.subsystems, ([solved.origin.first], solved.origin.second)
        ):
            specs = [Specification.on_span(povm, None) for povm in povms]
            system = [qubit for index in own for qubit in range(starts[index], starts[index + 1])]
            count = max(spec.num_qubits for spec in specs) - len(system)
            parties.append(_Party(specs, [*system, *range(next_ancilla, next_ancilla + count)]))
            next_ancilla += count
        return parties[0], parties[1]

    @property
    def _width(self) -> int:
        return sum(len(party.qubits) for party in self._parties)

    def placement(self, request: CircuitRequest) -> Placement:
        site = request.site
        if site.device is not None and not site.device.has("if_else"):
            raise InvalidInputError(
                f"{site.device.name} has no feed-forward (if_else), by which the first party tells "
                "the second. Use another backend."
            )
        for placement in self._placements(site):
            if all(party.is_connected(placement) for party in self._parties):
                return placement
        first, second = (party.qubits for party in self._parties)
        raise InvalidInputError(
            f"The parties have the circuit's qubits {first} and {second}, and each needs edges "
            "among its own, from its system to its ancillas. Add those, or use other qubits."
        )

    def _placements(self, site: Site) -> Iterator[Placement]:
        if site.device is None or site.layout is not None:
            yield site.chosen(self._width) or site.as_given(self._width)
            return
        gates = sum(party.specs[0].parameter_bound() for party in self._parties)
        physical = site.connected(self._width, gates, path=True, rounds=1).layout
        # Along a path the systems meet in the middle, where their state is prepared.
        along_path = [*self._parties[0].qubits[::-1], *self._parties[1].qubits]
        for order in islice(permutations(physical), _MAX_ORDERS):
            placement = site.recorded(tuple(order[place] for place in np.argsort(along_path)))
            if placement and placement.connects(self.representations.num_qubits):
                yield placement

    def place(self, record: MeasurementCircuit, site: Site) -> Placement:
        is_own = self.is_exact and record.circuit.num_qubits == self._width
        if is_own and site.recorded(record.layout) is None:
            return self.placement(CircuitRequest(site))
        return super().place(record, site)

    def exact(
        self, request: CircuitRequest, placement: Placement, fewer_than: float
    ) -> MeasurementCircuit:
        effort = request.effort._replace(is_dynamic=False)
        first, second = self._parties
        (opening,), replies = (_stages(party, effort, placement) for party in self._parties)
        circuit = empty_circuit(self.representations.num_qubits, self._width, self._width)
        told = len(first.qubits)
        _append(circuit, opening, first)
        circuit.measure(first.qubits, range(told))
        # The second party's bits are still 0, so the whole register can be compared.
        subject = circuit.clbits[0] if told == 1 else circuit.cregs[0]
        for pattern, outcome in enumerate(opening.table):
            if replies[outcome].gates:
                with circuit.if_test((subject, pattern)):
                    _append(circuit, replies[outcome], second)
        circuit.measure(second.qubits, range(told, self._width))

        table = np.array([replies[outcome].table for outcome in opening.table]).T.ravel()
        povm = self.solved.measurement.factors
        decoder, size = TableDecoder(table, len(povm)), self.representations.num_qubits
        record = MeasurementCircuit(circuit, decoder, size, "local", family=self.name)
        if simulation.deviation(record.operators(np.eye(povm.dim)), povm) > tolerances.CIRCUIT:
            raise methods.no_match()
        return record.signed()


def _stages(party: _Party, effort: Effort, placement: Placement) -> list[_Stage]:
    stages = []
    for spec in party.specs:
        edges = coupling.among(party.edges(placement), spec.num_qubits)
        record = methods.synthesize(spec, effort, edges)
        gates, final = simulation.final_measurements(simulation.steps(record.circuit))
        patterns = simulation.patterns(0, final, len(party.qubits))
        stages.append(_Stage(gates, record.rule.full_table()[patterns]))
    return stages


def _append(circuit: QuantumCircuit, stage: _Stage, party: _Party) -> None:
    for operation, qubits, _ in stage.gates:
        circuit.append(operation, [party.qubits[qubit] for qubit in qubits])
