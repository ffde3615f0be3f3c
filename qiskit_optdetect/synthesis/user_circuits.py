"""A measurement circuit that a user passes in: its record, and what its gates measure."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AncillaQubit

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory, whole_number
from qiskit_optdetect.core.linalg import Array, dagger, polar, row_weights, thin_rows
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import circuits
from qiskit_optdetect.inputs.conversion import as_list
from qiskit_optdetect.inputs.measurements import outcome_names
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.mps import contraction
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis import decoders, metadata
from qiskit_optdetect.synthesis.decoders import TableDecoder
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

_MAX_TABLE_BITS = 20
_MAX_WRITTEN_QUBITS = 20  # Of a circuit for states in an MPS, if it does not run along that.


class Measured(NamedTuple):
    """What a circuit's gates do to the states of a problem, without noise."""

    confusion: Confusion
    #: Its POVM on the span; None if it reads each qubit alone, which needs no such matrices.
    operators: Factors | None = None

    @classmethod
    def of(cls, solved: Solved, operators: Factors) -> "Measured":
        """From a POVM on the span."""
        return cls(Confusion(solved.states_on_span.overlaps(operators)), operators)


def as_measurement(
    circuit: QuantumCircuit, table: object, num_system_qubits: int | None, labels: object
) -> Measurement:
    """See `POVM.from_circuit`."""
    _require_circuit(circuit)
    if num_system_qubits is None:
        size = _system_qubits(circuit)
    else:
        size = whole_number(num_system_qubits, "num_system_qubits", 1)
    record = _record(circuit, table, size)
    _require_memory(record.circuit, 2**size)
    found = _measured(record, np.eye(2**size))
    thin = Factors.from_blocks([thin_rows(block, tolerances.ROUNDING) for block in found.blocks()])
    names = outcome_names(labels, len(thin))
    return Measurement(thin.with_rows(polar(thin.rows)), Space((2,) * size), names)


def for_problem(
    selector: CircuitSelector, circuit: QuantumCircuit, table: object = None
) -> tuple[MeasurementCircuit, Measured | None]:
    """The record of a circuit with this problem's outcomes, and what `followed` says of it."""
    space, count = selector.solved.source.space, selector.solved.scoring.num_outcomes
    space.require_qubits("run a circuit on")
    _require_circuit(circuit)
    record = _record(circuit, table, space.num_qubits)
    if metadata.has_record(circuit) and table is None:
        found = record.num_system_qubits, record.decoder.num_outcomes
        if found != (space.num_qubits, count):
            raise InvalidInputError(
                f"circuit is for {found} qubits and outcomes, but this result has "
                f"{space.num_qubits, count}. Pass a circuit from this result's to_circuit()."
            )
        return record, followed(selector, record)

    # Values beyond the last outcome are fine if they never occur.
    outcomes = record.decoder.full_table()
    all_values = TableDecoder(outcomes, max(record.decoder.num_outcomes, count))
    measured = _operators(selector, replace(record, decoder=all_values))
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


def followed(selector: CircuitSelector, record: MeasurementCircuit) -> Measured | None:
    """What a circuit does to the states; None if it is too wide to follow."""
    confusion = selector.separable_confusion(record)
    if confusion is not None:
        return Measured(confusion)
    operators = _operators(selector, record)
    return None if operators is None else Measured.of(selector.solved, operators)


def _operators(selector: CircuitSelector, record: MeasurementCircuit) -> Factors | None:
    solved, circuit, decoder = selector.solved, record.circuit, record.decoder
    space = solved.source.space
    if isinstance(decoder, TableDecoder):
        # A contraction keeps a branch for each index, which pays unless that is the whole register.
        has_few_indices = record.is_dynamic or len(decoder.table) < 2**circuit.num_qubits
        prefers_mps = not space.is_dense or (record.is_chain and has_few_indices)
        spec = selector.mps_spec if prefers_mps else None
        if spec is not None:
            with suppress(contraction.TooWideError):
                found = contraction.measured(
                    circuit, spec.mps, decoder.table, decoder.flips(), decoder.num_outcomes
                )
                return found.with_rows(found.rows @ dagger(spec.columns))
    can_write_out = space.has_amplitudes and circuit.num_qubits <= _MAX_WRITTEN_QUBITS
    if not space.is_dense and not can_write_out:
        return None
    kets = solved.span_kets()
    _require_memory(circuit, len(kets))
    return _measured(record, space.amplitudes(kets).T)


def _measured(record: MeasurementCircuit, inputs: Array) -> Factors:
    decoder = record.decoder
    return simulation.measured(record.circuit, decoder.full_table(), inputs, decoder.num_outcomes)


def _require_circuit(circuit: object) -> None:
    if not isinstance(circuit, QuantumCircuit):
        raise InvalidInputError(f"circuit is a {type(circuit).__name__}. Pass a QuantumCircuit.")


def _record(circuit: QuantumCircuit, table: object, num_system_qubits: int) -> MeasurementCircuit:
    """On the circuit's original qubits. Its own decoder counts unless a `table` is given."""
    own = metadata.imported(circuit) if metadata.has_record(circuit) and table is None else None
    if own is not None and circuit.layout is None:
        return own
    starts, _ = circuits.original_qubits(circuit)
    if len(starts) < num_system_qubits:
        raise InvalidInputError(
            f"circuit has {len(starts)} qubits, but the states have {num_system_qubits}. Give it "
            "that many, and then its ancillas."
        )
    narrow, _ = circuits.narrowed(circuit, starts, "circuit")
    if all(step.bit < 0 for step in simulation.flattened(simulation.steps(narrow))):
        raise InvalidInputError(
            "circuit measures nothing. Measure the qubits that give the outcome."
        )
    if own is not None:
        return replace(own, circuit=narrow, layout=None)
    outcomes = _table(metadata.users_table(circuit) if table is None else table, narrow.num_clbits)
    decoder = TableDecoder(outcomes, int(outcomes.max()) + 1)
    return MeasurementCircuit(narrow, decoder, num_system_qubits, "given", exact=False)


def _require_memory(circuit: QuantumCircuit, num_inputs: int) -> None:
    sequence, _ = simulation.final_measurements(simulation.steps(circuit))
    forks = sum(
        step.operation.name in ("measure", "reset") for step in simulation.flattened(sequence)
    )
    num_branches = 2 ** min(forks, circuit.num_clbits)
    require_memory(
        4 * COMPLEX_BYTES * num_inputs * num_branches * 2**circuit.num_qubits,
        f"Following a circuit on {circuit.num_qubits} qubits",
        "Use fewer qubits or fewer measurements in its middle.",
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
    outcomes = [whole_number(each, "An entry of table", 0) for each in as_list(given, "table")]
    if len(outcomes) != 2**num_bits:
        raise InvalidInputError(
            f"table has {len(outcomes)} entries, but the circuit's {num_bits} bits have "
            f"{2**num_bits} values. Pass the outcome for each."
        )
    return np.array(outcomes)
