"""What every family of circuits can do: build them, prepare their states, and predict their counts.

A family overrides what it does in its own way. The defaults here suit any circuit with a table of
outcomes, also one that a user has written. `selection.FAMILIES` lists the families.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.core.window import TooWideError
from qiskit_optdetect.devices import noise
from qiskit_optdetect.devices.inputs import Input
from qiskit_optdetect.devices.noise import Noise
from qiskit_optdetect.devices.noisy_simulation import NoisySimulation
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.mps import contraction
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis.decoding import reading
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, TableDecoder, first_rule, rules_of
from qiskit_optdetect.synthesis.decoding.reading import RoughNoise
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.layout.placement import Placement, Site
from qiskit_optdetect.synthesis.methods import EFFORTS, Effort
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit
from qiskit_optdetect.synthesis.representations import MAX_SHALLOW_QUBITS, Representations
from qiskit_optdetect.synthesis.sending import state_inputs
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz
from qiskit_optdetect.synthesis.variational.growth import GrowingSearch

# States are written out, to follow a circuit that has no cheaper way, on at most this many qubits.
_MAX_WRITTEN_QUBITS = 20
# For a device that states no noise: ordinary figures for superconducting qubits.
_TYPICAL_NOISE = RoughNoise(flips=((0.015, 0.025),) * MAX_SHALLOW_QUBITS, gate_error=0.01)
_SearchT = TypeVar("_SearchT")


class CircuitRequest(NamedTuple):
    """What the user asks of a circuit."""

    site: Site
    effort: Effort = EFFORTS["auto"]
    max_gates: int | None = None
    #: Whether circuits will be compared on the device, so that shorter ones are wanted too.
    compares: bool = False
    #: Whether to use no more ancillas than the POVM's pieces need, even if more would save gates.
    keeps_width: bool = False
    #: If shots on the device have to show that the constraints hold: how many each state gets.
    shots: int | None = None

    @property
    def may_widen(self) -> bool:
        """Whether a circuit may take further ancillas to save gates."""
        return self.site.is_anywhere and not self.effort.is_dynamic and not self.keeps_width


class Measured(NamedTuple):
    """What a circuit's gates do to the states of a problem, without noise."""

    confusion: Confusion
    #: Its POVM on the span; None if it has no such matrices, as when it reads each qubit alone.
    operators: Factors | None = None

    @classmethod
    def of(cls, solved: Solved, operators: Factors) -> "Measured":
        """What the POVM `operators`, which is on the span, does."""
        return cls(Confusion(solved.states_on_span.overlaps(operators)), operators)

    @classmethod
    def of_povm(cls, solved: Solved, povm: Measurement) -> "Measured":
        """What a user's `povm` does. It may add a last outcome that means "no answer"."""
        source = solved.source
        operators = povm.restricted(source.space, solved.measurement.basis)
        outcomes = solved.scoring.outcomes_of(povm.labels)
        count = max(solved.scoring.num_outcomes, outcomes.max() + 1)
        if operators is None:
            table = povm.probabilities(source.states, source.space)
            return cls(Confusion(table @ np.eye(count)[outcomes]))
        return cls.of(solved, Factors.from_rows(operators.rows, outcomes[operators.owners], count))


