"""The "povm" instruction, and the high-level synthesis plugins that lower it.

The instruction's definition has one form: resets of the ancillas, then `u` and `cx`, then each of
the last qubits measured into its own bit.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import thin_rows
from qiskit_optdetect.exceptions import OptDetectError
from qiskit_optdetect.synthesis import metadata
from qiskit_optdetect.synthesis.gates import two_qubit_gates
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.methods import EFFORTS, MAX_FITTED_QUBITS, synthesize
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.specification import Specification

_DIM_KEY = "dim"  # In the definition's metadata: the dimension of the states, for a qudit.


def as_instruction(record: MeasurementCircuit, dim: int) -> Instruction:
    """One box around a measurement circuit for states of dimension `dim`."""
    width, num_bits = record.circuit.num_qubits, record.circuit.num_clbits
    definition = _definition(record, dim)
    if two_qubit_gates(definition) > record.two_qubit_gates:
        # The instruction reads each qubit into its own bit, which took swaps. A new circuit is
        # shorter.
        held = synthesize(_specification(definition), EFFORTS["auto"], coupling.all_edges(width))
        definition = _definition(replace(record, circuit=held.circuit), dim)
    instruction = Instruction("povm", width, num_bits, [], label="POVM")
    instruction.definition = definition
    return instruction


def _definition(record: MeasurementCircuit, dim: int) -> QuantumCircuit:
    width, num_bits = record.circuit.num_qubits, record.circuit.num_clbits
    definition = QuantumCircuit(width, num_bits)
    for ancilla in range(record.num_system_qubits, width):
        definition.reset(ancilla)
    sequence, bit_of = simulation.final_measurements(simulation.steps(record.circuit))
    for operation, qubits, _ in sequence:
        definition.append(operation, qubits)

    # Routing may have left a result on another qubit, so swaps bring it home. Qubits that carry no
    # result are measured too.
    first_read = width - num_bits
    qubit_of = {bit: qubit for qubit, bit in bit_of.items()}
    for bit in sorted(qubit_of):
        here, home = qubit_of[bit], first_read + bit
        if here != home:
            definition.cx([here, home, here], [home, here, home])
            qubit_of = {each: here if qubit == home else qubit for each, qubit in qubit_of.items()}
    definition.measure(range(first_read, width), range(num_bits))
    definition.metadata = {**metadata.as_dict(replace(record, circuit=definition)), _DIM_KEY: dim}
    return definition


def _num_ancillas(definition: QuantumCircuit) -> int:
    return int(definition.count_ops().get("reset", 0))


def _has_our_form(definition: QuantumCircuit) -> bool:
    width, num_bits = definition.num_qubits, definition.num_clbits
    ancillas = _num_ancillas(definition)
    found = [
        (item.name, [definition.find_bit(wire).index for wire in (*item.qubits, *item.clbits)])
        for item in definition.data
    ]
    resets = [("reset", [qubit]) for qubit in range(width - ancillas, width)]
    measurements = [("measure", [width - num_bits + bit, bit]) for bit in range(num_bits)]
    return (
        found[:ancillas] == resets
        and all(name in ("u", "cx") for name, _ in found[ancillas:-num_bits])
        and found[-num_bits:] == measurements
        and num_bits in (width, ancillas)
        and width > ancillas
    )


def _edges(width: int, graph: CouplingMap | None, qubits: list[int] | None) -> Edges:
    """The pairs of the instruction's qubits that may share a gate.

    Before the layout is chosen, `qubits` is None. A line is then assumed, unless the device couples
    all pairs.
    """
    if graph is None or not graph.size():
        return coupling.all_edges(width)
    physical = {frozenset(edge) for edge in graph.get_edges()}
    if qubits is not None:
        edges = tuple(
            (a, b) for a, b in coupling.all_edges(width) if {qubits[a], qubits[b]} in physical
        )
        if coupling.is_connected(edges, width):
            return edges
    is_complete = 2 * len(physical) == graph.size() * (graph.size() - 1)
    return coupling.all_edges(width) if is_complete else coupling.line_edges(width)


def _specification(definition: QuantumCircuit) -> Specification:
    """The POVM that `definition` measures, held to the same table.

    QPY drops a definition's metadata. Each pattern is then kept as an outcome of its own,
    which is right for any table.
    """
    size = 2 ** (definition.num_qubits - _num_ancillas(definition))
    inputs = np.eye(size, definition.metadata.get(_DIM_KEY, size))
    table = np.arange(2**definition.num_clbits)
    if metadata.has_record(definition):
        table = metadata.imported(definition).rule.full_table()
    blocks = simulation.measured(definition, table, inputs, table.max() + 1).blocks()
    thin = [thin_rows(block, tolerances.CIRCUIT) for block in blocks]
    return Specification(inputs, Factors.from_blocks(thin), table)


def _are_clean(tracker: Any, qubits: list[int]) -> bool:
    """Qiskit 2.1 can only count the clean qubits that are enabled and outside a given list."""
    tracker = tracker.copy()
    tracker.enable(qubits)
    return bool(tracker.num_clean([]) - tracker.num_clean(qubits) == len(qubits))


def _without_resets(definition: QuantumCircuit, tracker: Any, places: Any) -> QuantumCircuit:
    """An ancilla that the transpiler knows to be in 0 needs no reset."""
    count = _num_ancillas(definition)
    ancillas = range(definition.num_qubits - count, definition.num_qubits)
    if count and (tracker is None or not _are_clean(tracker, [places[q] for q in ancillas])):
        raise OptDetectError(
            "This backend has no reset, and an ancilla of the POVM may not be in 0. Give each "
            "use of it fresh ancillas and leave qubits_initially_zero=True, or use to_circuit()."
        )
    circuit = definition.copy()
    del circuit.data[:count]
    return circuit


class AutoSynthesis(HighLevelSynthesisPlugin):
    """Lowers "povm" to the circuit of ``method="auto"``, which the instruction already holds."""

    method: ClassVar[str] = "auto"

    def run(
        self,
        high_level_object: Instruction,
        coupling_map: CouplingMap | None = None,
        target: Target | None = None,
        qubits: list[int] | None = None,
        **options: object,
    ) -> QuantumCircuit | None:
        """The circuit for our "povm" instruction; None for any other of that name.

        Args:
            high_level_object: The instruction.
            coupling_map: The device's couplers, if the transpiler knows them.
            target: The device, if the transpiler knows it.
            qubits: The physical qubits of the instruction, once the layout is chosen.
        """
        definition = getattr(high_level_object, "definition", None)
        if definition is None or not _has_our_form(definition):
            return None
        graph = coupling_map or (target and target.build_coupling_map())
        keeps_state = definition.num_clbits < definition.num_qubits
        if not keeps_state:
            definition = self._lowered(definition, _edges(definition.num_qubits, graph, qubits))
        if target is None or "reset" in target.operation_names or not target.operation_names:
            return definition.copy()
        tracker, places = options.get("qubit_tracker"), options.get("input_qubits")
        return _without_resets(definition, tracker, places)

    def _lowered(self, definition: QuantumCircuit, edges: Edges) -> QuantumCircuit:
        """The instruction's own circuit, or a new fit to the `edges` if that is shorter."""
        fits = coupling.used_edges(definition) <= set(edges)
        if fits or definition.num_qubits > MAX_FITTED_QUBITS:
            return definition
        candidates = [definition, self._synthesized(definition, edges)]
        return min(candidates, key=lambda each: two_qubit_gates(coupling.routed(each, edges)))

    def _synthesized(self, definition: QuantumCircuit, edges: Edges) -> QuantumCircuit:
        spec = _specification(definition)
        return _definition(synthesize(spec, EFFORTS[self.method], edges), spec.povm.dim)


class AnalyticSynthesis(AutoSynthesis):
    """Lowers "povm" with ``method="analytic"``."""

    method = "analytic"

    def _lowered(self, definition: QuantumCircuit, edges: Edges) -> QuantumCircuit:
        # An analytic circuit has no say in its edges, and the transpiler routes it better.
        return self._synthesized(definition, coupling.all_edges(definition.num_qubits))


class FittedSynthesis(AutoSynthesis):
    """Lowers "povm" with ``method="fitted"``."""

    method = "fitted"

    def _lowered(self, definition: QuantumCircuit, edges: Edges) -> QuantumCircuit:
        return self._synthesized(definition, edges)
