"""The instructions that a real device has for dynamic circuits, and that Aer lacks.

A mid-circuit measurement is calibrated to be short and to leave its qubit intact. A *stretch* is a
delay that grows to fill a gap.
"""

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Measure, Reset

from qiskit_optdetect.core import instructions
from qiskit_optdetect.devices.device import MID_CIRCUIT_MEASURE, Device

_PLAIN = {"measure": Measure(), "reset": Reset()}


def for_device(circuit: QuantumCircuit, device: Device, layout: Sequence[int]) -> QuantumCircuit:
    """The circuit with mid-circuit measurements wherever its physical qubits `layout` have them.

    A measurement or a reset that the user has chosen by its name keeps that, if the device has it.
    """
    readouts = [item for item in circuit.data if _kind(item)]
    if not device.has(MID_CIRCUIT_MEASURE) and all(_name(item) in _PLAIN for item in readouts):
        return circuit
    result = circuit.copy_empty_like()
    for item, is_followed in zip(circuit.data, _are_followed(circuit)):
        if _kind(item):
            name = MID_CIRCUIT_MEASURE if _name(item) == "measure" and is_followed else _name(item)
            qubit = layout[circuit.find_bit(item.qubits[0]).index]
            if name not in _PLAIN and device.works(name, qubit):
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
    for item in circuit.data:
        if item.name == "if_else":
            blocks = map(for_aer, item.operation.blocks)
            item = item.replace(operation=item.operation.replace_blocks(blocks))
        if not instructions.is_stretched(item.operation):
            result.append(_plain(item), copy=False)
    return result


def _kind(item: CircuitInstruction) -> str | None:
    """The plain name of a measurement or a reset; None for any other instruction."""
    kind = item.name.partition("_")[0]
    return kind if kind in _PLAIN and not item.name.startswith("measure_reset") else None


def _name(item: CircuitInstruction) -> str:
    return instructions.device_name(item.operation)


def _plain(item: CircuitInstruction) -> CircuitInstruction:
    kind = _kind(item)
    return item if kind is None or _name(item) == kind else item.replace(operation=_PLAIN[kind])


def _are_followed(circuit: QuantumCircuit) -> list[bool]:
    """For each instruction, whether a later one uses its qubit or its bit."""
    later: set[object] = set()
    backwards = []
    for item in reversed(circuit.data):
        wires = {*item.qubits, *item.clbits}
        backwards.append(not later.isdisjoint(wires))
        if item.name not in instructions.IDLE:
            later |= wires
    return backwards[::-1]