class Family:
    """One kind of circuit for one solved problem."""

    #: The name that is stored in the metadata of its circuits.
    name: ClassVar[str]
    #: Whether its circuits keep few qubits in play, so that they can be simulated at any width.
    is_narrow: ClassVar[bool] = False
    #: Whether only this family may serve a problem that it has an exact circuit for.
    is_exclusive: ClassVar[bool] = False

    def __init__(self, representations: Representations) -> None:
        self.representations, self.solved = representations, representations.solved
        self._inputs: dict[tuple[Edges | None, bool], list[Input]] = {}
        self._searches: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    # Building

    @property
    def is_exact(self) -> bool:
        """Whether it has exact circuits for this problem. If so, it defines `placement` too."""
        return False

    def may_be_within(self, effort: Effort, max_gates: int) -> bool:
        """Whether the exact circuit might have at most `max_gates`, without building it."""
        return True

    def placement(self, request: CircuitRequest) -> Placement:
        raise NotImplementedError

    def exact(
        self, request: CircuitRequest, placement: Placement, fewer_than: float
    ) -> MeasurementCircuit | None:
        """Its exact circuit on those qubits; None if that cannot have `fewer_than` two-qubit gates.

        Raises:
            TooLargeError: It would take too long to build.
        """
        raise NotImplementedError

    def may_fit_within(self, request: CircuitRequest) -> bool:
        """Whether the method "fitted" might bring the exact circuit within the request's budget."""
        return False

    def alternatives(
        self, request: CircuitRequest, exact: MeasurementCircuit | None
    ) -> Iterator[MeasurementCircuit]:
        """Circuits that are shorter than `exact` and within the budget, from the shortest on.

        Each is already placed on its qubits. Unless the request `compares` circuits on the device,
        only the best one without noise is needed.
        """
        return iter(())

    def adjusted(
        self, record: MeasurementCircuit, compiled: QuantumCircuit, states: NoisySimulation
    ) -> MeasurementCircuit | None:
        """One of its `alternatives` with its angles adjusted to the noise, if it has a way."""
        return None

    def suited(self, record: MeasurementCircuit, site: Site) -> MeasurementCircuit:
        """The best exact circuit on the qubits of `record`, among those that are as short."""
        return record

    @contextmanager
    def _search(self, key: Hashable, start: Callable[[], _SearchT]) -> Iterator[_SearchT]:
        """The search that is kept under `key`, or a new one. It changes as it runs."""
        with self._lock:
            # An interrupted search is not put back, for it may be halfway through a gate count.
            search = self._searches.pop(key, None) or start()
            yield search
            self._searches[key] = search

    def _searched(self, search: GrowingSearch, ansatz: Ansatz) -> MeasurementCircuit:
        """The circuit, with the best reading of the patterns that the `search` expects."""
        scoring, system = self.solved.scoring, self.representations.num_qubits
        circuit = ansatz.gates().measured(system, ansatz.width)
        unread = TableDecoder(np.zeros(2**ansatz.width, int), scoring.num_outcomes)
        decoder = reading.best_table(scoring, unread, search.probabilities(ansatz))
        record = MeasurementCircuit(circuit, decoder, system, "budget", family=self.name)
        return self.with_figures(record)

    def _expected_noise(self, request: CircuitRequest, placement: Placement) -> list[RoughNoise]:
        """The kinds of noise to design circuits for."""
        device, width = request.site.device, self.representations.num_qubits
        if device is None or not request.compares:
            return [RoughNoise()]
        errors = noise.of_device(device, sorted(placement.layout))
        if errors is None:
            return [RoughNoise()] if device.states_its_noise else [RoughNoise(), _TYPICAL_NOISE]
        preparation_gates = 2 * width if self.representations.is_wide else 2**width - width - 1
        if self.representations.marginals is not None:
            preparation_gates = 0
        return [rough_noise(errors, placement.layout, placement.edges, preparation_gates)]

    # Running

    def is_qubit_by_qubit(self, record: MeasurementCircuit) -> bool:
        """Whether the states are prepared and measured one qubit at a time, with no two-qubit gate.

        The qubits then need not be connected, and can be simulated separately. On a few qubits that
        would save nothing, so only wide states count.
        """
        return self.representations.is_wide and self._needs_no_edge(record)

    def place(self, record: MeasurementCircuit, site: Site) -> Placement:
        """The qubits for a finished circuit: its recorded ones if they suit the device."""
        width, system = record.circuit.num_qubits, record.num_system_qubits
        chosen, recorded = site.chosen(width), site.recorded(record.layout)
        if chosen is not None:
            return chosen
        if self.is_qubit_by_qubit(record):
            return recorded or site.alone(width, record.rounds)
        if recorded is not None and (recorded.connects(width) or self._needs_no_edge(record)):
            return recorded
        gates = record.two_qubit_gates + system
        return site.connected(width, gates, path=self.is_narrow, rounds=record.rounds)

    def _needs_no_edge(self, record: MeasurementCircuit) -> bool:
        if record.two_qubit_gates or not self.solved.source.states.is_pure:
            return False
        return self.representations.marginals is not None and not coupling.used_edges(
            record.circuit
        )

    def inputs(self, record: MeasurementCircuit, placement: Placement, short: bool) -> list[Input]:
        """The circuits that prepare the states. With `short`, a search saves gates in them."""
        if self.is_qubit_by_qubit(record):
            return state_inputs.as_products(self.representations)
        key = placement.sparse_edges_among(self.representations.num_qubits), short
        if key not in self._inputs:
            self._inputs[key] = state_inputs.as_pure_parts(self.representations, *key)
        return self._inputs[key]

    # Predicting

    def measured(self, record: MeasurementCircuit) -> Measured | None:
        """What the gates do to the states without noise; None if they are too wide to follow."""
        solved, circuit, decoder = self.solved, record.circuit, record.decoder
        space = solved.source.space
        tables = [(p, rule) for p, rule in rules_of(decoder) if isinstance(rule, TableDecoder)]
        if tables and (not space.is_dense or self._contracts(record)):
            spec, count = self.representations.on_mps, decoder.num_outcomes
            with suppress(TooWideError):
                if spec is not None:
                    follow = partial(contraction.measured, circuit, spec.mps)
                    parts = [(p, follow(rule.table, rule.flips(), count)) for p, rule in tables]
                    return Measured.of(solved, Factors.mixture(parts).on_basis(spec.columns))

        can_write_out = self.representations.has_kets and circuit.num_qubits <= _MAX_WRITTEN_QUBITS
        if not space.is_dense and not can_write_out:
            return None
        kets = solved.span_kets()
        simulation.require_room(circuit, len(kets))
        return Measured.of(solved, record.operators(self.representations.amplitudes(kets).T))

    def _contracts(self, record: MeasurementCircuit) -> bool:
        """Whether to follow the circuit along an MPS even where the states are written out."""
        return False

    def ideal_patterns(self, record: MeasurementCircuit) -> Array | None:
        """The chance of each pattern without noise, if a table of so many needs that as a guide."""
        return None

    def with_figures(
        self, record: MeasurementCircuit, measured: Measured | None = None
    ) -> MeasurementCircuit:
        """Mark a circuit as inexact, and add its success and objective without noise.

        `measured` is what its gates do to the states, if that is already known.
        """
        measured = measured or self.measured(record)
        assert measured is not None  # A family can follow its own circuits.
        performance = self.representations.performance(measured.confusion.matrix)
        if measured.operators is None:  # Then the figures may come from random draws.
            is_drawn = measured.confusion.draws is not None
            performance = performance._replace(accuracy=tolerances.DRAWN * is_drawn)
        return replace(record, exact=False, performance=performance).signed()

    def under_noise(
        self, record: MeasurementCircuit, compiled: QuantumCircuit, states: NoisySimulation
    ) -> Confusion | None:
        """P(j|i) for the `compiled` circuit on those `states`; None if that cannot be computed."""
        probabilities = self._noisy_patterns(record, compiled, states)
        if probabilities is None:
            return None
        return Confusion(_by_outcome(record.decoder, probabilities))

    def read_for_noise(
        self, record: MeasurementCircuit, compiled: QuantumCircuit, states: NoisySimulation
    ) -> tuple[MeasurementCircuit, Array] | None:
        """The circuit with the decoder that does best under noise, and its P(j|i) there."""
        probabilities = self._noisy_patterns(record, compiled, states)
        return None if probabilities is None else self.read_for(record, probabilities)

    def read_for(
        self, record: MeasurementCircuit, probabilities: Array
    ) -> tuple[MeasurementCircuit, Array]:
        """The circuit with the best table for patterns with those chances, and its P(j|i)."""
        rule = first_rule(record.decoder)
        assert isinstance(rule, TableDecoder)
        best = reading.best_table(self.solved.scoring, rule, probabilities)
        return replace(record, decoder=best), _by_outcome(best, probabilities)

    def _noisy_patterns(
        self, record: MeasurementCircuit, compiled: QuantumCircuit, states: NoisySimulation
    ) -> Array | None:
        """The chance of each index of the table, as a row, for each state; None if unknown."""
        rule = first_rule(record.decoder)
        if not isinstance(rule, TableDecoder):
            return None
        indices = states.index_probabilities(compiled, rule.flips(), len(rule.table))
        return None if indices is None else indices.T


def rough_noise(
    errors: Noise, layout: tuple[int, ...], edges: Edges, earlier_gates: int
) -> RoughNoise:
    """The misreadings of those qubits, and the mean error of the gates on their `edges`."""
    gate_errors = [errors.two_qubit_error([layout[a], layout[b]]) for a, b in edges]
    flips = tuple(map(errors.flips, layout))
    return RoughNoise(flips, float(np.mean(gate_errors or [0])), earlier_gates)


def _by_outcome(decoder: Decoder, probabilities: Array) -> Array:
    """P(j|i) for a decoder of tables, whose indices have those `probabilities`, as rows."""
    tables = [(p, rule) for p, rule in rules_of(decoder) if isinstance(rule, TableDecoder)]
    confusion: Array = np.sum([p * rule.by_outcome(probabilities.T) for p, rule in tables], axis=0)
    return confusion
