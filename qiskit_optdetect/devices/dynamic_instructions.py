"""The instructions that a real device has for dynamic circuits, and that Aer lacks.

A mid-circuit measurement is calibrated to be short and to leave its qubit intact. A *stretch* is a
delay that grows to fill a gap.
"""

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Measure, Reset

from qiskit_optdetect.core import instructions, scheduling, simulation
from qiskit_optdetect.devices.device import MID_CIRCUIT_MEASURE, Device

_PLAIN = {"measure": Measure(), "reset": Reset()}


def for_device(circuit: QuantumCircuit, device: Device, layout: Sequence[int]) -> QuantumCircuit:
    """The circuit with mid-circuit measurements wherever its physical qubits `layout` have them.

    A measurement or a reset that the user has chosen by its name keeps that, if the device has it.
    """
    if _PLAIN.keys().isdisjoint(circuit.count_ops()):
        return circuit
    circuit = instructions.elementary(circuit)
    sequence = simulation.steps(circuit, with_idle=True)
    result = circuit.copy_empty_like()
    for item, step, is_followed in zip(circuit.data, sequence, _are_followed(sequence)):
        if item.name in _PLAIN:
            name = instructions.device_name(item.operation)
            if name == "measure" and is_followed:
                name = MID_CIRCUIT_MEASURE
            if name not in _PLAIN and device.works(name, layout[step.qubits[0]]):
                item = item.replace(operation=device.target.operation_from_name(name))
            else:
                item = _plain(item)
        result.append(item, copy=False)
    return result


def for_aer(circuit: QuantumCircuit) -> QuantumCircuit:
    """A compiled circuit with plain measurements and resets, and without stretches."""
    has_named = any(name.startswith(("measure_", "reset_")) for name in circuit.count_ops())
    if not has_named and not circuit.num_stretches:
        return circuit
    result = circuit.copy_empty_like(vars_mode="drop")
    for item in instructions.elementary(circuit).data:
        if item.name == "if_else":
            blocks = map(for_aer, item.operation.blocks)
            item = item.replace(operation=item.operation.replace_blocks(blocks))
        if not instructions.is_stretched(item.operation):
            result.append(_plain(item), copy=False)
    return result


def _plain(item: CircuitInstruction) -> CircuitInstruction:
    is_named = instructions.device_name(item.operation) != item.name
    return item.replace(operation=_PLAIN[item.name]) if is_named else item


def _are_followed(sequence: list[simulation.Step]) -> list[bool]:
    """For each step, whether a later one uses its qubit or its bit."""
    qubits: set[int] = set()
    bits: set[int] = set()
    backwards = []
    for step in reversed(sequence):
        backwards.append(step.bit in bits or not qubits.isdisjoint(step.qubits))
        if step.operation.name not in instructions.IDLE:
            qubits.update(step.qubits)
            bits |= scheduling.bits_of(step)
    return backwards[::-1]
