"""The gate-free family: read each qubit of wide product states alone, and answer by likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices import noise
from qiskit_optdetect.devices.noisy_simulation import NoisySimulation
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis.family import CircuitRequest, Family, Measured
from qiskit_optdetect.synthesis.gate_free import circuits, prediction
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit


class GateFree(Family):
    """Circuits without any two-qubit gate, which are in general not optimal."""

    name = "gate-free"
    is_narrow = True

    def alternatives(
        self, request: CircuitRequest, exact: MeasurementCircuit | None
    ) -> Iterator[MeasurementCircuit]:
        representations, site = self.representations, request.site
        if not representations.is_wide or representations.marginals is None:
            return
        placement = site.alone(representations.num_qubits)
        errors = None
        if site.device is not None:
            errors = noise.of_device(site.device, sorted(placement.layout))
        if errors is None:
            yield site.placed(self._without_noise, placement)
            return
        layout = placement.layout
        if site.layout is None:  # The most telling qubits go where the readout is best.
            spreads = circuits.bloch_vectors(representations.marginals).var(axis=1).sum(axis=1)
            ranks = np.argsort(np.argsort(-np.round(spreads / tolerances.ALIKE), kind="stable"))
            layout = tuple(layout[rank] for rank in ranks)
        flips = np.array([errors.flips(qubit) for qubit in layout])
        readout = circuits.readout(self.solved, representations.marginals, flips)
        record = replace(readout, layout=layout)
        # If circuits are compared under noise, that chooses the decoder and computes the figures.
        yield record if request.compares else self._read_without_noise(record)

    @cached_property
    def _without_noise(self) -> MeasurementCircuit:
        assert self.representations.marginals is not None
        record = circuits.readout(self.solved, self.representations.marginals)
        return self._read_without_noise(record)

    def _read_without_noise(self, record: MeasurementCircuit) -> MeasurementCircuit:
        """The circuit with its figures, and with a decoder that meets any constraints."""
        if self.solved.scoring.form is Form.UNCONSTRAINED:
            return self.with_figures(record)
        chances = self._chances(record)
        assert chances is not None
        decoder, confusion = circuits.best_decoder(self.solved, chances)
        return self.with_figures(replace(record, decoder=decoder), Measured(confusion))

    def _chances(self, record: MeasurementCircuit) -> Array | None:
        """The chance of a 1, as bits by states.

        It is None unless the states are products and the circuit reads each qubit alone.
        """
        marginals = self.representations.marginals
        return None if marginals is None else circuits.chances_of_one(record.circuit, marginals)

    def _confusion(self, chances: Array, record: MeasurementCircuit) -> Confusion:
        return prediction.confusion(chances, record.decoder, self.solved.source.priors)

    def is_qubit_by_qubit(self, record: MeasurementCircuit) -> bool:
        return self._chances(record) is not None

    def measured(self, record: MeasurementCircuit) -> Measured | None:
        chances = self._chances(record)
        if chances is None:
            return super().measured(record)
        return Measured(self._confusion(chances, record))

    def under_noise(
        self, record: MeasurementCircuit, compiled: QuantumCircuit, states: NoisySimulation
    ) -> Confusion | None:
        if not self.is_qubit_by_qubit(record):
            return None
        return self._confusion(states.chances_of_one(compiled), record)

    def read_for_noise(
        self, record: MeasurementCircuit, compiled: QuantumCircuit, states: NoisySimulation
    ) -> tuple[MeasurementCircuit, Array]:
        chances = states.chances_of_one(compiled)
        decoder, confusion = circuits.best_decoder(self.solved, chances)
        return replace(record, decoder=decoder), confusion.matrix
