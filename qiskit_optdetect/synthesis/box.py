"""A POVM's own circuit, and the box that `QuantumCircuit.append` makes of it. Each is built once.

`decode_counts` reads a POVM as its box, but other circuits for the same POVM may have other tables.
Counts do not say where they come from, so the box keeps track of which tables the user has.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from qiskit.circuit import Instruction

from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.synthesis.dense.family import for_every_state
from qiskit_optdetect.synthesis.family import CircuitRequest
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.synthesis.plugin import as_instruction
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector


class Box:
    """The box of a POVM. If the POVM belongs to a result, `selector` makes that one's circuits."""

    def __init__(self, measurement: Measurement, selector: CircuitSelector | None = None) -> None:
        self._measurement, self._selector = measurement, selector
        self.given_decoders = set() if selector is None else selector.given_decoders
        self._was_given = False

    @cached_property
    def record(self) -> MeasurementCircuit:
        """The circuit that equals the POVM on every state."""
        record = for_every_state(self._measurement, CircuitRequest(Site()))
        return replace(record, labels=self._measurement.labels)

    @cached_property
    def _instruction(self) -> Instruction:
        return as_instruction(self.record, self._measurement.space.dim)

    def instruction(self) -> Instruction:
        """A copy that the user may change."""
        self._was_given = True
        return self._instruction.copy()

    def for_decoding(self) -> Instruction:
        """The box, after a warning if the user's counts may be those of another table."""
        rivals = set(self.given_decoders)
        if not (rivals or self._was_given or self._selector is None):
            # The counts were made elsewhere, and as likely as not by the result's usual circuit.
            with suppress(InvalidInputError):
                rivals = {self._selector.usual_circuit.decoder}
        if any(rival.stored() != self.record.decoder.stored() for rival in rivals):
            warn(
                "A POVM is decoded as its box, which `append` puts into a program. A circuit from "
                "to_circuit or tune has another table, so its counts would be read wrongly. Pass "
                "the circuit that ran, or povm.to_instruction() for the box."
            )
        return self._instruction
