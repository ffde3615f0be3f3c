"""A measurement circuit that a user passes in: its record, and what its gates measure."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AncillaQubit

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.linalg import Array, polar, row_weights, thin_rows
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import circuits
from qiskit_optdetect.inputs.conversion import as_list
from qiskit_optdetect.inputs.measurements import outcome_names
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.synthesis import metadata
from qiskit_optdetect.synthesis.decoding import decoders
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.family import Measured
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

_MAX_TABLE_BITS = 20


def as_measurement(
    circuit: QuantumCircuit, table: object, num_system_qubits: int | None, labels: object
) -> Measurement:
    """The POVM that a user's circuit measures on all its inputs. See `POVM.from_circuit`."""
    _require_circuit(circuit)
    if num_system_qubits is None:
        size = _system_qubits(circuit)
    else:
        size = whole_number(num_system_qubits, "num_system_qubits", 1)
    record = on_original_qubits(circuit, table, size)
    simulation.require_room(record.circuit, 2**size)
    found = record.operators(np.eye(2**size))
    thin = Factors.from_blocks([thin_rows(block, tolerances.ROUNDING) for block in found.blocks()])
    names = outcome_names(labels, len(thin))
    return Measurement(thin.with_rows(polar(thin.rows)), Space((2,) * size), names)


def for_problem(
    selector: CircuitSelector, circuit: QuantumCircuit, table: object = None
) -> tuple[MeasurementCircuit, Measured | None]:
    """The record of a circuit with this problem's outcomes, and what its gates measure."""
    space, count = selector.solved.source.space, selector.solved.scoring.num_outcomes
    space.require_qubits("run a circuit on")
    _require_circuit(circuit)
    record = on_original_qubits(circuit, table, space.num_qubits)
    if metadata.has_record(circuit) and table is None:
        found = record.num_system_qubits, record.decoder.num_outcomes
        if found != (space.num_qubits, count):
            raise InvalidInputError(
                f"circuit is for {found} qubits and outcomes, but this result has "
                f"{space.num_qubits, count}. Pass a circuit from this result's to_circuit()."
            )
        return record, selector.family_of(record).measured(record)

    # Values beyond the last outcome are fine if they never occur.
    outcomes = record.rule.full_table()
    all_values = TableDecoder(outcomes, max(record.decoder.num_outcomes, count))
    followed = selector.family_of(record).measured(replace(record, decoder=all_values))
    measured = None if followed is None else followed.operators
    if measured is None:
        raise InvalidInputError(
            "circuit keeps too many qubits in play to be followed. Let its gates run "
            "along the qubits in their order."
        )
    beyond = measured.totals(row_weights(measured.rows))[count:]
    if beyond.max(initial=0) > tolerances.CIRCUIT:
        raise InvalidInputError(
            f"circuit can give the value {count + beyond.argmax()}, but the outcomes are 0 to "
            f"{count - 1}. Measure fewer qubits, or give the outcome of each value as a table: "
            "circuit.metadata['outcomes']."
        )
    record = replace(record, decoder=TableDecoder(np.minimum(outcomes, count - 1), count))
    operators = Factors(measured.rows[measured.owners < count], measured.ranks[:count])
    return record, Measured.of(selector.solved, operators)


def _require_circuit(circuit: object) -> None:
    if not isinstance(circuit, QuantumCircuit):
        raise InvalidInputError(f"circuit is a {type(circuit).__name__}. Pass a QuantumCircuit.")


def on_original_qubits(
    circuit: QuantumCircuit, table: object, num_system_qubits: int
) -> MeasurementCircuit:
    """A circuit's record, on its original qubits. A given `table` replaces its decoder."""
    own = metadata.imported(circuit) if metadata.has_record(circuit) and table is None else None
    if own is not None and circuit.layout is None:
        return own
    starts, _ = circuits.original_qubits(circuit)
    if len(starts) < num_system_qubits:
        raise InvalidInputError(
            f"circuit has {len(starts)} qubits, but the states have {num_system_qubits}. Give it "
            "that many, and then its ancillas."
        )
    narrow, new_index = circuits.narrowed(circuit, starts, "circuit")
    layout = None if circuit.layout is None else tuple(new_index)
    if all(step.bit < 0 for step in simulation.flattened(simulation.steps(narrow))):
        raise InvalidInputError(
            "circuit measures nothing. Measure the qubits that give the outcome."
        )
    if own is not None:
        return replace(own, circuit=narrow, layout=layout)
    outcomes = _table(metadata.users_table(circuit) if table is None else table, narrow.num_clbits)
    decoder = TableDecoder(outcomes, int(outcomes.max()) + 1)
    return MeasurementCircuit(
        narrow, decoder, num_system_qubits, "given", exact=False, layout=layout
    )


def _system_qubits(circuit: QuantumCircuit) -> int:
    """How many of its qubits are no ancillas."""
    stated = metadata.users_system_qubits(circuit)
    if stated is not None:
        return stated
    if circuit.layout is not None:
        return len(circuits.original_qubits(circuit)[0])
    named = {qubit for each in circuit.qregs if each.name == "ancilla" for qubit in each}
    is_system = [not (isinstance(q, AncillaQubit) or q in named) for q in circuit.qubits]
    if is_system != sorted(is_system, reverse=True) or not any(is_system):
        raise InvalidInputError(
            "circuit has an ancilla before its system qubits. Put the ancillas last."
        )
    return sum(is_system)


def _table(given: object, num_bits: int) -> Array:
    if num_bits > _MAX_TABLE_BITS:
        raise InvalidInputError(
            f"circuit has {num_bits} bits, and the limit for a table is {_MAX_TABLE_BITS}. "
            "Use fewer."
        )
    if given is None:
        return np.arange(2**num_bits)
    if isinstance(given, Mapping):
        entries = {decoders.register_value(key, num_bits, "table"): given[key] for key in given}
        given = [entries[value] for value in sorted(entries)]
    listed = as_list(given, "table")
    if label := next((each for each in listed if isinstance(each, str)), None):
        raise InvalidInputError(
            f"The table of outcomes has the label {label!r}. Give each outcome as its index, "
            "with 0 for the first state."
        )
    outcomes = [whole_number(each, "An entry of table", 0) for each in listed]
    if len(outcomes) != 2**num_bits:
        raise InvalidInputError(
            f"table has {len(outcomes)} entries, but the circuit's {num_bits} bits have "
            f"{2**num_bits} values. Pass the outcome for each."
        )
    return np.array(outcomes)
