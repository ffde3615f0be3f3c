"""The circuits before, between and after the uses of a box, and the qubits that each use gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import instructions, tolerances
from qiskit_optdetect.core.linalg import Array, bits_for, completed, dagger, padded
from qiskit_optdetect.devices.qubit_choice import Load
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.exact.unitaries import in_standard_gates, unitary_circuit
from qiskit_optdetect.synthesis.family import CircuitRequest
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.placement import Placement, Site
from qiskit_optdetect.synthesis.methods import Effort
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector
from qiskit_optdetect.synthesis.sending import boxes
from qiskit_optdetect.synthesis.sending.boxes import Box
from qiskit_optdetect.synthesis.sending.preparation import shortest_preparation


@dataclass(frozen=True)
class Setup:
    """Everything in a channel experiment but the box itself.

    The measurement's qubits come first: the outputs, the reference and the ancillas. Then follow
    any further qubits of each use, and any that purify a mixed probe.
    """

    preparation: QuantumCircuit
    #: The qubits of each use. Its inputs come first, and end as its outputs.
    slots: list[list[int]]
    #: One circuit between each two adaptive uses. Equal ones are the same object.
    steps: list[QuantumCircuit]
    measurement: MeasurementCircuit
    placement: Placement

    @classmethod
    def of(
        cls,
        solved: SolvedChannels,
        selector: CircuitSelector,
        effort: Effort,
        site: Site,
        all_boxes: Sequence[Box],
    ) -> "Setup":
        channels, scheme = solved.channels, solved.scheme
        num_inputs, num_outputs = boxes.qubits_of(channels)
        box_width = max(box.num_qubits for box in all_boxes)
        if site.device is not None:
            # Where uses take turns, the steps between them are about as long again.
            repeats = 2 * channels.uses - 1 if scheme.steps else 1
            loads = [Load.of(boxes.as_gates(box), repeats, site.device) for box in all_boxes]
            site = replace(site, earlier_load=Load(*map(max, zip(*loads))))
        measurement = selector.build(CircuitRequest(site, effort))
        width, extra = measurement.circuit.num_qubits, box_width - num_outputs
        first_purifier = width + extra * channels.uses
        total = first_purifier + bits_for(len(scheme.parts))
        placement = site.recorded(measurement.layout) if total == width else None
        if placement is None:
            placement = site.connected(total, measurement.two_qubit_gates + width)
        # The qubits were chosen for the whole experiment, so the measurement is built again for
        # their edges.
        if site.device is not None and total > width:
            edges = coupling.among(placement.edges, width)
            measurement = selector.build(CircuitRequest(Site(coupling_map=edges), effort))

        slots = []
        for use in range(channels.uses):
            start = 0 if channels.adaptive else use * num_outputs
            further = range(width + use * extra, width + (use + 1) * extra)
            slots.append([*range(start, start + num_outputs), *further])
        reference = list(range(num_outputs * channels.parallel_uses, measurement.num_system_qubits))
        probe_qubits = [
            *(qubit for slot in slots[: channels.parallel_uses] for qubit in slot[:num_inputs]),
            *reference[: bits_for(scheme.probe.shape[-2])],
            *range(first_purifier, total),
        ]
        ket = padded(scheme.probe.ravel(), 2 ** len(probe_qubits))
        preparation = _preparation(ket, probe_qubits, placement)
        return cls(
            preparation, slots, _steps(solved, slots, reference, placement), measurement, placement
        )

    def rounds(self, box: Box) -> list[QuantumCircuit]:
        """The uses of `box` that come between two steps. Equal rounds are the same object."""
        groups = [[slot] for slot in self.slots] if self.steps else [self.slots]
        made: dict[str, QuantumCircuit] = {}
        for group in groups:
            if str(group) not in made:
                circuit = made[str(group)] = QuantumCircuit(self.placement.width)
                for slot in group:
                    instructions.extend(circuit, box, slot[: box.num_qubits])
        return [made[str(group)] for group in groups]


def between_barriers(
    before: QuantumCircuit,
    rounds: list[QuantumCircuit],
    steps: list[QuantumCircuit],
    qubits: Sequence[int],
) -> QuantumCircuit:
    """All but the measurement. Barriers keep a transpiler from merging the box with the rest."""
    circuit = before.copy()
    for uses, step in zip_longest(rounds, steps):
        circuit.barrier(qubits)
        instructions.extend(circuit, uses, range(uses.num_qubits))
        circuit.barrier(qubits)
        if step is not None:
            circuit.compose(step, inplace=True)
    return circuit


def _preparation(ket: Array, qubits: list[int], placement: Placement) -> QuantumCircuit:
    edges = coupling.all_edges(len(qubits))
    if qubits == list(range(len(qubits))) and placement.connects(len(qubits)):
        edges = coupling.among(placement.edges, len(qubits))
    return _placed(shortest_preparation(ket, edges), qubits, placement)


def _placed(gates: QuantumCircuit, qubits: list[int], placement: Placement) -> QuantumCircuit:
    circuit = QuantumCircuit(placement.width)
    circuit.compose(gates, qubits, inplace=True)
    return coupling.routed(circuit, placement.sparse_edges, in_place=True)


def _steps(
    solved: SolvedChannels, slots: list[list[int]], reference: list[int], placement: Placement
) -> list[QuantumCircuit]:
    """The circuits between adaptive uses."""
    channels = solved.channels
    num_inputs, num_outputs = boxes.qubits_of(channels)
    circuits: list[QuantumCircuit] = []
    for isometry, repeats in solved.scheme.steps:
        height, width = isometry.shape
        old = [*range(num_outputs), *reference[: bits_for(width) - num_outputs]]
        new = [*slots[len(circuits) + 1][:num_inputs], *reference[: bits_for(height) - num_inputs]]
        qubits = [*old, *(qubit for qubit in new if qubit not in old)]
        # Qubits that the step leaves free end in 0.
        rows = sum((np.arange(height) >> bit & 1) << qubits.index(q) for bit, q in enumerate(new))
        columns = np.zeros((2 ** len(qubits), width), complex)
        columns[rows] = isometry
        gates = _step_gates(completed(columns, len(columns)), solved)
        circuits += [_placed(gates, qubits, placement)] * repeats
    return circuits


def _step_gates(unitary: Array, solved: SolvedChannels) -> QuantumCircuit:
    """The gates of one step. A step that undoes the first channel inverts the user's gates."""
    own, first = solved.channels.circuits[0], solved.channels.kraus[0][0]
    undoes = (
        first.shape == unitary.shape and np.abs(dagger(first) - unitary).max() <= tolerances.ANGLE
    )
    if own is not None and undoes:
        gates = own.copy_empty_like(vars_mode="drop")
        for item in instructions.active(own):
            if item.name != "id":  # Waiting needs no undoing.
                gates.append(item, copy=False)
        return in_standard_gates(gates, keep_matrices=False).inverse()
    methods.require_gates(len(unitary) ** 2 // 2, "a step between the uses")
    return unitary_circuit(unitary)
