"""The chain circuit for a POVM on an MPS: the cheapest draft that passes the check."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, padded, row_weights
from qiskit_optdetect.core.simulation import deviation, steps
from qiskit_optdetect.core.window import TooWideError
from qiskit_optdetect.mps import contraction
from qiskit_optdetect.mps.states import MPS, max_bond, mirrored, right_canonical, shared
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.chain import compression, qubit_by_qubit
from qiskit_optdetect.synthesis.chain.qubit_by_qubit import ChainDraft
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.exact import analytic
from qiskit_optdetect.synthesis.gates import empty_circuit, two_qubit_gates
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.methods import Effort
from qiskit_optdetect.synthesis.readable.tidy import tidied
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.specification import MPSSpecification, Specification

# Up to here the register has a bit for each qubit and a plain table, like a dense circuit's.
_MAX_TABULATED_QUBITS = 14
# Fitting is never expected to shorten the analytic circuit by more than this factor.
_BEST_SAVING = 3


def estimated_gates(spec: MPSSpecification) -> int:
    """About how many CX the circuit has without a search."""
    span, rows = spec.povm.dim, len(spec.povm.rows)
    return compression.estimated_gates(spec.mps) + analytic.estimated_gates(span, span, rows)


def may_be_within(spec: MPSSpecification, effort: Effort, max_gates: int) -> bool:
    """Whether the exact circuit might have at most `max_gates` CX, without building it."""
    can_compress = estimated_gates(spec) <= methods.MAX_GATES
    if can_compress and compression.is_within(spec.mps, _BEST_SAVING * max_gates):
        return True
    return has_guess_within(spec, effort, max_gates)


def has_guess_within(spec: MPSSpecification, effort: Effort, max_gates: int) -> bool:
    """Whether reading the qubits one by one is exact, with at most `max_gates` CX."""
    guesses = qubit_by_qubit.guesses(spec, dynamic=effort.is_dynamic)
    return any(
        two_qubit_gates(draft.circuit) <= max_gates and _is_exact(draft, spec) for draft in guesses
    )


def _is_exact(draft: ChainDraft, spec: MPSSpecification) -> bool:
    return deviation(_measured(draft.circuit, draft.decoder, spec), spec.povm) <= tolerances.CIRCUIT


def synthesize(
    spec: MPSSpecification, effort: Effort, edges: Edges | None, fewer_than: float = np.inf
) -> MeasurementCircuit | None:
    """The first chain circuit that passes the check; None if none has few enough gates."""
    for draft in _drafts(spec, effort, edges is not None, fewer_than):
        if not _is_exact(draft, spec):
            continue
        circuit, decoder = draft.circuit, draft.decoder
        if circuit.num_qubits <= _MAX_TABULATED_QUBITS:
            circuit, decoder = _with_a_bit_for_each_qubit(draft)
            with suppress(TooWideError):  # The new table is checked too, if it can be.
                if not _is_exact(ChainDraft(circuit, decoder), spec):
                    continue
        if decoder.parities is None and "if_else" not in circuit.count_ops():
            circuit, decoder = _tidied(circuit, decoder, spec)
        circuit = coupling.routed(circuit, edges)
        record = MeasurementCircuit(circuit, decoder, len(spec.mps), "chain", family="chain")
        return record.signed() if record.two_qubit_gates < fewer_than else None
    return None


def preparation_from_first(state: MPS, *, on_line: bool) -> QuantumCircuit:
    """A circuit that prepares one state, with gates that run from the first qubit to the last.

    A chain measurement runs in the same direction, so the two together keep few qubits in play.
    """
    found = shared([right_canonical(mirrored(state))])
    assert found is not None  # One state has no larger bond than all together.
    return preparation(found[0].mps, on_line=on_line).reverse_bits()


def preparation(mps: MPS, *, on_line: bool) -> QuantumCircuit:
    """A circuit that makes the one state in a left-canonical `mps` from 0."""
    circuit = QuantumCircuit(len(mps))
    compression.compress(mps, 3 if on_line else 0, on_line=on_line).gates.append_to(circuit)
    return circuit.inverse()


def _measured(circuit: QuantumCircuit, decoder: TableDecoder, spec: MPSSpecification) -> Factors:
    return contraction.measured(
        circuit, spec.mps, decoder.table, decoder.flips(), decoder.num_outcomes
    )


def _drafts(
    spec: MPSSpecification, effort: Effort, on_line: bool, fewer_than: float
) -> Iterator[ChainDraft]:
    """Unchecked circuits, from the cheapest on."""
    yield from qubit_by_qubit.guesses(spec, dynamic=effort.is_dynamic)
    estimate, size = estimated_gates(spec), len(spec.mps)
    has_too_many_ancillas = effort.is_dynamic and spec.num_qubits > size + 1
    if estimate / 2 < fewer_than and not has_too_many_ancillas:
        what = f"{size} qubits with a bond dimension of {max_bond(spec.mps)}"
        methods.require_gates(estimate, what)
        yield _compressed_and_measured(spec, effort, on_line)


def _compressed_and_measured(spec: MPSSpecification, effort: Effort, on_line: bool) -> ChainDraft:
    """Move all information about the state into a few qubits, and measure those as a dense POVM."""
    size = len(spec.mps)
    max_fitted_qubits = 0
    if effort.searches:
        max_fitted_qubits = 4 if effort.is_thorough or on_line else 3
    gates, columns, memory = compression.compress(spec.mps, max_fitted_qubits, on_line=on_line)

    inputs = padded(columns, max(2, len(columns)))
    last = Specification(inputs, spec.povm, inconclusive=spec.inconclusive)
    # Its ancillas are the last qubits to be released, and then new ones.
    released = [qubit for qubit in reversed(range(size)) if qubit not in memory]
    qubits = [*memory, *released, *range(size, spec.num_qubits)][: last.num_qubits]
    edges = coupling.line_edges(len(qubits)) if on_line else coupling.all_edges(len(qubits))
    if not (effort.is_thorough and methods.can_fit(last)):
        effort = effort.for_parts
    end = methods.synthesize(last, effort, edges)

    circuit = empty_circuit(size, spec.num_qubits, end.circuit.num_clbits)
    gates.append_to(circuit)
    circuit.compose(end.circuit, qubits, range(circuit.num_clbits), inplace=True)
    decoder = TableDecoder(end.rule.full_table(), len(spec.povm))
    zeros = tuple(qubit for qubit in released if qubit not in qubits)
    return ChainDraft(circuit, decoder, zeros, spec.inconclusive)


def _tidied(
    circuit: QuantumCircuit, decoder: TableDecoder, spec: MPSSpecification
) -> tuple[QuantumCircuit, TableDecoder]:
    num_patterns = len(decoder.table)

    def error_of(changed: QuantumCircuit, table: Array) -> float:
        return deviation(_measured(changed, TableDecoder(table, len(spec.povm)), spec), spec.povm)

    try:
        patterns = _measured(circuit, TableDecoder(np.arange(num_patterns), num_patterns), spec)
        occurs = patterns.totals(row_weights(patterns.rows)) > tolerances.SPECTRUM
        tidy, table = tidied(circuit, decoder.table, occurs, error_of, 0, may_rewire=True)
    except TooWideError:  # A change that cannot be checked is not made.
        return circuit, decoder
    return tidy, TableDecoder(table, decoder.num_outcomes)


def _with_a_bit_for_each_qubit(draft: ChainDraft) -> tuple[QuantumCircuit, TableDecoder]:
    """Give the circuit one classical bit for each qubit, and a plain table for those bits.

    A static circuit then measures every qubit. A dynamic one still writes only bit 0.
    """
    circuit, decoder, zeros, if_not_zero = draft
    size = circuit.num_qubits
    wider = empty_circuit(circuit.qregs[0].size, size, size)
    values = np.arange(2**size)
    if "if_else" in circuit.count_ops():
        _copy_feed_forward(circuit, wider)
        return wider, TableDecoder(decoder.table[values & 1], decoder.num_outcomes)

    wider.compose(circuit.remove_final_measurements(inplace=False), inplace=True)
    wider.measure(range(size), range(size))
    qubit_of = {step.bit: step.qubits[0] for step in steps(circuit) if step.bit >= 0}
    old_bits = np.zeros((len(values), circuit.num_clbits), int)
    for bit, qubit in qubit_of.items():
        old_bits[:, bit] = values >> qubit & 1
    table = decoder.decode(old_bits)
    if if_not_zero is not None:
        mask = sum(1 << qubit for qubit in zeros)
        table[values & mask > 0] = if_not_zero
    return wider, TableDecoder(table, decoder.num_outcomes)


def _copy_feed_forward(circuit: QuantumCircuit, wider: QuantumCircuit) -> None:
    """Copy a dynamic circuit into `wider`, gate by gate.

    `compose` would leave the old circuit's bits in the conditional blocks, which Qiskit cannot
    draw.
    """
    for item in circuit.data:
        if item.name == "if_else":
            with wider.if_test((wider.clbits[0], 1)):
                for gate in item.operation.blocks[0].data:
                    wider.append(gate)
        else:
            wider.append(item.operation, item.qubits, wider.clbits[: len(item.clbits)])
